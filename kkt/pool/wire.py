"""Messages as JSON and raw array bytes, and the handshake that opens a link. Nothing is pickled."""

import contextlib
import hmac
import json
import math
import secrets
import socket
from typing import Any

import numpy as np

from kkt.kernels.structs import Struct

PROTOCOL = b"asmhe-pool-1"  # both ends must run the same release of the kernels
SILENCE_SECONDS = 5.0  # the longest that a working peer is quiet
_DTYPES = ("<f8", "<i8", "<i4", "<u4", "|b1")
_NONCE = 32
_SEND_BUFFER_BYTES = (2**23, 2**22, 2**20, 2**18)


def encode(message: Any) -> list[Any]:
    """Buffers for plain data in which arrays may stand anywhere. Tuples and structs become lists."""
    arrays: list[np.ndarray] = []

    def describe(array: np.ndarray | Struct) -> dict[str, Any] | list[Any]:
        if isinstance(array, Struct):
            return list(array)
        arrays.append(np.ascontiguousarray(array))
        return {"dtype": array.dtype.str, "shape": array.shape}

    text = json.dumps(message, default=describe).encode()
    return [len(text).to_bytes(8, "little") + text, *(array.reshape(-1).view(np.uint8) for array in arrays)]


def decode(text: bytes | bytearray) -> tuple[Any, list[np.ndarray]]:
    """Return a message whose arrays are still empty, and the buffers to receive them into."""
    buffers: list[np.ndarray] = []

    def allocate(description: dict[str, Any]) -> np.ndarray:
        if description["dtype"] not in _DTYPES:
            raise ConnectionError(f"arrays of {description['dtype']} are not part of the protocol")
        array = np.empty(math.prod(description["shape"]), description["dtype"])
        buffers.append(array.view(np.uint8))
        return array.reshape(description["shape"])

    return json.loads(text, object_hook=allocate), buffers


def send(link: socket.socket, message: Any) -> None:
    for buffer in encode(message):
        link.sendall(buffer)


def receive(link: socket.socket) -> Any:
    message, buffers = decode(_read(link, int.from_bytes(_read(link, 8), "little")))
    for buffer in buffers:
        _read_into(link, memoryview(buffer))  # type: ignore[arg-type]
    return message


def authenticate(link: socket.socket, secret: str, accepting: bool) -> None:
    """Each end proves that it knows the secret, which never crosses the link."""
    link.settimeout(SILENCE_SECONDS)
    if link.family in (socket.AF_INET, socket.AF_INET6):
        link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    else:
        _widen_send_buffer(link)
    ours = secrets.token_bytes(_NONCE)
    link.sendall(PROTOCOL + ours)
    if _read(link, len(PROTOCOL)) != PROTOCOL:
        raise ConnectionError("the other end is not an asmhe pool link of this release")
    theirs = _read(link, _NONCE)

    def proof(by_acceptor: bool, nonces: bytes) -> bytes:
        return hmac.digest(secret.encode(), bytes([by_acceptor]) + nonces, "sha256")

    # The caller proves itself first, so that a stranger gets nothing against which to test guesses.
    if not accepting:
        link.sendall(proof(False, ours + theirs))
    known = hmac.compare_digest(_read(link, 32), proof(not accepting, bytes(theirs + ours)))
    if accepting:
        link.sendall(proof(True, ours + theirs) if known else bytes(32))
    if not known:
        raise PermissionError("the two ends have different secrets")


def parse_address(address: str) -> tuple[socket.AddressFamily, str | tuple[str, int]]:
    """HOST:PORT, or the path of a Unix socket. Raises ValueError."""
    if "/" in address:
        if not hasattr(socket, "AF_UNIX"):
            raise ValueError(f'"{address}" is a path, and this system has no Unix sockets. Write HOST:PORT.')
        return socket.AF_UNIX, address
    host, _, port = address.rpartition(":")
    if not (host and port.isdecimal() and int(port) < 65536):
        raise ValueError(f'"{address}" is not a pool address. Write HOST:PORT, such as 127.0.0.1:8100.')
    return (socket.AF_INET6 if ":" in host else socket.AF_INET), (host.strip("[]"), int(port))


def _widen_send_buffer(link: socket.socket) -> None:
    """A solution is megabytes, and each full buffer costs a change of process."""
    for size in _SEND_BUFFER_BYTES:
        with contextlib.suppress(OSError):  # Linux caps a size that is too large; macOS and BSD refuse it.
            link.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, size)
            return


def _read(link: socket.socket, size: int) -> bytearray:
    buffer = bytearray(size)
    _read_into(link, memoryview(buffer))
    return buffer


def _read_into(link: socket.socket, view: memoryview) -> None:
    while view:
        count = link.recv_into(view)
        if not count:
            raise ConnectionError("the other end closed the link")
        view = view[count:]
