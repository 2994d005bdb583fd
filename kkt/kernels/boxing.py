"""How arrays and names cross between Python and an entry, with no Python code on the way."""

import ctypes
import functools
import hashlib
import sys
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils, codegen
from numba.core.pythonapi import NativeValue, PythonAPI
from numba.core.runtime.nrt import MemInfo
from numba.np.numpy_support import from_dtype

from kkt.kernels.borrowing import BorrowingCompiler

_FROM_ANY = 69  # PyArray_FromAny's place in NumPy's C interface
_CONTIGUOUS_CAST_PLAIN_ALIGNED = 0x1 | 0x10 | 0x40 | 0x100

_published: dict[str, object] = {}


def publish_name(name: str) -> None:
    _publish(f"name_{name}", sys.intern(name))


def interned(builder: Any, name: str) -> Any:
    """The interpreter's own string, by which it finds an attribute fastest. It must have been published."""
    return _object(builder, f"name_{name}")


def memory_class(builder: Any) -> Any:
    return _object(builder, "memory")


def publish_dtype(dtype: np.dtype) -> None:
    """Before an entry that takes such an array is compiled or loaded."""
    _publish(key_of(from_dtype(dtype)), dtype)


def key_of(kind: Any) -> str:
    """For one of Numba's types, the same in every process."""
    return hashlib.sha256(str(kind).encode()).hexdigest()[:16]


class EntryCompiler(BorrowingCompiler):
    def define_pipelines(self) -> list[Any]:
        context = self.state.targetctx = self.state.targetctx.subtarget()
        context.get_python_api = functools.partial(_Interface, context)
        self.state.library = _Unlinked(context.codegen(), self.state.func_id.func_qualname)
        self.state.library.enable_object_caching()
        return super().define_pipelines()


class _Unlinked(codegen.JITCodeLibrary):
    """Nothing links to an entry's machine code, so its cache needs only the names that Python looks up."""

    def _get_module_for_linking(self) -> Any:
        functions = [each for each in self._final_module.functions if not each.is_declaration]
        names = [each.name for each in functions if each.linkage == binding.Linkage.external]
        return binding.parse_assembly("".join(f'define void @"{name}"() {{ ret void }}\n' for name in names))


class _Interface(PythonAPI):
    """Numba trusts its dispatcher to have checked each array. Here NumPy checks and converts it."""

    def to_native_value(self, kind: Any, given: Any) -> Any:
        if not isinstance(kind, types.Array):
            return super().to_native_value(kind, given)
        builder = self.builder
        dtype = _object(builder, key_of(kind.dtype))
        self.incref(dtype)  # NumPy keeps it.
        whole = cgutils.int32_t
        axes = whole(kind.ndim)
        arguments = [given, dtype, axes, axes, whole(_CONTIGUOUS_CAST_PLAIN_ALIGNED), self.get_null_object()]
        convert = ir.FunctionType(self.pyobj, [argument.type for argument in arguments])
        array = builder.call(self._get_function(convert, "asmhe_array_from_any"), arguments)
        value = cgutils.alloca_once(builder, self.context.get_value_type(kind), zfill=True)
        with builder.if_then(cgutils.is_not_null(builder, array), likely=True):
            builder.store(super().to_native_value(kind, array).value, value)
            self.decref(array)
        return NativeValue(builder.load(value), is_error=cgutils.is_null(builder, array))

    def serialize_object(self, thing: Any) -> Any:
        return thing if thing is np.ndarray else super().serialize_object(thing)

    def unserialize(self, serialized: Any) -> Any:
        """Numba would unpickle the class of every array that it returns."""
        return (
            _object(self.builder, "ndarray") if serialized is np.ndarray else super().unserialize(serialized)
        )


def _publish(key: str, thing: object) -> None:
    """Cached machine code can hold no address, but it can hold a symbol."""
    binding.add_symbol(f"asmhe_{key}", id(_published.setdefault(key, thing)))


def _object(builder: Any, key: str) -> Any:
    symbol = f"asmhe_{key}"
    return builder.module.globals.get(symbol) or ir.GlobalVariable(builder.module, cgutils.int8_t, symbol)


def _numpy_function(place: int) -> int:
    pointer_in = ctypes.PYFUNCTYPE(ctypes.POINTER(ctypes.c_size_t), ctypes.py_object, ctypes.c_char_p)
    table = pointer_in(("PyCapsule_GetPointer", ctypes.pythonapi))(np._core.multiarray._ARRAY_API, None)  # type: ignore[attr-defined]
    return int(table[place])


_publish("ndarray", np.ndarray)
_publish("memory", MemInfo)
binding.add_symbol("asmhe_array_from_any", _numpy_function(_FROM_ANY))
