"""Reduce a chain of condensed stages by joining its spans, and count its inertia.

A *span* is any run of stages. With x its entering step, m the multiplier step at its far end, l the one at
its near end and y its leaving step,

    J x + l - A' m + g = 0          y = A x + C m + b.

Two neighbouring spans meet in one (x, l). Eliminating it (`pivots.py`) leaves one longer span.

The spans may be joined in any order, and a pool's ranks join theirs in pairs, by cyclic reduction. One
process joins from the chain's end, which is Riccati's recursion. The left span is then always a single stage,
whose C is one disturbance. Two long spans of an unstable plant would meet with C and J both large, and I + C
J would lose its I.
"""

from typing import NamedTuple

import numpy as np

from kkt.kernels.arrays import Blocks, Floats, Matrices, Matrix, Vector
from kkt.kernels.compiled import kernel
from kkt.kernels.dense import (
    add_symmetric_product,
    copy_into,
    is_zero,
    multiply,
    multiply_by_transpose,
    transpose_multiply,
)
from kkt.linear.pivots import invert_pivot

A, J, C = range(3)  # the blocks of a span
JM = J  # Once reduced, a span holds there the J M of the pivot at its far end.
G, B, ENTRY, EXIT_MULTIPLIER = range(4)  # the vectors of a span


class Reduction(NamedTuple):
    spans: Blocks  # [span, A J C, n, n]: the given ones, and then the whole chain
    inverses: Matrices  # M of the pivot after each given span but the last
    work: Matrix
    units: Vector


@kernel
def allocate_reduction(count: int, size: int) -> Reduction:
    spans = np.zeros((count + 1, 3, size, size))
    return Reduction(spans, np.empty((count - 1, size, size)), np.empty((size, size)), np.empty(size))


@kernel
def allocate_vectors(reduction: Reduction, right_hand_sides: int) -> Floats:
    """Zeros for [span, G B ENTRY EXIT_MULTIPLIER, right-hand side, n]."""
    return np.zeros((len(reduction.spans), 4, right_hand_sides, reduction.spans.shape[-1]))


@kernel
def reduce(reduction: Reduction) -> float:
    """Factor in place, and find the whole chain's J.

    Return how many negative eigenvalues there are beyond one per link, or NaN if the matrix is singular.
    """
    spans, inverses, work, units = reduction
    onward = spans[-1, J]  # of the spans that are joined so far
    copy_into(spans[-2, J], onward)
    excess = 0.0
    for k in range(len(inverses) - 1, -1, -1):
        span = spans[k]
        excess += invert_pivot(onward, span[C], inverses[k], work, units)
        for i in range(len(onward)):
            for j in range(len(onward)):
                span[JM, i, j], onward[i, j] = onward[i, j], span[J, i, j]
        if not is_zero(span[A]):  # It is at the chain's entry.
            multiply(1.0, span[JM], span[A], 0.0, work)
            add_symmetric_product(span[A], work, onward)
    return excess


@kernel
def complete_whole(reduction: Reduction) -> None:
    """Find the whole chain's A and C too. They cost as much as the factor, and no Newton step needs them."""
    spans, inverses, work, _ = reduction
    whole = spans[-1]
    size = len(work)
    # With F the A' of the spans joined so far, a join adds F' M C F to their C, and leaves A' M' F.
    flipped = whole[A]
    disturbed = np.empty((size, size))
    for i in range(size):
        for j in range(size):
            flipped[i, j] = spans[-2, A, j, i]
    copy_into(spans[-2, C], whole[C])
    for k in range(len(inverses) - 1, -1, -1):
        if is_zero(flipped):
            break
        transpose_multiply(1.0, inverses[k], flipped, 0.0, work)
        multiply(1.0, spans[k, C], flipped, 0.0, disturbed)
        add_symmetric_product(work, disturbed, whole[C])
        transpose_multiply(1.0, spans[k, A], work, 0.0, flipped)
    for i in range(size):
        for j in range(i):
            flipped[i, j], flipped[j, i] = flipped[j, i], flipped[i, j]


@kernel
def sweep(reduction: Reduction, vectors: Floats) -> None:
    """From the given spans' G and B, and the whole chain's ENTRY and EXIT_MULTIPLIER, find their own."""
    spans = reduction.spans
    inverses = reduction.inverses
    last = len(inverses)
    leaving = np.empty(vectors.shape[2:])

    # Backwards, ENTRY holds the g of the spans from there on, and EXIT_MULTIPLIER its part, -M' g.
    copy_into(vectors[-1, EXIT_MULTIPLIER], leaving)
    copy_into(leaving, vectors[last, EXIT_MULTIPLIER])
    for k in range(last, 0, -1):
        before = vectors[k - 1]
        copy_into(vectors[k, G], vectors[k, ENTRY])
        multiply(-1.0, leaving, spans[k, A], 1.0, vectors[k, ENTRY])
        multiply(-1.0, vectors[k, ENTRY], inverses[k - 1], 0.0, before[EXIT_MULTIPLIER])
        copy_into(before[EXIT_MULTIPLIER], leaving)
        multiply_by_transpose(-1.0, before[B], spans[k - 1, JM], 1.0, leaving)

    copy_into(vectors[-1, ENTRY], vectors[0, ENTRY])
    for k in range(last):
        copy_into(vectors[k, B], leaving)
        multiply_by_transpose(1.0, vectors[k, ENTRY], spans[k, A], 1.0, leaving)
        multiply_by_transpose(-1.0, leaving, spans[k, JM], 1.0, vectors[k, EXIT_MULTIPLIER])
        multiply_by_transpose(-1.0, vectors[k + 1, ENTRY], spans[k, C], 1.0, leaving)
        multiply_by_transpose(1.0, leaving, inverses[k], 0.0, vectors[k + 1, ENTRY])


@kernel
def complete_vectors(reduction: Reduction, vectors: Floats) -> None:
    """Find the whole chain's G and B, after a sweep with no step entering and no multiplier at the exit."""
    whole = vectors[-1]
    copy_into(vectors[0, G], whole[G])
    multiply(-1.0, vectors[0, EXIT_MULTIPLIER], reduction.spans[0, A], 1.0, whole[G])
    copy_into(vectors[-2, B], whole[B])
    multiply_by_transpose(1.0, vectors[-2, ENTRY], reduction.spans[-2, A], 1.0, whole[B])
