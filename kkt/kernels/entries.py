"""The kernels that Python calls. Their annotations fix their types, so all can be compiled beforehand."""

import functools
import inspect
import sys
import time
import typing
from collections.abc import Callable
from typing import Any, cast

from kkt.kernels.compiled import Function, Kernel, cached_kernel, log
from kkt.kernels.fields import Kind, kind_of

_BETWEEN_REPORTS = 5.0  # seconds

_loaders: list[Callable[[], Kernel]] = []


def entry(function: Function) -> Function:
    """A kernel that Python calls, by position. Its parameters are of the kinds that a struct can hold.

    An array that is not contiguous is copied first, so one that it fills must be contiguous.
    """
    return cast(Function, _caller_of(function, cached_kernel(function)))


def long_entry(function: Function) -> Function:
    """Other threads run meanwhile. That pays only for real work, as the lock may be slow to come back."""
    return cast(Function, _caller_of(function, cached_kernel(function, releases_lock=True)))


def compile_entries() -> None:
    """Compile or load all that have been imported, so that no sample waits for one. Log the progress."""
    total = len(_loaders)
    reported = time.monotonic()
    has_compiled = False
    for done, load in enumerate(_loaders, 1):
        if load().stats.cache_misses and time.monotonic() > reported + _BETWEEN_REPORTS:
            log.warning("Compiled %d of %d parts.", done, total)
            reported = time.monotonic()
            has_compiled = True
    if has_compiled:
        log.warning("Compiled all %d parts.", total)
    _loaders.clear()


def _caller_of(function: Callable[..., Any], compiled: Kernel) -> Callable[..., Any]:
    """Numba's own would work out every argument's type at each call, which takes longer than most kernels."""
    checks: list[tuple[int, Callable[[Any], Any]]] = []
    machine_code: Any = None

    def load() -> Kernel:
        nonlocal checks, machine_code
        kinds = _parameter_kinds(function)
        checks = [(place, kind.checked) for place, kind in enumerate(kinds) if kind.needs_check]
        machine_code = compiled.compile(tuple(kind.type for kind in kinds))
        return compiled

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        if machine_code is None:
            load()
        if not checks:
            return machine_code(*arguments)
        checked = [*arguments]
        for place, check in checks:
            checked[place] = check(checked[place])
        return machine_code(*checked)

    vars(call).update(py_func=function, _numba_type_=compiled._numba_type_)
    _loaders.append(load)
    return call


def _parameter_kinds(function: Callable[..., Any]) -> list[Kind]:
    hints = typing.get_type_hints(function, include_extras=True)
    owner = function.__qualname__.partition(".")[0]
    hints["self"] = getattr(sys.modules[function.__module__], owner)
    return [kind_of(hints[name]) for name in inspect.signature(function).parameters]
