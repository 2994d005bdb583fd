"""What Numba must know of a struct: it is a counted pointer to a header and then the fields, as C lays them.

The header lists where the fields keep counted pointers of their own, so one destructor serves all structs.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils, imputils
from numba.core.typing import fold_arguments, signature
from numba.core.typing.templates import AbstractTemplate, AttributeTemplate, infer_global
from numba.core.utils import pysignature
from numba.extending import (
    NativeValue,
    box,
    infer_getattr,
    intrinsic,
    lower_builtin,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
    unbox,
)

from kkt.kernels.borrowing import is_counted
from kkt.kernels.boxing import interned, memory_class, publish_name
from kkt.kernels.calls import template_of

MEMORY = types.MemInfoPointer(types.voidptr)
WORD = 8  # bytes
_OBJECT_HEAD = object.__basicsize__ // WORD
_INTEGER = ir.IntType(64)


class StructType(types.Type):
    def __init__(self, python_class: Any) -> None:
        self.python_class = python_class
        self.is_mutable = python_class._is_mutable
        super().__init__(f"{python_class.__module__}.{python_class.__qualname__}")

    @property
    def fields(self) -> dict[str, Any]:
        return self.python_class._shape().fields


@register_model(StructType)
class _Model(models.StructModel):
    def __init__(self, manager: Any, kind: StructType) -> None:
        super().__init__(manager, kind, [("memory", MEMORY)])


def declare(python_class: Any) -> None:
    """In a kernel, the class takes its fields as a dataclass does."""
    kind = python_class._numba_type_
    for name in ("_memory", *python_class._fields):
        publish_name(name)

    class Construction(AbstractTemplate):
        key = python_class

        def generic(self, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
            parameters = pysignature(python_class)
            fold_arguments(parameters, arguments, keywords, *[lambda *_: None] * 3)
            return signature(kind, *(field.type for field in kind.fields.values())).replace(pysig=parameters)

    infer_global(python_class, types.Function(Construction))
    lower_builtin(python_class, types.VarArg(types.Any))(_construct)


def _construct(context: Any, builder: Any, call: Any, values: Any) -> Any:
    shape = call.return_type.python_class._shape()
    memory = _allocate(context, builder, _INTEGER(shape.size))
    data = context.nrt.meminfo_data(builder, memory)
    header = ir.ArrayType(_INTEGER, len(shape.header))(shape.header)
    builder.store(header, builder.bitcast(data, header.type.as_pointer()))
    for field, value in zip(shape.fields.values(), values, strict=True):
        context.nrt.incref(builder, field.type, value)
        context.pack_value(builder, field.type, value, _pointer(context, builder, data, field))
    return _wrapped(context, builder, call.return_type, memory)


def _allocate(context: Any, builder: Any, size: Any) -> Any:
    return context.nrt.meminfo_alloc_dtor(builder, size, _destructor(context, builder.module))


def _destructor(context: Any, module: Any) -> Any:
    kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INTEGER, cgutils.voidptr_t])
    function = cgutils.get_or_insert_function(module, kind, "asmhe_release_fields")
    if function.is_declaration:
        function.linkage = "linkonce_odr"
        builder = ir.IRBuilder(function.append_basic_block())
        data = function.args[0]
        header = builder.bitcast(data, _INTEGER.as_pointer())
        with cgutils.for_range(builder, builder.load(header), start=_INTEGER(1)) as loop:
            place = builder.gep(data, [builder.load(builder.gep(header, [loop.index]))])
            owned = builder.load(builder.bitcast(place, cgutils.voidptr_t.as_pointer()))
            context.nrt.decref(builder, MEMORY, owned)
        builder.ret_void()
    return function


def _wrapped(context: Any, builder: Any, kind: StructType, memory: Any) -> Any:
    return builder.insert_value(context.get_value_type(kind)(ir.Undefined), memory, 0)


def _pointer(context: Any, builder: Any, data: Any, field: Any) -> Any:
    place = builder.gep(data, [_INTEGER(field.offset)], inbounds=True)
    return builder.bitcast(place, context.get_data_type(field.type).as_pointer())


def _field_pointer(context: Any, builder: Any, struct: Any, field: Any) -> Any:
    """A MemInfo's fourth word points to its data. Numba's own accessor is not for kernels that borrow."""
    words = builder.bitcast(builder.extract_value(struct, 0), cgutils.voidptr_t.as_pointer())
    data = builder.load(builder.gep(words, [_INTEGER(3)]))
    return _pointer(context, builder, data, field)


@infer_getattr
class _Attributes(AttributeTemplate):
    key = StructType

    def generic_resolve(self, kind: StructType, name: str) -> Any:
        if name in kind.fields:
            return kind.fields[name].type
        method = getattr(getattr(kind.python_class, name, None), "py_func", None)
        return types.BoundFunction(template_of(method), kind) if method else None


@lower_getattr_generic(StructType)
def _get_field(context: Any, builder: Any, kind: StructType, struct: Any, name: str) -> Any:
    field = kind.fields[name]
    value = context.unpack_value(builder, field.type, _field_pointer(context, builder, struct, field))
    return imputils.impl_ret_borrowed(context, builder, field.type, value)


@lower_setattr_generic(StructType)
def _set_field(context: Any, builder: Any, call: Any, arguments: Any, name: str) -> None:
    kind, given = call.args
    if not kind.is_mutable:
        raise AttributeError(f"{kind}.{name} cannot change")
    field = kind.fields[name]
    value = context.cast(builder, arguments[1], given, field.type)
    _replace(context, builder, field.type, _field_pointer(context, builder, arguments[0], field), value)


def _replace(context: Any, builder: Any, kind: Any, pointer: Any, value: Any) -> None:
    if not is_counted(kind):
        context.pack_value(builder, kind, value, pointer)
        return
    old = context.unpack_value(builder, kind, pointer)
    context.nrt.incref(builder, kind, value)
    context.pack_value(builder, kind, value, pointer)
    context.nrt.decref(builder, kind, old)


@unbox(StructType)
def _from_python(kind: StructType, instance: Any, c: Any) -> Any:
    result = cgutils.alloca_once_value(c.builder, cgutils.voidptr_t(None))
    boxed = c.pyapi.object_getattr(instance, interned(c.builder, "_memory"))
    is_error = cgutils.is_null(c.builder, boxed)
    with c.builder.if_then(c.builder.not_(is_error), likely=True):
        c.builder.store(c.unbox(MEMORY, boxed).value, result)
        c.pyapi.decref(boxed)
    return NativeValue(_wrapped(c.context, c.builder, kind, c.builder.load(result)), is_error=is_error)


@box(StructType)
def _to_python(kind: StructType, struct: Any, c: Any) -> Any:
    python_class = c.env_manager.read_const(c.env_manager.add_const(kind.python_class))
    allocate = ir.FunctionType(c.pyapi.pyobj, [c.pyapi.pyobj, _INTEGER])
    allocator = cgutils.get_or_insert_function(c.builder.module, allocate, "PyType_GenericAlloc")
    instance = c.builder.call(allocator, [python_class, _INTEGER(0)])
    # Python steers by the numbers and flags, and seldom looks at the rest.
    for name, field in () if kind.is_mutable else kind.fields.items():
        if isinstance(field.type, types.Number | types.Boolean):
            pointer = _field_pointer(c.context, c.builder, struct, field)
            value = c.context.unpack_value(c.builder, field.type, pointer)
            _set_attribute(c, instance, name, c.box(field.type, value))
    # Numba's own way to box the memory would call its class, and parse the arguments.
    memory = c.builder.call(allocator, [memory_class(c.builder), _INTEGER(0)])
    words = c.builder.bitcast(memory, cgutils.voidptr_t.as_pointer())
    c.builder.store(c.builder.extract_value(struct, 0), c.builder.gep(words, [_INTEGER(_OBJECT_HEAD)]))
    _set_attribute(c, instance, "_memory", memory)
    return instance


def _set_attribute(c: Any, instance: Any, name: str, boxed: Any) -> None:
    c.pyapi.object_setattr(instance, interned(c.builder, name), boxed)
    c.pyapi.decref(boxed)


@intrinsic
def zeroed_memory(typing: Any, size: Any) -> Any:
    def generate(context: Any, builder: Any, call: Any, arguments: Any) -> Any:
        memory = _allocate(context, builder, arguments[0])
        cgutils.memset(builder, context.nrt.meminfo_data(builder, memory), arguments[0], 0)
        return memory

    return MEMORY(types.intp), generate


@intrinsic
def load_at(typing: Any, address: Any, like: Any) -> Any:
    def generate(context: Any, builder: Any, call: Any, arguments: Any) -> Any:
        pointer = builder.inttoptr(arguments[0], context.get_data_type(like).as_pointer())
        return imputils.impl_ret_borrowed(
            context, builder, like, context.unpack_value(builder, like, pointer)
        )

    return like(types.intp, like), generate


@intrinsic
def store_at(typing: Any, address: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, call: Any, arguments: Any) -> None:
        pointer = builder.inttoptr(arguments[0], context.get_data_type(value).as_pointer())
        _replace(context, builder, value, pointer, arguments[1])

    return types.void(types.intp, value), generate
