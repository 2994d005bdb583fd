"""Products of matrices, a tile at a time (Goto and van de Geijn, ACM Trans. Math. Softw. 34, 2008).

BLAS would multiply every zero. Here each tile takes only the terms in which both of its operands have an
entry, so diagonal, banded and triangular matrices cost what their entries do, and a symmetric result half.
"""

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils, codegen
from numba.extending import intrinsic

from kkt.kernels.arrays import Floats
from kkt.kernels.compiled import kernel

_FEATURES = (
    codegen.get_host_cpu_features() if numba.config.CPU_FEATURES is None else numba.config.CPU_FEATURES
)
# A tile fills three quarters of the vector registers.
_HEIGHT = 6
_WIDTH = 32 if "+avx512f" in _FEATURES else 8


@kernel
def add_product(
    factor: float, a: Floats, flip_a: bool, b: Floats, flip_b: bool, is_symmetric: bool, out: Floats
) -> None:
    """out += factor a b, with each operand transposed if it is flipped."""
    rows, columns = out.shape
    depth = a.shape[0] if flip_a else a.shape[1]
    extents = np.empty((-(-rows // _HEIGHT), 2), np.intp)
    for panel in range(len(extents)):
        extents[panel, 0], extents[panel, 1] = _extent(a, flip_a, panel * _HEIGHT, _HEIGHT)
    memory = np.empty((depth + _HEIGHT + 1) * _WIDTH)
    aligned = memory[-np.intp(memory.ctypes.data) % 64 // 8 :][: (depth + _HEIGHT) * _WIDTH].reshape(
        -1, _WIDTH
    )
    strip = aligned[:depth]
    tile = aligned[depth:]
    row_stride, term_stride = (1, rows) if flip_a else (depth, 1)
    for left in range(0, columns, _WIDTH):
        first, stop = _extent(b, not flip_b, left, _WIDTH)
        _pack(b, flip_b, left, first, stop, strip)
        for panel in range(left // _HEIGHT if is_symmetric else 0, len(extents)):
            low = max(first, extents[panel, 0])
            high = min(stop, extents[panel, 1])
            if low < high:
                _multiply_tile(a, strip, tile, panel * _HEIGHT, rows - 1, row_stride, term_stride, low, high)
                _add_tile(factor, tile, panel * _HEIGHT, left, is_symmetric, out)


@kernel
def _extent(matrix: Floats, flip: bool, top: int, height: int) -> tuple[int, int]:
    """The range of columns outside which these rows are all zero. If flipped, the other way round."""
    rows, columns = (matrix.shape[1], matrix.shape[0]) if flip else matrix.shape
    first = columns
    stop = 0
    for i in range(top, min(top + height, rows)):
        for k in range(first):
            if (matrix[k, i] if flip else matrix[i, k]) != 0:
                first = k
                break
        for k in range(columns - 1, max(first, stop) - 1, -1):
            if (matrix[k, i] if flip else matrix[i, k]) != 0:
                stop = k + 1
                break
    return first, stop


@kernel
def _pack(matrix: Floats, flip: bool, left: int, first: int, stop: int, strip: Floats) -> None:
    """Copy the columns from `left` on, or the rows if flipped."""
    width = min(_WIDTH, (matrix.shape[0] if flip else matrix.shape[1]) - left)
    if width < _WIDTH:
        strip.fill(0.0)
    if flip:
        for j in range(width):
            for k in range(first, stop):
                strip[np.uintp(k), j] = matrix[np.uintp(left + j), np.uintp(k)]
    else:
        for k in range(first, stop):
            for j in range(width):
                strip[k, j] = matrix[k, np.uintp(left + j)]


@kernel
def _add_tile(factor: float, tile: Floats, top: int, left: int, is_symmetric: bool, out: Floats) -> None:
    """Of a symmetric product, the entries below the diagonal also serve above it."""
    for i in range(min(_HEIGHT, out.shape[0] - top)):
        row = np.uintp(top + i)
        width = min(_WIDTH, (top + i + 1 if is_symmetric else out.shape[1]) - left)
        for j in range(width):
            out[row, np.uintp(left + j)] += factor * tile[i, j]
        for j in range(min(width, top + i - left) if is_symmetric else 0):
            out[np.uintp(left + j), row] += factor * tile[i, j]


@intrinsic
def _multiply_tile(
    typing: Any,
    a: Any,
    strip: Any,
    tile: Any,
    top: Any,
    last_row: Any,
    row_stride: Any,
    term_stride: Any,
    start: Any,
    stop: Any,
) -> Any:
    """tile = a[top:, start:stop] strip[start:stop], in vector registers. Spare rows repeat the last."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        a, strip, tile = (
            context.make_array(kind)(context, builder, array).data
            for kind, array in zip(signature.args[:3], arguments, strict=False)
        )
        top, last_row, row_stride, term_stride, start, stop = arguments[3:]
        vector = ir.VectorType(ir.DoubleType(), _WIDTH)
        strip = builder.bitcast(strip, vector.as_pointer())
        tile = builder.bitcast(tile, vector.as_pointer())
        rows = []
        for i in range(_HEIGHT):
            row = builder.add(top, top.type(i))
            row = builder.select(builder.icmp_signed("<", row, last_row), row, last_row)
            rows.append(builder.gep(a, [builder.mul(row, row_stride)]))
        totals = [cgutils.alloca_once_value(builder, vector([0.0] * _WIDTH)) for _ in rows]
        with cgutils.for_range(builder, stop, start=start) as loop:
            entries = builder.load(builder.gep(strip, [loop.index]), align=8)
            offset = builder.mul(loop.index, term_stride)
            for row, total in zip(rows, totals, strict=True):
                number = spread(builder, builder.load(builder.gep(row, [offset])), vector)
                term = builder.fmul(number, entries, flags=["contract"])
                builder.store(builder.fadd(builder.load(total), term, flags=["contract"]), total)
        for i, total in enumerate(totals):
            builder.store(builder.load(total), builder.gep(tile, [top.type(i)]), align=8)

    return types.void(a, strip, tile, *[types.intp] * 6), generate


def spread(builder: Any, number: Any, vector: Any) -> Any:
    """Emit a vector of that type with the number in every lane."""
    single = builder.insert_element(vector(ir.Undefined), number, ir.IntType(32)(0))
    lanes = ir.VectorType(ir.IntType(32), vector.count)
    return builder.shuffle_vector(single, vector(ir.Undefined), lanes([0] * vector.count))
