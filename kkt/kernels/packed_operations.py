"""The operations that a tape applies to a whole vector of lanes at once.

LLVM would not vectorise a plain loop over the lanes, since a result often overwrites an operand.
"""

from collections.abc import Callable
from typing import Any

import casadi
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

VECTOR = 8

PRODUCT_PLUS, PRODUCT_MINUS, MINUS_PRODUCT = range(128, 131)  # beyond CasADi's own

_LANES = ir.VectorType(ir.DoubleType(), VECTOR)
_ZERO = _LANES([0.0] * VECTOR)
_ONE = _LANES([1.0] * VECTOR)
_MINUS_ONE = _LANES([-1.0] * VECTOR)


def _builtin(do: Any, name: str, a: Any) -> Any:
    kind = ir.FunctionType(_LANES, [_LANES])
    return do.call(cgutils.get_or_insert_function(do.module, kind, f"llvm.{name}.v{VECTOR}f64"), [a])


def _product(do: Any, a: Any, b: Any) -> Any:
    """Rounded by itself, so that a model's a a - b b is exactly 0 where a is b."""
    return _builtin(do, "arithmetic.fence", do.fmul(a, b))


def _truth(do: Any, a: Any, comparison: str, b: Any) -> Any:
    return do.select(do.fcmp_ordered(comparison, a, b), _ONE, _ZERO)


def _extreme(do: Any, a: Any, comparison: str, b: Any) -> Any:
    """A NaN gives way to a number."""
    return do.select(do.or_(do.fcmp_ordered(comparison, a, b), do.fcmp_unordered("!=", b, b)), a, b)


def _sign(do: Any, a: Any) -> Any:
    unless_negative = do.select(do.fcmp_ordered(">", a, _ZERO), _ONE, a)
    return do.select(do.fcmp_ordered("<", a, _ZERO), _MINUS_ONE, unless_negative)


# Each is given LLVM's builder and the three operands.
PACKED_OPERATIONS: dict[int, Callable[[Any, Any, Any, Any], Any]] = {
    casadi.OP_ADD: lambda do, a, b, c: do.fadd(a, b),
    casadi.OP_SUB: lambda do, a, b, c: do.fsub(a, b),
    casadi.OP_MUL: lambda do, a, b, c: do.fmul(a, b),
    casadi.OP_DIV: lambda do, a, b, c: do.fdiv(a, b),
    PRODUCT_PLUS: lambda do, a, b, c: do.fadd(_product(do, a, b), c),
    PRODUCT_MINUS: lambda do, a, b, c: do.fsub(_product(do, a, b), c),
    MINUS_PRODUCT: lambda do, a, b, c: do.fsub(c, _product(do, a, b)),
    casadi.OP_SQRT: lambda do, a, b, c: _builtin(do, "sqrt", a),
    casadi.OP_FABS: lambda do, a, b, c: _builtin(do, "fabs", a),
    casadi.OP_SIGN: lambda do, a, b, c: _sign(do, a),
    casadi.OP_LT: lambda do, a, b, c: _truth(do, a, "<", b),
    casadi.OP_LE: lambda do, a, b, c: _truth(do, a, "<=", b),
    casadi.OP_EQ: lambda do, a, b, c: _truth(do, a, "==", b),
    casadi.OP_FMIN: lambda do, a, b, c: _extreme(do, a, "<", b),
    casadi.OP_FMAX: lambda do, a, b, c: _extreme(do, a, ">", b),
    casadi.OP_IF_ELSE_ZERO: lambda do, a, b, c: do.select(do.fcmp_unordered("!=", a, _ZERO), b, _ZERO),
}


@intrinsic
def apply_packed(
    typing: Any, work: Any, width: Any, operation: Any, result: Any, a: Any, b: Any, c: Any
) -> Any:
    """To the registers that start at these places in `work`. False if the operation is none of the above."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        work = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        width, operation, *places = arguments[1:]
        is_known = cgutils.alloca_once_value(builder, cgutils.false_bit)
        end = builder.append_basic_block()
        switch = builder.switch(operation, end)
        for code, formula in PACKED_OPERATIONS.items():
            builder.position_at_end(builder.append_basic_block())
            switch.add_case(code, builder.block)
            with cgutils.for_range_slice(builder, width.type(0), width, width.type(VECTOR)) as (lane, _):
                lanes = builder.gep(work, [lane])
                target, *sources = (
                    builder.bitcast(builder.gep(lanes, [at]), _LANES.as_pointer()) for at in places
                )
                first, second, third = (builder.load(source, align=8) for source in sources)
                builder.store(formula(builder, first, second, third), target, align=8)
            builder.store(cgutils.true_bit, is_known)
            builder.branch(end)
        builder.position_at_end(end)
        return builder.load(is_known)

    return types.boolean(work, *[types.intp] * 6), generate
