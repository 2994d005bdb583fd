"""The monotonic clock, for kernels. The interpreter's own needs no lock, and is there on every system."""

import ctypes
import sys

import llvmlite.binding
import numpy as np
from numba import types

from kkt.kernels.compiled import kernel


def _bind(name: str, signature: object) -> types.ExternalFunction:
    address = ctypes.cast(getattr(ctypes.pythonapi, name), ctypes.c_void_p).value
    llvmlite.binding.add_symbol("asmhe_clock", address)
    return types.ExternalFunction("asmhe_clock", signature)


if sys.version_info >= (3, 13):
    _read_into = _bind("PyTime_MonotonicRaw", types.intc(types.voidptr))

    @kernel
    def now() -> float:
        nanoseconds = np.zeros(1, np.int64)
        _read_into(nanoseconds.ctypes)
        return 1e-9 * nanoseconds[0]

else:
    _nanoseconds = _bind("_PyTime_GetMonotonicClock", types.int64())

    @kernel
    def now() -> float:
        return 1e-9 * _nanoseconds()
