"""Sparse LU of a stage's equations in its interior variables, with pivots chosen once and reused."""

from typing import Annotated, NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import maximum_bipartite_matching
from scipy.sparse.linalg import splu

from kkt.derivatives import Pattern
from kkt.faults import (
    FIXES_NOTHING,
    FIXES_NOTHING_OF_ITS_OWN,
    SINGULAR_EQUATIONS,
    UNDEFINED_DERIVATIVE,
    Fault,
)
from kkt.kernels.arrays import Floats, Indices, Places
from kkt.kernels.compiled import kernel

_MOST_GROWTH = 1e7  # of a scaled entry of U over its pivot; Newton's iteration makes good the lost digits


class Pivots(NamedTuple):
    """A pivot order and the pattern of L + U under it, by rows. Columns are a stage's variable numbers."""

    equations: Places
    variables: Places
    starts: Places
    diagonals: Places
    columns: Places
    pivot_of: Places  # the inverse of `variables`
    sources: Annotated[Indices, np.int32, 1]  # each entry's place among the Jacobian's values, or -1 for fill


def choose_pivots(pattern: Pattern, values: Floats, first: int, scale: Floats) -> Pivots | Fault:
    """Let SuperLU order one stage's matrix. Its interior variables start at `first`."""
    size = len(scale) - first
    places = np.flatnonzero(pattern.variables >= first)
    rows = pattern.equations[places].astype(int)
    columns = pattern.variables[places].astype(int) - first
    entries = values[places] * scale[first:][columns]
    largest = np.zeros(size)
    np.maximum.at(largest, rows, np.abs(entries))
    if not largest.all():
        return Fault(FIXES_NOTHING, int(np.argmin(largest)))
    if np.isinf(largest).any():
        return Fault(UNDEFINED_DERIVATIVE, int(np.argmax(largest)))
    # Transposed, so that SuperLU's row exchanges bound the growth along our rows.
    transposed = scipy.sparse.csc_array((entries / largest[rows], (columns, rows)), shape=(size, size))
    try:
        orderings = [splu(transposed, order, diag_pivot_thresh=1e-3) for order in ("MMD_AT_PLUS_A", "COLAMD")]
    except RuntimeError:
        transposed.eliminate_zeros()
        unmatched = np.flatnonzero(maximum_bipartite_matching(transposed.tocsr(), perm_type="row") < 0)
        if unmatched.size:
            return Fault(FIXES_NOTHING_OF_ITS_OWN, int(unmatched[0]))
        return Fault(SINGULAR_EQUATIONS, -1)
    best = min(orderings, key=lambda factor: factor.L.nnz + factor.U.nnz)
    permuted = scipy.sparse.csr_array((places + 1, (best.perm_c[rows], best.perm_r[columns])), (size, size))
    return _with_fill(permuted, np.argsort(best.perm_c), np.argsort(best.perm_r) + first)


def _with_fill(permuted: scipy.sparse.csr_array, equations: Indices, variables: Indices) -> Pivots:
    size = len(equations)
    uppers: list[list[int]] = []
    starts = [0]
    diagonals = []
    columns = []
    sources = []
    for i in range(size):
        span = slice(*permuted.indptr[i : i + 2])
        source = dict(zip(permuted.indices[span].tolist(), permuted.data[span].tolist(), strict=True))
        pending = {i, *source}
        lower = []
        while (column := min(pending)) < i:
            pending.remove(column)
            pending.update(uppers[column])
            lower.append(column)
        uppers.append(sorted(pending)[1:])
        row = [*lower, i, *uppers[i]]
        diagonals.append(starts[-1] + len(lower))
        starts.append(starts[-1] + len(row))
        columns += row
        sources += [source.get(column, 0) - 1 for column in row]
    pivot_of = np.zeros(variables.max() + 1, int)
    pivot_of[variables] = np.arange(size)
    tables = (equations, variables, starts, diagonals, variables[columns], pivot_of)
    return Pivots(*(np.array(table, np.uint32) for table in tables), np.array(sources, np.int32))  # type: ignore[call-arg]


@kernel
def factor(pivots: Pivots, values: Floats, scale: Floats, row: Floats, lu: Floats) -> bool:
    """Fill `lu`, with the reciprocals of the pivots on its diagonal. False if a pivot is not sound.

    `row` is room for one.
    """
    variables = pivots.variables
    starts = pivots.starts
    diagonals = pivots.diagonals
    columns = pivots.columns
    sources = pivots.sources
    one = np.uint32(1)
    for i in range(len(variables)):
        for at in range(starts[i], starts[i + 1]):
            row[columns[at]] = values[sources[at]] if sources[at] >= 0 else 0.0
        for at in range(starts[i], diagonals[i]):
            k = pivots.pivot_of[columns[at]]
            lu[at] = multiplier = row[columns[at]] * lu[diagonals[k]]
            for above in range(diagonals[k] + one, starts[k + one]):
                row[columns[above]] -= multiplier * lu[above]
        rest = 0.0
        for at in range(diagonals[i] + one, starts[i + 1]):
            lu[at] = row[columns[at]]
            rest += abs(lu[at]) * scale[columns[at]]
        pivot = row[variables[i]]
        if not rest < _MOST_GROWTH * abs(pivot) * scale[variables[i]]:
            return False
        lu[diagonals[i]] = 1 / pivot
    return True


@kernel
def solve(pivots: Pivots, lu: Floats, residuals: Floats, step: Floats) -> None:
    """Set the interior of `step` to -inv(G) residuals."""
    variables = pivots.variables
    starts = pivots.starts
    diagonals = pivots.diagonals
    columns = pivots.columns
    for i in range(len(variables)):
        total = -residuals[pivots.equations[i]]
        for at in range(starts[i], diagonals[i]):
            total -= lu[at] * step[columns[at]]
        step[variables[i]] = total
    for i in range(len(variables) - 1, -1, -1):
        total = step[variables[i]]
        for at in range(diagonals[i] + np.uint32(1), starts[i + 1]):
            total -= lu[at] * step[columns[at]]
        step[variables[i]] = total * lu[diagonals[i]]


@kernel
def solve_transposed(pivots: Pivots, lu: Floats, gradient: Floats, multipliers: Floats) -> None:
    """Set `multipliers` to -inv(G') times the interior of `gradient`, which is overwritten."""
    variables = pivots.variables
    starts = pivots.starts
    diagonals = pivots.diagonals
    columns = pivots.columns
    for i in range(len(variables)):
        gradient[variables[i]] = value = gradient[variables[i]] * lu[diagonals[i]]
        for at in range(diagonals[i] + np.uint32(1), starts[i + 1]):
            gradient[columns[at]] -= lu[at] * value
    for i in range(len(variables) - 1, -1, -1):
        value = gradient[variables[i]]
        multipliers[pivots.equations[i]] = -value
        for at in range(starts[i], diagonals[i]):
            gradient[columns[at]] -= lu[at] * value
