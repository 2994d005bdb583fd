"""How Python reads and writes each kind of field in a struct's memory."""

import ctypes
import functools
import struct
import threading
import typing
import weakref
from collections.abc import Callable, Iterable
from types import FunctionType
from typing import Annotated, Any, NamedTuple

import numba
import numpy as np
from numba import types

from kkt.kernels.boxing import key_of, publish_dtype
from kkt.kernels.compiled import entry_kernel
from kkt.kernels.struct_type import MEMORY, WORD, load_at, store_at

# A method in Python that a kernel can call. The result is False if it raised: see `raise_from_callback`.
Callback = Annotated[Callable[[], Any], "callback"]

_C_CALLBACK = ctypes.CFUNCTYPE(ctypes.c_bool)
_raised: dict[int, BaseException] = {}  # by thread


class Kind:
    type: Any  # Numba's
    size = WORD
    alignment = WORD
    owners: tuple[int, ...] = ()  # the offsets of its counted pointers

    def read(self, memory: Any, offset: int) -> Any:
        raise NotImplementedError

    def write(self, memory: Any, offset: int, value: Any) -> None:
        raise NotImplementedError


class Field(NamedTuple):
    kind: Kind
    offset: int

    @property
    def type(self) -> Any:
        return self.kind.type


@functools.cache
def kind_of(annotation: Any) -> Kind:
    arguments = typing.get_args(annotation)
    if annotation in _Scalar.FORMATS:
        return _Scalar(annotation)
    if annotation == Callback:
        return _Callback()
    if typing.get_origin(annotation) is Annotated:
        return _Array(*arguments[1:])
    if type(None) in arguments:
        return _Optional(kind_of(arguments[0]))
    if isinstance(annotation, type) and issubclass(annotation, tuple):
        return _Tuple(annotation)
    if hasattr(annotation, "_numba_type_"):
        return _Struct(annotation)
    raise TypeError(f"A struct cannot hold {annotation}. See kkt.kernels.arrays for the kinds of array.")


def kinds_in(python_class: type) -> dict[str, Kind]:
    hints = typing.get_type_hints(python_class, include_extras=True)
    return {name: kind_of(hints[name]) for name in python_class._fields}  # type: ignore[attr-defined]


def lay_out(kinds: Iterable[Kind], offset: int) -> tuple[list[Field], int]:
    """As C does. Also return where the last one ends."""
    fields = []
    for kind in kinds:
        offset += -offset % kind.alignment
        fields.append(Field(kind, offset))
        offset += kind.size
    return fields, offset


def raise_from_callback() -> None:
    """Raise what a callback in this thread has raised, which no kernel could pass on."""
    if _raised and threading.get_ident() in _raised:
        raise _raised.pop(threading.get_ident())


class _Scalar(Kind):
    FORMATS: typing.ClassVar = {float: "d", int: "q", bool: "?"}

    def __init__(self, python_type: type) -> None:
        self.type = numba.typeof(python_type())
        self.format = struct.Struct(self.FORMATS[python_type])
        self.size = self.alignment = self.format.size

    def read(self, memory: Any, offset: int) -> Any:
        return self.format.unpack_from(memory, offset)[0]

    def write(self, memory: Any, offset: int, value: Any) -> None:
        self.format.pack_into(memory, offset, value)


class _Array(Kind):
    owners = (0,)

    def __init__(self, dtype: Any, axes: int) -> None:
        self._like = np.empty((0,) * axes, dtype)
        publish_dtype(self._like.dtype)
        self.type = numba.typeof(self._like)
        # Numba's two owners, two sizes, the data, the shape and the strides.
        self.size = WORD * (5 + 2 * axes)
        self._load = _compiled_for(self.type, _load)
        self._store = _compiled_for(self.type, _store)

    def read(self, memory: Any, offset: int) -> Any:
        return self._load(memory.data + offset, self._like)

    def write(self, memory: Any, offset: int, value: Any) -> None:
        self._store(memory.data + offset, value)


class _Struct(Kind):
    owners = (0,)

    def __init__(self, python_class: Any) -> None:
        self._class = python_class
        self.type = python_class._numba_type_
        self._load = _compiled_for(MEMORY, _load)
        self._store = _compiled_for(MEMORY, _store)

    def read(self, memory: Any, offset: int) -> Any:
        instance = object.__new__(self._class)
        instance._memory = self._load(memory.data + offset, memory)
        return instance

    def write(self, memory: Any, offset: int, value: Any) -> None:
        if not isinstance(value, self._class):
            raise TypeError(f"{value!r} is not a {self._class.__name__}.")
        self._store(memory.data + offset, value._memory)


class _Compound(Kind):
    def __init__(self, kinds: Iterable[Kind]) -> None:
        self._fields, end = lay_out(kinds, 0)
        self.alignment = max(field.kind.alignment for field in self._fields)
        self.size = end + -end % self.alignment
        self.owners = tuple(offset + at for kind, offset in self._fields for at in kind.owners)


class _Tuple(_Compound):
    def __init__(self, python_class: Any) -> None:
        super().__init__(kinds_in(python_class).values())
        self._class = python_class
        self.type = types.BaseTuple.from_types([field.type for field in self._fields], python_class)

    def read(self, memory: Any, offset: int) -> Any:
        return self._class._make([kind.read(memory, offset + at) for kind, at in self._fields])

    def write(self, memory: Any, offset: int, value: Any) -> None:
        for (kind, at), part in zip(self._fields, value, strict=True):
            kind.write(memory, offset + at, part)


class _Optional(_Compound):
    """Python cannot take a value back, but may leave it out from the start."""

    def __init__(self, kind: Kind) -> None:
        super().__init__([kind, kind_of(bool)])
        self.type = types.Optional(kind.type)

    def read(self, memory: Any, offset: int) -> Any:
        value, is_given = self._fields
        return (
            value.kind.read(memory, offset) if is_given.kind.read(memory, offset + is_given.offset) else None
        )

    def write(self, memory: Any, offset: int, value: Any) -> None:
        if value is not None:
            for (kind, at), part in zip(self._fields, (value, True), strict=True):
                kind.write(memory, offset + at, part)


class _Callback(Kind):
    """It serves for as long as its method's object lives."""

    type = types.ExternalFunctionPointer(types.boolean(), get_pointer=id)

    def write(self, memory: Any, offset: int, value: Any) -> None:
        function = _C_CALLBACK(functools.partial(_call, weakref.WeakMethod(value)))
        vars(value.__self__).setdefault("_callbacks", []).append(function)
        struct.pack_into("P", memory, offset, ctypes.cast(function, ctypes.c_void_p).value)


def _call(method: Any) -> bool:
    if threading.get_ident() in _raised:
        return False
    try:
        method()()
    except BaseException as error:
        _raised[threading.get_ident()] = error
        return False
    return True


@functools.cache
def _compiled_for(kind: Any, function: Any) -> Any:
    """Under a name of its own. Two processes that add types to one cached name can mix up their code."""
    own = FunctionType(function.__code__, function.__globals__)
    own.__qualname__ += "_" + key_of(kind)
    return entry_kernel(own).compile((types.intp, kind))


def _load(address: int, like: Any) -> Any:
    return load_at(address, like)


def _store(address: int, value: Any) -> None:
    store_at(address, value)
