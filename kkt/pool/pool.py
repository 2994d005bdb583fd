"""A pool as its users see it: up or down, and brought back with back-off."""

import secrets
import socket
import threading
import time
from typing import Self

import kkt.pool.rank_peers  # noqa: F401  (so that the ranks find its kernels compiled with the rest)
from kkt.kernels.start_up import log
from kkt.pool import wire
from kkt.pool.job import Job

_FIRST_PAUSE = 0.5
_LONGEST_PAUSE = 60.0
_START_SECONDS = 300.0  # the ranks may have to compile
_CHECK_SECONDS = 0.5
_LAUNCHES = 4  # On a busy machine, MPICH's own start-up loses a race about once in a hundred.


class Pool:
    """MPI ranks that any number of solvers, on any threads, may share."""

    def __init__(self, ranks: int = 0, address: str = "", secret: str = "") -> None:
        """Start `ranks` on this machine, or use the pool that listens at `address`.

        Raises ValueError for a malformed address. A pool that is down is logged, and tried again.
        """
        if not ranks:
            wire.parse_address(address)
        self.failures = 0
        self._ranks = ranks
        self._address = address
        self._secret = secret or secrets.token_hex(32)
        self._job: Job | None = None
        self._epoch = 0  # counts the times that the pool has come up
        self._up = threading.Event()
        self._tried = threading.Event()
        self._closed = threading.Event()
        self._changed = threading.Event()
        self._supervisor = threading.Thread(target=self._supervise, name="pool", daemon=True)
        self._supervisor.start()

    @property
    def epoch(self) -> int:
        """Changes whenever the pool comes back; 0 while it is down."""
        return self._epoch if self._up.is_set() else 0

    def wait(self) -> bool:
        """Wait for the first attempt to start. True if the pool is up."""
        self._tried.wait()
        return self._up.is_set()

    def connect(self) -> socket.socket:
        """Open a link. Raises OSError."""
        family, place = wire.parse_address(self._job.address if self._job else self._address)
        link = socket.socket(family)
        try:
            link.settimeout(wire.SILENCE_SECONDS)
            link.connect(place)
            wire.authenticate(link, self._secret, accepting=False)
        except OSError:
            link.close()
            raise
        return link

    def report(self, epoch: int, cause: object) -> None:
        """A link that was opened in `epoch` has failed."""
        if epoch == self.epoch:
            self._up.clear()
            self._changed.set()
            self.failures += 1
            log.warning("The pool failed (%s). Solving in process until it is back.", cause)

    def close(self) -> None:
        self._closed.set()
        self._changed.set()
        self._supervisor.join()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _supervise(self) -> None:
        pause = _FIRST_PAUSE
        while True:
            started = time.monotonic()
            try:
                self._bring_up()
                self._stay_up()
            except OSError as error:
                if not self._closed.is_set():
                    log.warning("The pool is not available (%s). Solving in process for now.", error)
            self._up.clear()
            self._tried.set()
            if self._job:
                self._job.stop()
            if self._epoch and time.monotonic() - started > _LONGEST_PAUSE:
                pause = _FIRST_PAUSE
            if self._closed.wait(pause):
                return
            self._job = None
            pause = min(2 * pause, _LONGEST_PAUSE)

    def _bring_up(self) -> None:
        if self._ranks:
            self._launch()
        else:
            self.connect().close()
        if self._tried.is_set():
            log.warning("The pool is up.")
        self._epoch += 1
        self._changed.clear()
        self._up.set()
        self._tried.set()

    def _launch(self) -> None:
        for _ in range(_LAUNCHES):
            if self._job:
                self._job.stop()
                self._job = None
            self._job = Job(self._ranks, self._secret)
            if self._comes_to_listen(self._job):
                return
            status = self._job.process.returncode
            log.info("mpiexec ended with status %d before the pool was up.", status)
        raise ConnectionError(f"mpiexec ended with status {status}")

    def _comes_to_listen(self, job: Job) -> bool:
        deadline = time.monotonic() + _START_SECONDS
        while job.process.poll() is None:
            try:
                self.connect().close()
            except (FileNotFoundError, ConnectionRefusedError):
                if time.monotonic() > deadline or self._closed.wait(0.05):
                    raise
            else:
                return True
        return False

    def _stay_up(self) -> None:
        while not (self._closed.is_set() or self._changed.wait(_CHECK_SECONDS)):
            if self._job and self._job.process.poll() is not None:
                self.report(self._epoch, f"mpiexec ended with status {self._job.process.returncode}")
