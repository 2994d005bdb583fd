"""The decorator that makes a function a Numba kernel, and the cache of its machine code."""

import functools
import hashlib
import inspect
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core.extending import _Intrinsic
from numba.core.registry import CPUDispatcher

from kkt.kernels.borrowing import BorrowingCompiler
from kkt.kernels.boxing import EntryCompiler
from kkt.kernels.calls import OPTIONS, template_of
from kkt.kernels.start_up import cache_folder

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = OPTIONS | {"nopython": True}

# How any kernel is compiled.
_TOOLS = (
    "arrays",
    "borrowing",
    "boxing",
    "calls",
    "compiled",
    "entries",
    "fields",
    "loops",
    "struct_type",
    "structs",
)


class Kernel(CPUDispatcher):
    @functools.cached_property
    def _numba_type_(self) -> Any:
        return numba.types.Function(template_of(self.py_func))


def kernel(function: Function) -> Function:
    """For other kernels to call, and for tests. Python calls an `entry`.

    It may be a method of a struct. It must not raise, since Numba would never free what it holds.
    """
    return cast(Function, _cached(Kernel(function, targetoptions=_OPTIONS, pipeline_class=BorrowingCompiler)))


def entry_kernel(function: Callable[..., Any], releases_lock: bool = False) -> Kernel:
    """Python may call what its `compile` returns, with no dispatcher between."""
    options = _OPTIONS | {"nogil": releases_lock}
    return _cached(Kernel(function, targetoptions=options, pipeline_class=EntryCompiler))


def _cached(compiled: Kernel) -> Kernel:
    """Keep its machine code in the user's cache folder."""
    if folder := cache_folder():
        # Numba misses a change in an imported kernel, so the folder is named after all sources involved.
        usual_folder = numba.config.CACHE_DIR
        numba.config.CACHE_DIR = str(folder / _fingerprint(compiled.py_func.__module__))
        try:
            compiled.enable_caching()
        finally:
            numba.config.CACHE_DIR = usual_folder
    return compiled


@functools.cache
def _fingerprint(module_name: str) -> str:
    """A hash of a module's source and constants, and of every module whose compiled code it imports."""
    module = sys.modules[module_name]
    values = vars(module).values()
    imported = {value.__module__ for value in values if _shapes_machine_code(value)}
    constants = repr([value for value in values if isinstance(value, int | float | np.dtype)])
    digest = hashlib.sha256(Path(inspect.getfile(module)).read_bytes() + _tools_fingerprint())
    digest.update(constants.encode())
    for name in sorted(imported - {module_name}):
        digest.update(_fingerprint(name).encode())
    return digest.hexdigest()[:16]


def _shapes_machine_code(value: object) -> bool:
    is_struct_or_tuple = inspect.isclass(value) and hasattr(value, "_fields")
    return is_struct_or_tuple or hasattr(value, "py_func") or isinstance(value, _Intrinsic)


@functools.cache
def _tools_fingerprint() -> bytes:
    return hashlib.sha256(b"".join(Path(__file__).with_stem(name).read_bytes() for name in _TOOLS)).digest()
