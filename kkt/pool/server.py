"""The pool's process. Rank 0 listens, with a thread for each link; only its main thread speaks MPI."""

import concurrent.futures
import contextlib
import itertools
import os
import queue
import shutil
import socket
import sys
import threading
from pathlib import Path
from typing import Any

from mpi4py import MPI

from kkt.kernels.start_up import log
from kkt.pool import wire
from kkt.pool.rank import Rank

_OPERATIONS = ("open", "solve", "hold", "covariances")
_MOST_LINKS = 2000
_HEARTBEAT_SECONDS = 0.5

Requests = queue.SimpleQueue[tuple[int, str, list[Any], concurrent.futures.Future[Any]]]


def serve(address: str, secret: str) -> None:
    """Run as one rank of an MPI job, until it is stopped. Raises OSError if the address cannot be had."""
    try:
        rank = Rank()
        if rank.world.rank > 0:
            rank.follow()
        family, place = wire.parse_address(address)
        requests: Requests = queue.SimpleQueue()
        listener = socket.create_server(place, family=family)
        threading.Thread(target=_accept, args=(listener, secret, requests), daemon=True).start()
        log.info("A pool of %d rank(s) is listening on %s.", rank.world.size, address)
        while True:
            *request, answer = requests.get()
            answer.set_result(rank.lead(*request))  # type: ignore[arg-type]
    except OSError as error:
        log.error("The pool cannot listen on %s: %s.", address, error.strerror)
        MPI.COMM_WORLD.Abort(2)
    except Exception:  # A rank that merely left would keep the others waiting.
        log.exception("A rank failed, so the pool stops.")
        MPI.COMM_WORLD.Abort(1)


def _accept(listener: socket.socket, secret: str, requests: Requests) -> None:
    places = threading.Semaphore(_MOST_LINKS)

    def attend(link: socket.socket, number: int) -> None:
        with link:
            try:
                wire.authenticate(link, secret, accepting=True)
            except OSError as error:
                log.warning("A link was refused: %s.", error)
            else:
                _converse(link, number, requests)
        places.release()

    for number in itertools.count():
        places.acquire()
        threading.Thread(target=attend, args=(listener.accept()[0], number), daemon=True).start()


def _converse(link: socket.socket, number: int, requests: Requests) -> None:
    """Relay one estimator's requests. When its link ends, so does all that the ranks held for it."""
    link.settimeout(None)
    if link.family != socket.AF_UNIX:  # so that a host which vanished is noticed within a minute
        link.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        for name, value in {"TCP_KEEPIDLE": 20, "TCP_KEEPINTVL": 10, "TCP_USER_TIMEOUT": 60_000}.items():
            if hasattr(socket, name):
                link.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)
    with contextlib.suppress(OSError, ValueError):
        while (request := wire.receive(link))[0] in _OPERATIONS:
            answer: concurrent.futures.Future[Any] = concurrent.futures.Future()
            requests.put((number, request[0], request[1:], answer))
            while not concurrent.futures.wait([answer], _HEARTBEAT_SECONDS).done:
                wire.send(link, None)
            wire.send(link, answer.result())
    requests.put((number, "close", [], concurrent.futures.Future()))


def _die_with_owner(folder: Path) -> None:
    """The owner holds the pipe open, so it closes however the owner ends."""
    with contextlib.suppress(OSError):
        pipe = os.open(folder / "lifeline", os.O_RDONLY | os.O_NONBLOCK)
        os.set_blocking(pipe, True)
        os.read(pipe, 1)
    shutil.rmtree(folder, ignore_errors=True)
    os._exit(1)  # mpiexec then kills the other ranks, stopped ones too


if __name__ == "__main__":
    private_folder = Path(sys.argv[1])
    threading.Thread(target=_die_with_owner, args=(private_folder,), daemon=True).start()
    serve(str(private_folder / "socket"), os.environ["ASMHE_POOL_SECRET"])
