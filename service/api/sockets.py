"""The clients' sockets, beneath HTTP, websockets and TLS, each of which would wait for ever to send."""

import socket
import struct
import sys
from contextlib import suppress
from time import monotonic
from typing import NamedTuple

from service.limits import MOST_STALL_SECONDS

_TCP_INFO = struct.Struct("=24x I 92x Q 16x I")  # Linux's tcpi_unacked, tcpi_bytes_acked, tcpi_notsent_bytes
_RESET_ON_CLOSE = struct.pack("ii", 1, 0)


class _Progress(NamedTuple):
    bytes_taken: int
    time: float  # when the client last took some, or had none to take


class Sockets:
    def __init__(self) -> None:
        self._progress: dict[socket.socket, _Progress] = {}

    def add(self, client: socket.socket) -> None:
        self._progress[client] = _Progress(0, monotonic())

    def drop_stalled(self) -> None:
        """TCP_USER_TIMEOUT would also drop a client that reads steadily through a small buffer."""
        now = monotonic()
        for client, progress in list(self._progress.items()):
            if client.fileno() < 0:
                del self._progress[client]
                continue
            taken, is_waiting = _sending(client)
            if taken > progress.bytes_taken or not is_waiting:
                self._progress[client] = _Progress(taken, now)
            elif now - progress.time > MOST_STALL_SECONDS:
                _drop(client)

    def drop_all(self) -> None:
        for client in self._progress:
            _drop(client)


def _sending(client: socket.socket) -> tuple[int, bool]:
    """The bytes that the client has taken, and whether more are waiting for it. Only Linux tells."""
    if sys.platform == "linux":
        with suppress(OSError, struct.error):
            info = client.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO.size)
            in_flight, taken, unsent = _TCP_INFO.unpack(info)
            return taken, bool(in_flight or unsent)
    return 0, False


def _drop(client: socket.socket) -> None:
    """The event loop then meets the socket's end, and closes it as it would for a client that had left."""
    if client.fileno() < 0:
        return
    with suppress(OSError), client.dup() as twin:  # uvloop's own has no `shutdown`.
        twin.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _RESET_ON_CLOSE)
        twin.shutdown(socket.SHUT_RDWR)
