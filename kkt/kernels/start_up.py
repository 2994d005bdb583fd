"""Compile everything once, before the first sample, and say how far that has come."""

import importlib
import logging
import os
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from typing import NamedTuple

from numba.core import event

log = logging.getLogger("kkt")

_BETWEEN_REPORTS = 5.0  # seconds
_SECOND_PROCESS = (
    "import sys; from kkt.kernels.start_up import compile_backwards; compile_backwards(sys.argv[1:])"
)


class _Part(NamedTuple):
    module: str
    load: Callable[[], object]


_pending: list[_Part] = []
_lock = threading.Lock()


def at_start_up(module: str, load: Callable[[], object]) -> None:
    _pending.append(_Part(module, load))


def load_kernels() -> None:
    """All that have been imported: from the cache if they are there, and else by compiling them."""
    with _lock:
        if not _pending:
            return
        compilation = _Compilation()
        try:
            with event.install_listener("numba:compile", compilation):
                while _pending:
                    _pending[0].load()
                    del _pending[0]
        finally:
            compilation.finish()


def compile_backwards(modules: list[str]) -> None:
    """Fill the cache from the other end."""
    for module in modules:
        importlib.import_module(module)
    for part in reversed(_pending):
        part.load()


class _Compilation(event.Listener):
    """Begins with the first kernel that the cache lacks."""

    def __init__(self) -> None:
        self._total = len(_pending)
        self._started: float | None = None
        self._reported = 0.0
        self._second: subprocess.Popen[bytes] | None = None

    def on_start(self, compilation: event.Event) -> None:
        now = time.monotonic()
        if self._started is None:
            self._started = self._reported = now
            log.warning("Compiling the solver for this machine. This happens once and takes about a minute.")
            self._second = _start_second_process()
        elif now > self._reported + _BETWEEN_REPORTS:
            self._reported = now
            log.warning("Compiled %d of %d parts.", self._total - len(_pending), self._total)

    def on_end(self, compilation: event.Event) -> None:
        """Required by the base class."""

    def finish(self) -> None:
        if self._second:
            self._second.kill()
            self._second.wait()
        if self._started is not None and not _pending:
            log.warning("Compiled all %d parts in %.0f s.", self._total, time.monotonic() - self._started)


def _start_second_process() -> subprocess.Popen[bytes] | None:
    """It only saves time. Whatever it leaves undone, this process compiles itself."""
    if (os.cpu_count() or 1) < 2 or not sys.executable:
        return None
    command = [sys.executable, "-P", "-c", _SECOND_PROCESS, *dict.fromkeys(part.module for part in _pending)]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    nothing = subprocess.DEVNULL
    return subprocess.Popen(command, env=environment, stdin=nothing, stdout=nothing, stderr=nothing)
