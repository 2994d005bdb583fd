"""The decorator that makes a function a Numba kernel, and the cache of its machine code."""

import contextlib
import functools
import hashlib
import inspect
import logging
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import platformdirs
from numba.core import event
from numba.core.registry import CPUDispatcher

from kkt.kernels.borrowing import BorrowingCompiler
from kkt.kernels.calls import OPTIONS, template_of

Function = TypeVar("Function", bound=Callable[..., Any])

log = logging.getLogger("kkt")

# How any kernel is compiled.
_TOOLS = (
    "arrays.py",
    "borrowing.py",
    "calls.py",
    "compiled.py",
    "entries.py",
    "fields.py",
    "struct_type.py",
    "structs.py",
)


class Kernel(CPUDispatcher):
    @functools.cached_property
    def _numba_type_(self) -> Any:
        return numba.types.Function(template_of(self.py_func))


def kernel(function: Function) -> Function:
    """For other kernels to call, and for tests. Python calls an `entry`.

    It may be a method of a struct. It must not raise, since Numba would never free what it holds.
    """
    return cast(Function, cached_kernel(function))


def cached_kernel(function: Callable[..., Any], releases_lock: bool = False) -> Kernel:
    """Its machine code is kept in the user's cache folder."""
    options = OPTIONS | {"nopython": True, "nogil": releases_lock}
    compiled = Kernel(function, targetoptions=options, pipeline_class=BorrowingCompiler)
    folder = Path(os.environ.get("NUMBA_CACHE_DIR") or platformdirs.user_cache_dir("asmhe"))
    if _is_writable(folder):
        # Numba misses a change in an imported kernel, so the folder is named after all sources involved.
        usual_folder = numba.config.CACHE_DIR
        numba.config.CACHE_DIR = str(folder / _fingerprint(function.__module__))
        try:
            compiled.enable_caching()
        finally:
            numba.config.CACHE_DIR = usual_folder
    return compiled


@functools.cache
def _fingerprint(module_name: str) -> str:
    """A hash of a module's source and of every module whose kernels, structs or tuples it imports."""
    module = sys.modules[module_name]
    imported = {
        value.__module__
        for value in vars(module).values()
        if hasattr(value, "py_func") or (inspect.isclass(value) and hasattr(value, "_fields"))
    }
    digest = hashlib.sha256(Path(inspect.getfile(module)).read_bytes() + _tools_fingerprint())
    for name in sorted(imported - {module_name}):
        digest.update(_fingerprint(name).encode())
    return digest.hexdigest()[:16]


@functools.cache
def _tools_fingerprint() -> bytes:
    return hashlib.sha256(b"".join(Path(__file__).with_name(name).read_bytes() for name in _TOOLS)).digest()


@functools.cache
def _is_writable(folder: Path) -> bool:
    with contextlib.suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    if os.access(folder, os.W_OK):
        return True
    log.warning("Cannot write to %s, so every start compiles. Set NUMBA_CACHE_DIR to another folder.", folder)
    return False


class _Announcer(event.Listener):
    """Says once why the first start is slow."""

    announced = False

    def on_start(self, compilation: event.Event) -> None:
        if isinstance(compilation.data["dispatcher"], Kernel) and not self.announced:
            self.announced = True
            log.warning("Compiling the solver for this machine. This happens once and takes up to a minute.")

    def on_end(self, compilation: event.Event) -> None:
        """Required by the base class."""


event.register("numba:compile", _Announcer())
