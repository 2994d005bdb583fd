"""The kernels that Python calls. Their annotations fix their types, so all can be compiled beforehand."""

import functools
import inspect
import sys
import typing
from collections.abc import Callable
from typing import Any, cast

from kkt.kernels.compiled import Function, Kernel, entry_kernel
from kkt.kernels.fields import Kind, kind_of
from kkt.kernels.start_up import at_start_up


def entry(function: Function) -> Function:
    """A kernel that Python calls, by position. Its parameters are of the kinds that a struct can hold.

    An array that is not contiguous is copied first, so one that it fills must be contiguous.
    """
    return cast(Function, _caller_of(function, entry_kernel(function)))


def long_entry(function: Function) -> Function:
    """Other threads run meanwhile. That pays only for real work, as the lock may be slow to come back."""
    return cast(Function, _caller_of(function, entry_kernel(function, releases_lock=True)))


def _caller_of(function: Callable[..., Any], compiled: Kernel) -> Callable[..., Any]:
    """Numba's own would work out every argument's type at each call, which takes longer than most kernels."""

    def load_and_call(*arguments: Any) -> Any:
        load()
        return machine_code(*arguments)

    machine_code: Callable[..., Any] = load_and_call

    def load() -> None:
        nonlocal machine_code
        machine_code = compiled.compile(tuple(kind.type for kind in _parameter_kinds(function)))

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        return machine_code(*arguments)

    vars(call).update(py_func=function, _numba_type_=compiled._numba_type_)
    at_start_up(function.__module__, load)
    return call


def _parameter_kinds(function: Callable[..., Any]) -> list[Kind]:
    hints = typing.get_type_hints(function, include_extras=True)
    owner = function.__qualname__.partition(".")[0]
    hints["self"] = getattr(sys.modules[function.__module__], owner)
    return [kind_of(hints[name]) for name in inspect.signature(function).parameters]
