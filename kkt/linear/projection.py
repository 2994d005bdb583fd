"""A stage's S = d variables / du and its condensed Hessian S'HS, as one list of operations on rows.

With G = L U the equations' Jacobian in the interior, G_u the rest of it, and H = T + T':

    S = [I; -inv(G) G_u]        S'T S = (T S)_u - G_u' inv(G') (T S)_interior.

Both triangular solves and both products only subtract multiples of rows from a row. Done on a strip of the
columns at a time, that stays in the registers, and takes a fifth of the time of a dense product.
"""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from kkt.derivatives import Pattern
from kkt.kernels.arrays import Floats, Indices, PlaceTable
from kkt.kernels.compiled import kernel
from kkt.kernels.dense import symmetrise
from kkt.kernels.products import spread
from kkt.linear.sparse_lu import Pivots

_WIDE_STRIP = 32
_NARROW_STRIP = 8
_NEGLIGIBLE = 1e-100  # far along a long plant, entries would otherwise decay into slow subnormal numbers


class Recipe(NamedTuple):
    """A step is  row[target] = c[factor] (row[first] - sum c[coefficient] row[source]),  over its terms.

    c is a stage's values, its LU factors, and 1. The rows are those of S, those of -T S, and one of zeros.
    """

    steps: PlaceTable  # target, first, factor, the end of its terms
    terms: PlaceTable  # coefficient, source


def write_recipe(pattern: Pattern, pivots: Pivots, size: int) -> Recipe:
    """`size` is the number of linking and free variables."""
    equations = pattern.equations.astype(int)
    variables = pattern.variables.astype(int)
    hessian_rows = pattern.hessian_rows.astype(int)
    hessian_columns = pattern.hessian_columns.astype(int)
    order = pivots.variables.astype(int)
    columns = pivots.columns.astype(int)
    diagonals = pivots.diagonals.astype(int)
    count = len(order)
    total = size + len(order)
    lu = len(equations) + len(hessian_rows)
    one = lu + len(columns)
    zeros = 2 * total
    each = np.arange(len(order))
    at = np.arange(len(columns))
    row_of = np.repeat(each, np.diff(pivots.starts))
    column_of = pivots.pivot_of[columns].astype(int)
    lower = at < diagonals[row_of]
    upper = at > diagonals[row_of]
    coupled = np.flatnonzero(variables < size)
    pivot_of_equation = np.argsort(pivots.equations)[equations[coupled]]
    product = total + np.arange(total)
    backwards = order[::-1]

    # Each phase is (targets, firsts, factors), and groups of terms (step, coefficient, source).
    phases: list[Any] = [
        (
            (order, zeros, one),
            (pivot_of_equation, coupled, variables[coupled]),
            (row_of[lower], lu + at[lower], columns[lower]),
        ),
        (
            (backwards, backwards, lu + diagonals[::-1]),
            (count - 1 - row_of[upper], lu + at[upper], columns[upper]),
        ),
        ((product, zeros, one), (hessian_rows, np.arange(len(equations), lu), hessian_columns)),
        (
            (product[order], product[order], lu + diagonals),
            (column_of[upper], lu + at[upper], product[order[row_of[upper]]]),
        ),
        (
            (product[backwards], product[backwards], one),
            (count - 1 - column_of[lower], lu + at[lower], product[order[row_of[lower]]]),
        ),
        (
            (product[:size], product[:size], one),
            (variables[coupled], coupled, product[order[pivot_of_equation]]),
        ),
    ]
    steps = np.zeros((3, 0), int)
    terms = np.zeros((3, 0), int)
    for rows, *groups in phases:
        terms = np.hstack([terms, np.hstack(groups) + np.c_[[steps.shape[1], 0, 0]]])
        steps = np.hstack([steps, np.broadcast_arrays(*rows)])
    terms = terms[:, np.argsort(terms[0], kind="stable")]
    ends = terms[0].searchsorted(np.arange(steps.shape[1]), "right")
    return Recipe(
        *(np.ascontiguousarray(table.T, np.uint32) for table in (np.vstack([steps, ends]), terms[1:]))
    )


@kernel
def project(
    recipe: Recipe,
    stages: Indices,
    values: Floats,
    factors: Floats,
    reported: Indices,
    hessians: Floats,
    sensitivities: Floats,
    last: Floats,
) -> None:
    """Fill in these stages' S'HS and reported rows of S, and all of S for the chain's last stage."""
    steps = recipe.steps
    terms = recipe.terms
    total, size = last.shape
    strip = _NARROW_STRIP if size <= _NARROW_STRIP else _WIDE_STRIP
    memory = np.empty((2 * total + 2) * strip)
    table = memory[-np.intp(memory.ctypes.data) % 64 // 8 :][: (2 * total + 1) * strip].reshape(-1, strip)
    table[-1].fill(0.0)
    numbers = np.ones(values.shape[1] + factors.shape[1] + 1)
    for member, k in enumerate(stages):
        for at in range(values.shape[1]):
            numbers[at] = values[k, at]
        for at in range(factors.shape[1]):
            numbers[np.uintp(values.shape[1] + at)] = factors[member, at]
        for left in range(0, size, strip):
            width = min(strip, size - left)
            start = 0
            table[:size].fill(0.0)
            for j in range(width):
                table[left + j, j] = 1.0
            for step in range(len(steps)):
                target = steps[step, 0]
                first = steps[step, 1]
                factor = steps[step, 2]
                stop = steps[step, 3]
                if strip == _NARROW_STRIP:
                    _combine_narrow(table, numbers, terms, target, first, numbers[factor], start, stop)
                else:
                    _combine_wide(table, numbers, terms, target, first, numbers[factor], start, stop)
                start = stop
            for i in range(len(reported)):
                for j in range(width):
                    sensitivities[k, i, np.uintp(left + j)] = table[reported[i], j]
            for i in range(size):
                for j in range(width):
                    hessians[k, i, np.uintp(left + j)] = -2 * table[np.uintp(total + i), j]
            for i in range(total if k == len(values) - 1 else 0):
                for j in range(width):
                    last[i, np.uintp(left + j)] = table[i, j]
        symmetrise(hessians[k])


def _combination(width: int) -> Any:
    """One step of a recipe, with the running row held in vector registers."""

    @intrinsic
    def combine(
        typing: Any,
        table: Any,
        numbers: Any,
        terms: Any,
        target: Any,
        first: Any,
        factor: Any,
        start: Any,
        stop: Any,
    ) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
            rows, coefficients, pairs = (
                context.make_array(kind)(context, builder, array).data
                for kind, array in zip(signature.args[:3], arguments, strict=False)
            )
            target, first, factor, start, stop = arguments[3:]
            strip = ir.VectorType(ir.DoubleType(), width)
            index = ir.IntType(64)
            rows = builder.bitcast(rows, strip.as_pointer())
            total = cgutils.alloca_once_value(builder, builder.load(builder.gep(rows, [first]), align=8))
            with cgutils.for_range(builder, stop, start=start) as loop:
                pair = builder.gep(pairs, [builder.add(loop.index, loop.index)])
                coefficient, source = (
                    builder.zext(builder.load(builder.gep(pair, [index(i)])), index) for i in (0, 1)
                )
                row = builder.load(builder.gep(rows, [source]), align=8)
                term = builder.fmul(
                    spread(builder, builder.load(builder.gep(coefficients, [coefficient])), strip),
                    row,
                    flags=["contract"],
                )
                builder.store(builder.fsub(builder.load(total), term, flags=["contract"]), total)
            result = builder.fmul(builder.load(total), spread(builder, factor, strip))
            tiny = builder.and_(
                builder.fcmp_ordered("<", result, strip([_NEGLIGIBLE] * width)),
                builder.fcmp_ordered(">", result, strip([-_NEGLIGIBLE] * width)),
            )
            builder.store(
                builder.select(tiny, strip([0.0] * width), result), builder.gep(rows, [target]), align=8
            )

        return types.void(
            table, numbers, terms, types.intp, types.intp, types.float64, types.intp, types.intp
        ), generate

    return combine


_combine_narrow = _combination(_NARROW_STRIP)
_combine_wide = _combination(_WIDE_STRIP)
