"""Reduce a chain of condensed stages by joining its spans, and count its inertia.

A *span* is any run of stages. With x its entering step, m the multiplier step at its far end, l the one at
its near end and y its leaving step,

    J x + l - A' m + g = 0          y = A x + C m + b.

Two neighbouring spans meet in one (x, l). Eliminating it takes the pivot block

    | J_right     I    |        whose inverse is     | M C     M   |     with M = inv(I + C J),
    |    I     -C_left |                             |  M'   -J M  |

which is regular for semidefinite J and C, and leaves one longer span.

The spans may be joined in any order, and a pool's ranks join theirs in pairs, by cyclic reduction. One
process joins from the chain's end, which is Riccati's recursion. The left span is then always a single stage,
whose C is one disturbance. Two long spans of an unstable plant would meet with C and J both large, and I + C
J would lose its I.
"""

from typing import NamedTuple

import numpy as np

from kkt.kernels.arrays import Blocks, Floats, IntegerTable
from kkt.kernels.compiled import kernel
from kkt.kernels.dense import (
    cholesky,
    copy_into,
    count_negative_eigenvalues,
    invert,
    multiply,
    multiply_by_transpose,
    symmetrise,
    transpose_multiply,
)

A, J, C = range(3)  # the blocks of a span
M, MC, JM = range(3)  # the blocks of a pivot's inverse
G, B, ENTRY, EXIT_MULTIPLIER = range(4)  # the vectors of a span


class Reduction(NamedTuple):
    """The given spans come first, then one for each join; the last is the whole chain."""

    pairs: IntegerTable
    spans: Blocks  # [span, A J C, n, n]
    pivots: Blocks  # [pair, M MC JM, n, n]


@kernel
def allocate_reduction(count: int, size: int) -> Reduction:
    """Join j takes the stage before those joined so far, and the span that the last join made."""
    pairs = np.empty((count - 1, 2), np.intp)
    for join in range(count - 1):
        pairs[join, 0] = count - 2 - join
        pairs[join, 1] = count - 1 + join
    return Reduction(pairs, np.zeros((2 * count - 1, 3, size, size)), np.zeros((count - 1, 3, size, size)))


@kernel
def allocate_vectors(reduction: Reduction, right_hand_sides: int) -> Floats:
    """Zeros for [span, G B ENTRY EXIT_MULTIPLIER, right-hand side, n]."""
    return np.zeros((len(reduction.spans), 4, right_hand_sides, reduction.spans.shape[-1]))


@kernel
def reduce(reduction: Reduction) -> float:
    """Factor. Return how many negative eigenvalues there are beyond one per link, or NaN if singular."""
    pairs = reduction.pairs
    spans = reduction.spans
    pivots = reduction.pivots
    work = np.empty(spans.shape[2:])
    excess = 0.0
    for pair in range(len(pairs)):
        left = spans[pairs[pair, 0]]
        right = spans[pairs[pair, 1]]
        joined = spans[len(pairs) + 1 + pair]
        pivot = pivots[pair]
        excess += _invert_pivot(right[J], left[C], pivot, work)
        copy_into(left[J], joined[J])
        if _is_zero(left[A]):  # as at the chain's entry
            joined[A].fill(0.0)
        else:
            multiply(1.0, right[A], pivot[M], 0.0, work)
            multiply(1.0, work, left[A], 0.0, joined[A])
            multiply(1.0, pivot[JM], left[A], 0.0, work)
            transpose_multiply(1.0, left[A], work, 1.0, joined[J])
            symmetrise(joined[J])
        copy_into(right[C], joined[C])
        multiply(1.0, right[A], pivot[MC], 0.0, work)
        multiply_by_transpose(1.0, work, right[A], 1.0, joined[C])
        symmetrise(joined[C])
    return excess


@kernel
def _invert_pivot(hessian: Floats, covariance: Floats, pivot: Floats, work: Floats) -> float:
    size = len(hessian)
    if _is_zero(hessian):  # as where the cost to go has been carried across the link
        pivot.fill(0.0)
        for i in range(size):
            pivot[M, i, i] = 1.0
        copy_into(covariance, pivot[MC])
        return 0.0
    # Invert the transpose, with columns in units of standard deviations so that the pivots are well chosen.
    multiply(1.0, hessian, covariance, 0.0, work)
    units = np.empty(size)
    for i in range(size):
        work[i, i] += 1.0
        units[i] = 1 / np.sqrt(max(abs(covariance[i, i]), 1e-60))
    for i in range(size):
        for j in range(size):
            work[i, j] *= units[j]
    if not invert(work):
        return np.nan
    total = 0.0
    for i in range(size):
        for j in range(size):
            pivot[M, j, i] = work[i, j] * units[i]
            total += work[i, j]
    if not np.isfinite(total):
        return np.nan
    multiply(1.0, pivot[M], covariance, 0.0, pivot[MC])
    multiply(1.0, hessian, pivot[M], 0.0, pivot[JM])

    # The excess is the number of negative eigenvalues of M C less that of C: nearly always, none of either.
    if _is_semidefinite(pivot[MC], work) and _is_semidefinite(covariance, work):
        return 0.0
    block = np.zeros((2 * size, 2 * size))
    for i in range(size):
        block[i, size + i] = block[size + i, i] = 1.0
        for j in range(size):
            block[i, j] = hessian[i, j]
            block[size + i, size + j] = -covariance[i, j]
    return count_negative_eigenvalues(block) - size


@kernel
def _is_zero(matrix: Floats) -> bool:
    for entry in matrix.flat:  # noqa: SIM110 (Numba has no generator expressions)
        if entry != 0:
            return False
    return True


@kernel
def _is_semidefinite(matrix: Floats, work: Floats) -> bool:
    copy_into(matrix, work)
    for i in range(len(work)):
        work[i, i] = work[i, i] * (1 + 1e-10) + 1e-200
    return cholesky(work)


@kernel
def sweep_up(reduction: Reduction, vectors: Floats) -> None:
    """From G and B of the given spans, find those of the longer ones."""
    pairs = reduction.pairs
    spans = reduction.spans
    pivots = reduction.pivots
    for pair in range(len(pairs)):
        first = pairs[pair, 0]
        second = pairs[pair, 1]
        left = vectors[first]
        right = vectors[second]
        joined = vectors[len(pairs) + 1 + pair]
        # Where they meet, with no step entering and no multiplier at the exit; `sweep_down` adds the rest.
        multiply_by_transpose(1.0, left[B], pivots[pair, M], 0.0, right[ENTRY])
        multiply_by_transpose(-1.0, right[G], pivots[pair, MC], 1.0, right[ENTRY])
        multiply(-1.0, right[G], pivots[pair, M], 0.0, left[EXIT_MULTIPLIER])
        multiply_by_transpose(-1.0, left[B], pivots[pair, JM], 1.0, left[EXIT_MULTIPLIER])
        copy_into(left[G], joined[G])
        multiply(-1.0, left[EXIT_MULTIPLIER], spans[first, A], 1.0, joined[G])
        copy_into(right[B], joined[B])
        multiply_by_transpose(1.0, right[ENTRY], spans[second, A], 1.0, joined[B])


@kernel
def sweep_down(reduction: Reduction, vectors: Floats) -> None:
    """From ENTRY and EXIT_MULTIPLIER of the whole chain, find those of the given spans."""
    pairs = reduction.pairs
    spans = reduction.spans
    pivots = reduction.pivots
    entering = np.empty(vectors.shape[2:])
    leaving = np.empty(vectors.shape[2:])
    for pair in range(len(pairs) - 1, -1, -1):
        first = pairs[pair, 0]
        second = pairs[pair, 1]
        left = vectors[first]
        right = vectors[second]
        joined = vectors[len(pairs) + 1 + pair]
        copy_into(joined[ENTRY], left[ENTRY])
        copy_into(joined[EXIT_MULTIPLIER], right[EXIT_MULTIPLIER])
        multiply_by_transpose(1.0, joined[ENTRY], spans[first, A], 0.0, entering)
        multiply(1.0, joined[EXIT_MULTIPLIER], spans[second, A], 0.0, leaving)
        multiply_by_transpose(1.0, entering, pivots[pair, M], 1.0, right[ENTRY])
        multiply_by_transpose(1.0, leaving, pivots[pair, MC], 1.0, right[ENTRY])
        multiply(1.0, leaving, pivots[pair, M], 1.0, left[EXIT_MULTIPLIER])
        multiply_by_transpose(-1.0, entering, pivots[pair, JM], 1.0, left[EXIT_MULTIPLIER])
