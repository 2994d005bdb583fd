"""Run a CasADi function at many points at once: one pass over its instructions, with points as SIMD lanes.

The loop is compiled once for all models, so users need no C compiler.
"""

from collections.abc import Sequence
from typing import Annotated, Any, NamedTuple

import casadi
import numpy as np
from casadi import OP_INPUT, OP_OUTPUT
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from kkt.kernels.arrays import Floats, Indices, Matrix, PlaceTable, Vector
from kkt.kernels.compiled import kernel
from kkt.kernels.entries import long_entry
from kkt.kernels.fields import Callback
from kkt.kernels.instructions import listing_of
from kkt.kernels.packed_operations import VECTOR, apply_packed
from kkt.kernels.scalar_operations import apply_scalar
from kkt.kernels.start_up import log
from kkt.kernels.structs import MutableStruct, Struct

_MOST_LANES = 40  # more would push a large model's registers out of the cache


class Program(NamedTuple):
    """A `Listing`, and where its inputs and outputs are."""

    code: PlaceTable
    constants: Vector
    registers: int
    gather: Annotated[
        Indices, np.int32, 2
    ]  # [input, point]: a column of `first` at all points, or -1 - a column of `second`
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
    listing = listing_of(function)
    if listing is None:
        log.warning("The model uses an operation with no compiled form; CasADi evaluates it, more slowly.")
        return Tape(None, Interpreter(function, gather, scatter))
    program = Program(
        listing.rows.astype(np.uint32),
        np.array(listing.constants),
        listing.registers,
        np.ascontiguousarray(gather.T, np.int32),
        np.ascontiguousarray(scatter.T, np.uint32),
    )
    return Tape(program)


@intrinsic
def _lane_table(typing_context: Any) -> Any:
    """An index for each lane, on the stack."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return cgutils.alloca_once(builder, cgutils.intp_t, size=_MOST_LANES)

    return types.CPointer(types.uintp)(), generate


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
    width = -(-total // (passes * VECTOR)) * VECTOR
    memory = np.empty(program.registers * width + VECTOR)
    work = memory[-np.intp(memory.ctypes.data) % 64 // 8 :]  # start on a cache line
    for slot in range(len(constants)):
        for lane in range(width):
            work[slot * width + lane] = constants[slot]
    row = _lane_table()
    point = _lane_table()
    at_row = at_point = 0
    for done in range(0, total, width):
        lanes = min(width, total - done)
        for lane in range(width):
            point[lane] = at_point
            row[lane] = at_row
            if done + lane + 1 < total:  # Spare lanes repeat the last point, since stale values may be slow.
                at_row, at_point = (at_row, at_point + 1) if at_point + 1 < points else (at_row + 1, 0)
        for k in range(len(code)):
            operation = code[k, 0]
            result = code[k, 1] * width
            left = code[k, 2] * width
            right = code[k, 3] * width
            if apply_packed(work, width, operation, result, left, right, code[k, 4] * width):
                continue
            if operation == OP_OUTPUT:
                columns = scatter[code[k, 1]]
                for lane in range(lanes):
                    target[row[lane], columns[point[lane]]] += work[np.uintp(left + lane)]
            elif operation == OP_INPUT:
                sources = gather[code[k, 2]]
                if sources[0] >= 0:
                    for lane in range(width):
                        work[np.uintp(result + lane)] = first[row[lane], np.uint32(sources[point[lane]])]
                else:
                    for lane in range(width):
                        work[np.uintp(result + lane)] = second[row[lane], np.uint32(~sources[point[lane]])]
            else:
                value = 0.0
                for lane in range(width):
                    if lane < lanes:
                        value = apply_scalar(
                            operation, work[np.uintp(left + lane)], work[np.uintp(right + lane)]
                        )
                    work[np.uintp(result + lane)] = value
