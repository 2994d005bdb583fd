"""Objects that Python and kernels share. Passing one costs the same however many arrays it holds.

The annotated attributes are its fields, which kernels can read, and its methods may be kernels and
entries. A field may be a float, an int, a bool, an array as in `arrays.py`, a struct, a named tuple of these,
any of them or None, or a `Callback`.
"""

import dataclasses
import functools
import inspect
import struct
from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple, Self, TypeVar, dataclass_transform

from kkt.kernels.compiled import kernel
from kkt.kernels.entries import entry
from kkt.kernels.fields import Field, kinds_in, lay_out
from kkt.kernels.start_up import at_start_up
from kkt.kernels.struct_type import WORD, StructType, declare, zeroed_memory

Value = TypeVar("Value")


class _Shape(NamedTuple):
    header: list[int]  # its own length, and then the offsets of the counted pointers
    fields: dict[str, Field]
    size: int


class _Unpacked:
    """Reads a field of a struct that a kernel made, and leaves it as a plain attribute."""

    def __init__(self, name: str) -> None:
        self.name = name

    def __get__(self, instance: Any, owner: Any) -> Any:
        if instance is None:
            return self
        known = instance.__dict__
        if "_memory" not in known:
            raise AttributeError(f"{owner.__name__}.{self.name} has not been set")
        kind, offset = owner._shape().fields[self.name]
        value = known[self.name] = kind.read(known["_memory"], offset)
        return value


class _Packed:
    """Copies the fields into memory when a kernel first takes the struct."""

    def __get__(self, instance: Any, owner: Any) -> Any:
        if instance is None:
            return self
        shape = owner._shape()
        memory = _new_memory(shape.size)
        struct.pack_into(f"{len(shape.header)}q", memory, 0, *shape.header)
        for name, (kind, offset) in () if owner._is_mutable else shape.fields.items():
            kind.write(memory, offset, getattr(instance, name))
        instance._memory = memory
        return memory


class _Live(_Unpacked):
    def __get__(self, instance: Any, owner: Any) -> Any:
        if instance is None:
            return self
        kind, offset = owner._shape().fields[self.name]
        return kind.read(instance._memory, offset)

    def __set__(self, instance: Any, value: Any) -> None:
        kind, offset = instance._shape().fields[self.name]
        kind.write(instance._memory, offset, value)
        vars(instance)[self.name] = value if isinstance(value, Struct) else None  # It may own a callback.


@dataclass_transform(eq_default=False)
class Struct:
    """Its fields keep their values once a kernel has seen it, though arrays may change within."""

    _fields: ClassVar[tuple[str, ...]] = ()
    _is_mutable: ClassVar[bool] = False
    _numba_type_: ClassVar[StructType]
    _memory = _Packed()

    def __init_subclass__(cls) -> None:
        names = [name for name, kind in inspect.get_annotations(cls).items() if "ClassVar" not in str(kind)]
        if not names:
            return
        is_only_made_in_python = "__init__" in vars(cls)
        if not is_only_made_in_python:
            _give_constructor(cls, names)
        cls._fields = tuple(names)
        cls._numba_type_ = StructType(cls)
        for name in names:
            if cls._is_mutable:
                setattr(cls, name, _Live(name))
            elif not is_only_made_in_python:
                setattr(cls, name, _Unpacked(name))
        declare(cls)
        at_start_up(cls.__module__, cls._shape)

    def __iter__(self) -> Iterator[Any]:
        return (getattr(self, name) for name in self._fields)

    def _replace(self, **changes: Any) -> Self:
        kept = {name: getattr(self, name) for name in self._fields if name not in changes}
        return type(self)(**kept, **changes)

    @classmethod
    @functools.cache
    def _shape(cls) -> _Shape:
        kinds = kinds_in(cls)
        words = 1 + sum(len(kind.owners) for kind in kinds.values())
        fields, size = lay_out(kinds.values(), WORD * words)
        owners = [offset + at for kind, offset in fields for at in kind.owners]
        return _Shape([words, *owners], dict(zip(kinds, fields, strict=True)), size)


class MutableStruct(Struct):
    """Both sides may set its fields, which start as zeros. Python always reads them afresh."""

    _is_mutable = True


@kernel
def given(value: Value) -> Value:
    """A value that has been found not to be None. Numba does not follow such a test."""
    return value


def _give_constructor(cls: type, names: list[str]) -> None:
    """A dataclass's own would refuse an array as a default."""
    fields = [
        (name, Any, dataclasses.field(default=None)) if name in vars(cls) else (name, Any) for name in names
    ]
    constructor = vars(dataclasses.make_dataclass(cls.__name__, fields))["__init__"]
    constructor.__defaults__ = tuple(vars(cls)[name] for name in names if name in vars(cls))
    cls.__init__ = constructor  # type: ignore[misc]


@entry
def _new_memory(size: int) -> Any:
    return zeroed_memory(size)
