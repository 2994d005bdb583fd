"""The factored KKT matrix of a chain: condense each stage, then reduce the block-tridiagonal rest."""

import math

import numpy as np

from kkt.compiled import Floats, Indices, kernel
from kkt.evaluation.derivatives import Pattern
from kkt.linear.condensation import Condensation
from kkt.linear.cyclic_reduction import (
    ENTRY,
    EXIT_MULTIPLIER,
    A,
    B,
    C,
    G,
    J,
    Reduction,
    reduce,
    sweep_down,
    sweep_up,
)
from kkt.linear.dense import copy_into
from kkt.linear.free_variables import FreeVariables
from kkt.problem import Layout, Stage


class NewtonSystem:
    """Span 0 of the reduction is the chain's entry, and span k + 1 is stage k with the link
    that follows it.
    """

    def __init__(self, stage: Stage, pattern: Pattern) -> None:
        self._stage, self._layout = stage, stage.layout
        self._condensation = Condensation(stage, pattern)
        self._free: FreeVariables | None = None
        self._allocate(1)

    def condense(self, values: Floats, scale: Floats) -> None:
        if len(values) != len(self._gradients):
            self._allocate(len(values))
        self._hessians, self.sensitivities = self._condensation.factor(values, scale)

    def reduce(self, slack_variances: Floats, first: int, entry_covariance: Floats) -> float:
        """Factor the condensed stages from `first` on.

        Return how many more negative eigenvalues than equations the matrix has, or NaN if it is singular.
        """
        spans, links = self._reduction.spans, (slack_variances, first, entry_covariance)
        if not self._stage.free:
            _fill_spans(*links, self.sensitivities, self._hessians, spans)
            return self._reduce()
        try:
            self._free = free = FreeVariables(self._hessians, self.sensitivities, self._stage.linking)
        except np.linalg.LinAlgError:
            return math.nan
        _fill_spans(*links, free.transitions, free.hessians, spans)
        spans[first + 1 : len(slack_variances) + 1, C] += free.covariances[first:]
        return free.negative_eigenvalues + self._reduce()

    def solve(self, residuals: Floats, step: Floats) -> None:
        """Fill in the Newton step of the variables and of the equations' and links' multipliers."""
        self._condensation.condense(residuals, self._gradients, self._exits)
        if self._free:
            self._free.condense(self._gradients, self._exits)
        _fill_vectors(self._layout, residuals, self._gradients, self._exits, self._vectors)
        self._sweep(self._vectors)
        _read_vectors(self._layout, self._vectors, self._exit_multipliers, step)
        if self._free:
            self._free.expand(self._gradients, self._exit_multipliers, step)
        self._condensation.expand(residuals, self._exit_multipliers, step)

    def exit_covariance(self) -> Floats:
        return self._reduction.spans[-1, C].copy()

    def covariances(self, stages: Indices, gradients: Floats) -> Floats:
        """Row i is the covariance of `gradients[i] . x[stages[i]]` with the exit, then with each of these."""
        vectors = self._reduction.vectors(len(stages))
        vectors[stages + 1, G, np.arange(len(stages))] = -gradients
        self._sweep(vectors)
        return np.hstack([vectors[-1, B], np.matvec(vectors[stages + 1, ENTRY], gradients).T])

    def _reduce(self) -> float:
        excess = reduce(self._reduction)
        if math.isnan(excess):
            self._condensation.check_derivatives()
        return excess

    def _sweep(self, vectors: Floats) -> None:
        sweep_up(self._reduction, vectors)
        sweep_down(self._reduction, vectors)

    def _allocate(self, stages: int) -> None:
        self._reduction = Reduction.allocate(stages + 1, self._stage.linking)
        self._vectors = self._reduction.vectors(1)
        self._gradients = np.empty((stages, self._layout.interior))
        self._exits, self._exit_multipliers = np.empty((2, stages, self._stage.linking))


@kernel
def _fill_spans(
    slack_variances: Floats,
    first: int,
    entry_covariance: Floats,
    sensitivities: Floats,
    hessians: Floats,
    spans: Floats,
) -> None:
    size = len(entry_covariance)
    spans[: first + 1].fill(0.0)
    copy_into(entry_covariance, spans[first, C])
    for k in range(first, len(hessians)):
        copy_into(sensitivities[k, :size], spans[k + 1, A])
        copy_into(hessians[k], spans[k + 1, J])
        spans[k + 1, C].fill(0.0)
        for i in range(size if k + 1 < len(hessians) else 0):
            spans[k + 1, C, i, i] = slack_variances[k, i]


@kernel
def _fill_vectors(
    layout: Layout, residuals: Floats, gradients: Floats, exits: Floats, vectors: Floats
) -> None:
    for k in range(len(residuals)):
        for i in range(layout.free):
            vectors[k, B, 0, i] = (exits[k - 1, i] if k else 0.0) - residuals[k, layout.links + i]
            vectors[k + 1, B, 0, i] = exits[k, i]
            vectors[k + 1, G, 0, i] = gradients[k, i]


@kernel
def _read_vectors(layout: Layout, vectors: Floats, exit_multipliers: Floats, step: Floats) -> None:
    for k in range(len(step)):
        for i in range(layout.free):
            step[k, i] = vectors[k + 1, ENTRY, 0, i]
            step[k, layout.links + i] = vectors[k, EXIT_MULTIPLIER, 0, i]
            exit_multipliers[k, i] = vectors[k + 1, EXIT_MULTIPLIER, 0, i]
