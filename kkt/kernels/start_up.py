"""Compile everything once, before the first sample, and say how far that has come."""

import contextlib
import functools
import importlib
import logging
import os
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import IO, NamedTuple

import filelock
import platformdirs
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


@functools.cache
def cache_folder() -> Path | None:
    folder = Path(os.environ.get("NUMBA_CACHE_DIR") or platformdirs.user_cache_dir("asmhe"))
    with contextlib.suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    if os.access(folder, os.W_OK):
        return folder
    log.warning("Cannot write to %s, so every start compiles. Set NUMBA_CACHE_DIR to another folder.", folder)
    return None


def at_start_up(module: str, load: Callable[[], object]) -> None:
    _pending.append(_Part(module, load))


def load_kernels() -> None:
    """All that have been imported: from the cache if they are there, and else by compiling them."""
    with _lock:
        if not _pending:
            return
        with contextlib.ExitStack() as stack:
            compilation = _Compilation(stack)
            stack.enter_context(event.install_listener("numba:compile", compilation))
            while _pending:
                _pending[0].load()
                del _pending[0]
        if compilation.started:
            log.warning(
                "Compiled all %d parts in %.0f s.", compilation.total, time.monotonic() - compilation.started
            )


def compile_backwards(modules: list[str]) -> None:
    """Fill the cache from the other end, and write a dot for each part."""
    for module in modules:
        importlib.import_module(module)
    for part in reversed(_pending):
        part.load()
        print(end=".", flush=True)


class _Compilation(event.Listener):
    """Begins with the first kernel that the cache lacks. What it opens then is left on the stack."""

    def __init__(self, stack: contextlib.ExitStack) -> None:
        self.total = len(_pending)
        self.started = 0.0
        self._stack = stack
        self._reported = 0.0
        self._dots: IO[bytes] | None = None

    def on_start(self, compilation: event.Event) -> None:
        if not self.started:
            self.started = time.monotonic()
            log.warning("Compiling the solver for this machine. This happens once and takes about a minute.")
            if folder := cache_folder():
                self._take_turn(folder)
                self._start_second_process()
            self._reported = time.monotonic()
        elif time.monotonic() > self._reported + _BETWEEN_REPORTS:
            self._reported = time.monotonic()
            by_second = os.fstat(self._dots.fileno()).st_size if self._dots else 0
            done = min(self.total - len(_pending) + by_second, self.total - 1)
            log.warning("Compiled %d of %d parts.", done, self.total)

    def on_end(self, compilation: event.Event) -> None:
        """Required by the base class."""

    def _take_turn(self, folder: Path) -> None:
        """Another program may be filling the same cache. Where files cannot be locked, both just compile."""
        lock = filelock.FileLock(folder / "compiling.lock")
        with contextlib.suppress(OSError, NotImplementedError):
            try:
                self._stack.enter_context(lock.acquire(blocking=False))
            except filelock.Timeout:
                log.warning("Another process has begun that, so this one waits for it.")
                self._stack.enter_context(lock)

    def _start_second_process(self) -> None:
        """It only saves time. Whatever it leaves undone, this process compiles itself."""
        if (os.cpu_count() or 1) < 2 or not sys.executable:
            return
        modules = dict.fromkeys(part.module for part in _pending)
        self._dots = self._stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        process = subprocess.Popen(
            [sys.executable, "-P", "-c", _SECOND_PROCESS, *modules],
            env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
            stdin=subprocess.DEVNULL,
            stdout=self._dots,
            stderr=subprocess.DEVNULL,
        )
        self._stack.enter_context(process)
        self._stack.callback(process.kill)
