"""Run a CasADi function at many points at once: one pass over its instructions, with points as SIMD lanes.

The loop is compiled once for all models, so users need no C compiler.
"""

from collections.abc import Callable, Sequence
from typing import Annotated, Any, NamedTuple

import casadi
import numpy as np
from casadi import (
    OP_ADD,
    OP_CONST,
    OP_DIV,
    OP_IF_ELSE_ZERO,
    OP_INPUT,
    OP_INV,
    OP_MUL,
    OP_NEG,
    OP_OUTPUT,
    OP_SQ,
    OP_SUB,
    OP_TWICE,
)
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from kkt.kernels.arrays import Floats, Indices, Matrix, PlaceTable, Vector
from kkt.kernels.compiled import kernel
from kkt.kernels.entries import long_entry
from kkt.kernels.fields import Callback
from kkt.kernels.scalar_operations import SCALAR_OPERATIONS, apply_scalar
from kkt.kernels.start_up import log
from kkt.kernels.structs import MutableStruct, Struct

_VECTOR = 8
_MOST_LANES = 40  # more would push a large model's registers out of the cache
_REWRITTEN = {OP_SQ: OP_MUL, OP_TWICE: OP_ADD, OP_NEG: OP_MUL, OP_INV: OP_DIV}
_SUPPORTED = {OP_ADD, OP_SUB, OP_MUL, OP_DIV, OP_IF_ELSE_ZERO, *_REWRITTEN, *SCALAR_OPERATIONS}


class Program(NamedTuple):
    """Rows of `code` are (operation, result, left, right). The first registers hold the constants."""

    code: PlaceTable
    constants: Vector
    registers: int
    gather: Annotated[
        Indices, np.int32, 2
    ]  # [input, point]: a column of `first`, or -1 - a column of `second`
    scatter: PlaceTable  # [output, point]: the column of `target` to add to


class Interpreter(MutableStruct):
    """Does what a program does, on CasADi's own virtual machine."""

    first: Matrix
    second: Matrix
    target: Matrix
    interpret: Callback

    def __init__(self, function: casadi.Function, gather: Indices, scatter: Indices) -> None:
        self._function = function
        self._gather = gather
        self._scatter = scatter
        self.interpret = self._interpret

    @kernel
    def add(self, first: Floats, second: Floats, target: Floats) -> None:
        self.first = first
        self.second = second
        self.target = target
        if not self.interpret():
            target.fill(np.nan)

    def _interpret(self) -> None:
        sources = np.hstack([self.first, self.second[:, ::-1]])
        points = sources[:, self._gather].reshape(-1, self._gather.shape[1])
        values = (
            self._function.map(len(points))(points.T).full().T.reshape(len(sources), *self._scatter.shape)
        )
        np.add.at(self.target.T, self._scatter, values.transpose(1, 2, 0))


class Tape(Struct):
    """A program or else an interpreter, and perhaps more tapes whose outputs add to its own."""

    program: Program | None
    interpreter: Interpreter | None = None
    following: "Tape | None" = None

    @long_entry
    def evaluate(self, first: Matrix, second: Matrix, target: Matrix) -> None:
        """Set `target` to the outputs, for each point of each row of the two sources."""
        target.fill(0.0)
        tape: Tape | None = self
        while tape is not None:
            if tape.program is not None:
                _run(tape.program, first, second, target)
            if tape.interpreter is not None:
                tape.interpreter.add(first, second, target)
            tape = tape.following


def chained(tapes: Sequence[Tape]) -> Tape:
    return tapes[0]._replace(following=chained(tapes[1:]) if len(tapes) > 1 else None)


def record_tape(inputs: casadi.SX, outputs: casadi.SX, gather: Indices, scatter: Indices) -> Tape:
    """`gather` and `scatter` have a row per point; their entries are as in `Program`."""
    function = casadi.Function("tape", [inputs], [casadi.densify(outputs)], {"cse": True})
    program = _translate(function, gather, scatter)
    if program is None:
        log.warning("The model uses an operation with no compiled form; CasADi evaluates it, more slowly.")
    return Tape(program) if program else Tape(None, Interpreter(function, gather, scatter))


def _translate(function: casadi.Function, gather: Indices, scatter: Indices) -> Program | None:
    operations = [function.instruction_id(k) for k in range(function.n_instructions())]
    values = {k: function.instruction_constant(k) for k, code in enumerate(operations) if code == OP_CONST}
    constants = {value: slot for slot, value in enumerate(dict.fromkeys([1.0, -1.0, *values.values()]))}
    home: dict[int, int] = {}  # where each of CasADi's registers now lives among ours
    code = []
    for k, operation in enumerate(operations):
        arguments = function.instruction_input(k)
        results = function.instruction_output(k)
        if operation == OP_CONST:
            home[results[0]] = constants[values[k]]
        elif operation == OP_OUTPUT:
            code.append((operation, results[1], home[arguments[0]], 0))
        elif operation == OP_INPUT:
            home[results[0]] = len(constants) + results[0]
            code.append((operation, home[results[0]], arguments[1], 0))
        elif operation in _SUPPORTED:
            left = home[arguments[0]]
            right = home[arguments[-1]]
            if operation == OP_NEG:
                right = constants[-1.0]
            elif operation == OP_INV:
                left = constants[1.0]
            home[results[0]] = len(constants) + results[0]
            code.append((_REWRITTEN.get(operation, operation), home[results[0]], left, right))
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

    return intrinsic(declare)


_add = _packed("fadd")
_subtract = _packed("fsub")
_multiply = _packed("fmul")
_divide = _packed("fdiv")


@intrinsic
def _lane_table(typing_context: Any) -> Any:
    """An index for each lane, on the stack."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return cgutils.alloca_once(builder, cgutils.int32_t, size=_MOST_LANES)

    return types.CPointer(types.uint32)(), generate


@kernel
def _run(program: Program, first: Floats, second: Floats, target: Floats) -> None:
    code = program.code
    constants = program.constants
    gather = program.gather
    scatter = program.scatter
    points = scatter.shape[1]
    total = len(first) * points
    if total == 0:
        return
    passes = -(-total // _MOST_LANES)
    width = -(-total // (passes * _VECTOR)) * _VECTOR
    memory = np.empty(program.registers * width + _VECTOR)
    work = memory[-np.intp(memory.ctypes.data) % 64 // 8 :]  # start on a cache line
    for slot in range(len(constants)):
        for lane in range(width):
            work[slot * width + lane] = constants[slot]
    row = _lane_table()
    point = _lane_table()
    for done in range(0, total, width):
        lanes = min(width, total - done)
        at_row, at_point = divmod(done, points)
        for lane in range(width):
            row[lane] = at_row
            point[lane] = at_point
            if lane + 1 < lanes:  # Spare lanes repeat the last point, since stale values may be slow.
                at_row, at_point = (at_row, at_point + 1) if at_point + 1 < points else (at_row + 1, 0)
        for k in range(len(code)):
            operation = code[k, 0]
            result = code[k, 1] * width
            left = code[k, 2] * width
            right = code[k, 3] * width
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
                sources = gather[code[k, 2]]
                for lane in range(width):
                    column = sources[point[lane]]
                    if column >= 0:
                        work[np.uintp(result + lane)] = first[row[lane], np.uint32(column)]
                    else:
                        work[np.uintp(result + lane)] = second[row[lane], np.uint32(-1 - column)]
            elif operation == OP_OUTPUT:
                columns = scatter[code[k, 1]]
                for lane in range(lanes):
                    target[row[lane], columns[point[lane]]] += work[np.uintp(left + lane)]
            elif operation == OP_IF_ELSE_ZERO:
                for lane in range(width):
                    value = work[np.uintp(right + lane)]
                    work[np.uintp(result + lane)] = value if work[np.uintp(left + lane)] else 0.0
            else:
                value = 0.0
                for lane in range(width):
                    if lane < lanes:
                        value = apply_scalar(
                            operation, work[np.uintp(left + lane)], work[np.uintp(right + lane)]
                        )
                    work[np.uintp(result + lane)] = value
