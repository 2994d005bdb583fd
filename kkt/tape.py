"""Run a CasADi function at many points at once: one pass over its instructions, with points as SIMD lanes.

The loop is compiled once for all models, so users need no C compiler.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import casadi
import numpy as np
from casadi import (
    OP_ACOS, OP_ADD, OP_AND, OP_ASIN, OP_ATAN, OP_ATAN2, OP_CEIL, OP_CONST, OP_CONSTPOW, OP_COPYSIGN, OP_COS,
    OP_COSH, OP_DIV, OP_EQ, OP_ERF, OP_EXP, OP_EXPM1, OP_FABS, OP_FLOOR, OP_FMAX, OP_FMIN, OP_IF_ELSE_ZERO,
    OP_INPUT, OP_INV, OP_LE, OP_LOG, OP_LOG1P, OP_LT, OP_MUL, OP_NE, OP_NEG, OP_NOT, OP_OR, OP_OUTPUT, OP_POW,
    OP_SIGN, OP_SIN, OP_SINH, OP_SQ, OP_SQRT, OP_SUB, OP_TAN, OP_TANH, OP_TWICE,
)  # fmt: skip
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from kkt.compiled import Floats, Indices, kernel, log

_VECTOR = 8
_MOST_LANES = 40  # more would push a large model's registers out of the cache
_SUPPORTED = {
    OP_ACOS, OP_ADD, OP_AND, OP_ASIN, OP_ATAN, OP_ATAN2, OP_CEIL, OP_CONSTPOW, OP_COPYSIGN, OP_COS, OP_COSH,
    OP_DIV, OP_EQ, OP_ERF, OP_EXP, OP_EXPM1, OP_FABS, OP_FLOOR, OP_FMAX, OP_FMIN, OP_IF_ELSE_ZERO, OP_LE,
    OP_LOG, OP_LOG1P, OP_LT, OP_MUL, OP_NE, OP_NOT, OP_OR, OP_POW, OP_SIGN, OP_SIN, OP_SINH, OP_SQRT, OP_SUB,
    OP_TAN, OP_TANH,
}  # fmt: skip


class Program(NamedTuple):
    """Rows of `code` are (operation, result, left, right). The first registers hold the constants."""

    code: Indices
    constants: Floats
    registers: int
    gather: Indices  # [input, point]: a column of `first`, or -1 - a column of `second`
    scatter: Indices  # [output, point]: the column of `target` to add to


class Tape:
    """Adds `outputs(inputs)` to a target, for each point of each row of two source tables."""

    def __init__(self, inputs: casadi.SX, outputs: casadi.SX, gather: Indices, scatter: Indices) -> None:
        """`gather` and `scatter` have a row per point; their entries are as in `Program`."""
        self._function = casadi.Function("tape", [inputs], [casadi.densify(outputs)], {"cse": True})
        self._gather, self._scatter = gather, scatter
        self.program = _translate(self._function, gather, scatter)
        if self.program is None:
            log.warning("The model uses an operation with no compiled form; CasADi evaluates it, more slowly.")

    def add(self, first: Floats, second: Floats, target: Floats) -> None:
        if self.program is not None:
            run(self.program, first, second, target)
            return
        points = np.hstack([first, second[:, ::-1]])[:, self._gather].reshape(-1, self._gather.shape[1])
        values = self._function.map(len(points))(points.T).full().T.reshape(len(first), *self._scatter.shape)
        np.add.at(target, (slice(None), self._scatter), values)


def _translate(function: casadi.Function, gather: Indices, scatter: Indices) -> Program | None:
    operations = [function.instruction_id(k) for k in range(function.n_instructions())]
    values = {k: function.instruction_constant(k) for k, code in enumerate(operations) if code == OP_CONST}
    constants = {value: slot for slot, value in enumerate(dict.fromkeys([1.0, -1.0, *values.values()]))}
    home: dict[int, int] = {}  # where each of CasADi's registers now lives among ours
    code = []
    for k, operation in enumerate(operations):
        arguments, results = function.instruction_input(k), function.instruction_output(k)
        if operation == OP_CONST:
            home[results[0]] = constants[values[k]]
        elif operation == OP_OUTPUT:
            code.append((operation, results[1], home[arguments[0]], 0))
        elif operation == OP_INPUT:
            home[results[0]] = len(constants) + results[0]
            code.append((operation, home[results[0]], arguments[1], 0))
        elif operation in _SUPPORTED or operation in (OP_SQ, OP_TWICE, OP_NEG, OP_INV):
            left, right = home[arguments[0]], home[arguments[-1]]
            if operation == OP_NEG:
                right = constants[-1.0]
            elif operation == OP_INV:
                left = constants[1.0]
            operation = {OP_SQ: OP_MUL, OP_TWICE: OP_ADD, OP_NEG: OP_MUL, OP_INV: OP_DIV}.get(operation, operation)
            home[results[0]] = len(constants) + results[0]
            code.append((operation, home[results[0]], left, right))
        else:
            return None
    return Program(
        np.array(code, np.uint32).reshape(-1, 4),
        np.array(list(constants)),
        len(constants) + function.sz_w(),
        np.ascontiguousarray(gather.T, np.int32),
        np.ascontiguousarray(scatter.T, np.uint32),
    )


def _packed(instruction: str) -> Callable[..., None]:
    """work[result] = work[left] (instruction) work[right], on one vector of lanes.

    LLVM would not vectorise the plain loop, since a result often overwrites an operand.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        work = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        vector = ir.VectorType(ir.DoubleType(), _VECTOR).as_pointer()
        result, left, right = (builder.bitcast(builder.gep(work, [at]), vector) for at in arguments[1:])
        value = getattr(builder, instruction)(builder.load(left, align=8), builder.load(right, align=8))
        builder.store(value, result, align=8)

    def declare(typing_context: Any, work: Any, result: Any, left: Any, right: Any) -> Any:
        return types.void(work, types.intp, types.intp, types.intp), generate

    return intrinsic(declare)  # type: ignore[no-any-return]


_add, _subtract, _multiply, _divide = map(_packed, ("fadd", "fsub", "fmul", "fdiv"))


@kernel
def run(program: Program, first: Floats, second: Floats, target: Floats) -> None:
    code, constants, registers, gather, scatter = program
    points = scatter.shape[1]
    total = len(first) * points
    if total == 0:
        return
    passes = -(-total // _MOST_LANES)
    width = -(-total // (passes * _VECTOR)) * _VECTOR
    memory = np.empty(registers * width + _VECTOR)
    work = memory[-np.intp(memory.ctypes.data) % 64 // 8 :]  # start on a cache line
    for slot in range(len(constants)):
        for lane in range(width):
            work[slot * width + lane] = constants[slot]
    row, point = np.empty(width, np.uint32), np.empty(width, np.uint32)
    for done in range(0, total, width):
        lanes = min(width, total - done)
        for lane in range(width):  # spare lanes repeat the last point, since stale values may be slow
            row[lane], point[lane] = divmod(done + min(lane, lanes - 1), points)
        for k in range(len(code)):
            operation, result, left, right = code[k, 0], code[k, 1] * width, code[k, 2] * width, code[k, 3] * width
            if operation == OP_MUL:
                for lane in range(0, width, _VECTOR):
                    _multiply(work, result + lane, left + lane, right + lane)
            elif operation == OP_ADD:
                for lane in range(0, width, _VECTOR):
                    _add(work, result + lane, left + lane, right + lane)
            elif operation == OP_SUB:
                for lane in range(0, width, _VECTOR):
                    _subtract(work, result + lane, left + lane, right + lane)
            elif operation == OP_DIV:
                for lane in range(0, width, _VECTOR):
                    _divide(work, result + lane, left + lane, right + lane)
            elif operation == OP_INPUT:
                for lane in range(width):
                    column = gather[code[k, 2], point[lane]]
                    value = first[row[lane], column] if column >= 0 else second[row[lane], -1 - column]
                    work[np.uintp(result + lane)] = value
            elif operation == OP_OUTPUT:
                for lane in range(lanes):
                    target[row[lane], scatter[code[k, 1], point[lane]]] += work[np.uintp(left + lane)]
            elif operation == OP_IF_ELSE_ZERO:
                for lane in range(width):
                    value = work[np.uintp(right + lane)]
                    work[np.uintp(result + lane)] = value if work[np.uintp(left + lane)] else 0.0
            else:
                value = 0.0
                for lane in range(width):
                    if lane < lanes:
                        value = _apply(operation, work[np.uintp(left + lane)], work[np.uintp(right + lane)])
                    work[np.uintp(result + lane)] = value


@kernel
def _apply(operation: int, a: float, b: float) -> float:
    # fmt: off
    if operation == OP_EXP: return math.exp(a)
    if operation == OP_LOG: return math.log(a)
    if operation == OP_SQRT: return math.sqrt(a)
    if operation == OP_POW or operation == OP_CONSTPOW: return math.pow(a, b)
    if operation == OP_LT: return 1.0 if a < b else 0.0
    if operation == OP_LE: return 1.0 if a <= b else 0.0
    if operation == OP_EQ: return 1.0 if a == b else 0.0
    if operation == OP_NE: return 1.0 if a != b else 0.0
    if operation == OP_NOT: return 1.0 if a == 0 else 0.0
    if operation == OP_AND: return 1.0 if a != 0 and b != 0 else 0.0
    if operation == OP_OR: return 1.0 if a != 0 or b != 0 else 0.0
    if operation == OP_FABS: return abs(a)
    if operation == OP_SIGN: return -1.0 if a < 0 else 1.0 if a > 0 else a
    if operation == OP_COPYSIGN: return math.copysign(a, b)
    if operation == OP_FMIN: return a if a < b or b != b else b
    if operation == OP_FMAX: return a if a > b or b != b else b
    if operation == OP_FLOOR: return np.floor(a)
    if operation == OP_CEIL: return np.ceil(a)
    if operation == OP_LOG1P: return math.log1p(a)
    if operation == OP_EXPM1: return math.expm1(a)
    if operation == OP_SIN: return math.sin(a)
    if operation == OP_COS: return math.cos(a)
    if operation == OP_TAN: return math.tan(a)
    if operation == OP_ASIN: return math.asin(a)
    if operation == OP_ACOS: return math.acos(a)
    if operation == OP_ATAN: return math.atan(a)
    if operation == OP_ATAN2: return math.atan2(a, b)
    if operation == OP_SINH: return math.sinh(a)
    if operation == OP_COSH: return math.cosh(a)
    if operation == OP_TANH: return math.tanh(a)
    if operation == OP_ERF: return math.erf(a)
    # fmt: on
    return math.nan
