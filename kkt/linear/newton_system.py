"""The factored KKT matrix of a chain: condense each stage, then reduce the block-tridiagonal rest."""

import numpy as np

from kkt.derivatives import Pattern
from kkt.faults import Fault
from kkt.kernels.arrays import Blocks, Floats, Integers, Matrices, Matrix
from kkt.kernels.compiled import kernel
from kkt.kernels.dense import copy_into
from kkt.kernels.entries import long_entry
from kkt.kernels.structs import MutableStruct
from kkt.linear.condensation import Condensation, Condensed
from kkt.linear.free_variables import FreeVariables, allocate_free_variables
from kkt.linear.spans import (
    ENTRY,
    EXIT_MULTIPLIER,
    A,
    B,
    C,
    G,
    J,
    Reduction,
    allocate_reduction,
    allocate_vectors,
    complete_vectors,
    complete_whole,
    reduce,
    sweep,
)
from kkt.links import add_link_covariance, is_restarted
from kkt.peers import Peers
from kkt.problem import Layout, Problem
from kkt.reuse import Unchanged, move_unchanged


class NewtonSystem(MutableStruct):
    """Span 0 of the reduction is the chain's entry, and span k + 1 is stage k with the link after it."""

    layout: Layout
    condensation: Condensation
    peers: Peers | None
    problem: Problem
    condensed: Condensed
    last_condensed: Matrices  # sensitivities, which may be an earlier solve's
    free: FreeVariables | None
    reduction: Reduction
    vectors: Blocks
    gradients: Matrix
    exits: Matrix
    exit_multipliers: Matrix

    def __init__(self, layout: Layout, pattern: Pattern, peers: Peers | None = None) -> None:
        self.layout = layout
        self.condensation = Condensation(layout, pattern)
        self.peers = peers

    @kernel
    def begin(self, problem: Problem) -> None:
        """The sensitivities are new, since the last solution keeps its own."""
        layout = self.layout
        stages = len(problem.data)
        hessians = self.condensed.hessians
        if stages != len(hessians):
            self._allocate(stages)
            hessians = np.empty((stages, layout.interior, layout.interior))
        self.problem = problem
        self.condensed = Condensed(
            hessians,
            np.empty((stages, len(layout.reported), layout.interior)),
            np.empty((layout.duals, layout.interior)),
        )

    @kernel
    def condense(self, values: Floats, scale: Floats, unchanged: Unchanged) -> Fault:
        sensitivities = self.condensed.sensitivities
        if unchanged.stages:
            hessians = self.condensed.hessians.reshape(len(values), -1)
            move_unchanged(unchanged, hessians, hessians)
            earlier = self.last_condensed.reshape(len(values), -1)
            move_unchanged(unchanged, earlier, sensitivities.reshape(len(values), -1))
        self.last_condensed = sensitivities
        fault = self.condensation.factor(values, scale, unchanged, self.condensed)
        for k in range(len(self.problem.link_restarts)):
            for i in range(self.layout.free):
                if is_restarted(self.problem, k, i):
                    sensitivities[k, i].fill(0.0)
        return fault

    @kernel
    def reduce(self, first: int, entry_covariance: Floats, diagonal: Floats) -> float:
        """Factor the condensed stages from `first` on, which that covariance enters.

        Each row of `diagonal` starts with what to add to that stage's condensed Hessian.
        Return how many more negative eigenvalues than equations the matrix has, or NaN if it is singular.
        A negative `first` lies on an earlier rank, whose exit enters here with the link's covariance.
        """
        spans = self.reduction.spans
        own_first = min(max(first, 0), len(self.gradients))
        self._fill_spans(own_first, entry_covariance, diagonal)
        for i in range(self.layout.free if first < 0 else 0):
            spans[0, A, i, i] = 1.0
        excess = 0.0
        free = self.free
        if free is not None:
            excess += free.eliminate(self.condensed, diagonal, self.problem.link_variances, own_first, spans)
        excess += reduce(self.reduction)
        peers = self.peers
        if peers is None:
            return excess
        complete_whole(self.reduction)
        peers.excess = excess
        peers.join_spans()
        return peers.excess

    @kernel
    def solve(self, residuals: Floats, step: Floats) -> None:
        """Fill in the Newton step of the variables and of the equations' and links' multipliers."""
        values = self.condensation.values
        sensitivities = self.condensed.sensitivities
        free = self.free
        self.condensation.condense(values, residuals, self.gradients, self.exits)
        self._drop_restarted(self.exits)
        self._fill_vectors(residuals)
        if free is not None:
            free.condense(sensitivities, self.gradients, self.vectors)
        self._sweep(self.vectors)
        if free is not None:
            free.expand(sensitivities, self.vectors, step)
        self._read_vectors(step)
        self._drop_restarted(self.exit_multipliers)
        self.condensation.expand(values, residuals, self.exit_multipliers, step)

    @kernel
    def exit_covariance(self) -> Floats:
        if self.peers is None:  # A rank has done this already, to join its span to the others.
            complete_whole(self.reduction)
        return self.reduction.spans[-1, C].copy()

    @long_entry
    def covariances(self, stages: Integers, gradients: Matrix) -> Floats:
        """Row i is the covariance of `gradients[i] . x[stages[i]]` with the exit, then with each of these.

        Stages outside the chain are another rank's, and their columns are left as zeros.
        """
        linking = self.layout.free
        vectors = allocate_vectors(self.reduction, len(stages))
        found = np.zeros((len(stages), linking + len(stages)))
        for j, stage in enumerate(stages):
            for at in range(linking if 0 <= stage < len(self.gradients) else 0):
                vectors[stage + 1, G, j, at] = -gradients[j, at]
        self._sweep(vectors)
        if self.peers is None:
            complete_vectors(self.reduction, vectors)
        copy_into(vectors[-1, B], found)
        for j, stage in enumerate(stages):
            for i in range(len(stages) if 0 <= stage < len(self.gradients) else 0):
                total = 0.0
                for at in range(linking):
                    total += vectors[stage + 1, ENTRY, i, at] * gradients[j, at]
                found[i, linking + j] = total
        return found

    @kernel
    def _sweep(self, vectors: Floats) -> None:
        """A rank's first sweep gives its whole span's vectors, from which the ranks find their ends."""
        peers = self.peers
        if peers is not None:
            vectors[-1].fill(0.0)
            sweep(self.reduction, vectors)
            complete_vectors(self.reduction, vectors)
            peers.vectors = vectors
            peers.sweep_spans()
        sweep(self.reduction, vectors)

    @kernel
    def _allocate(self, stages: int) -> None:
        linking = self.layout.free
        self.reduction = allocate_reduction(stages + 1, linking)
        self.vectors = allocate_vectors(self.reduction, 1)
        if self.layout.interior > linking:
            self.free = allocate_free_variables(stages, self.layout.interior - linking, linking)
        self.gradients = np.empty((stages, self.layout.interior))
        self.exits = np.empty((stages, linking))
        self.exit_multipliers = np.empty((stages, linking))

    @kernel
    def _drop_restarted(self, crossing: Floats) -> None:
        """Of what crosses each stage's link."""
        for k in range(len(self.problem.link_restarts)):
            for i in range(crossing.shape[1]):
                if is_restarted(self.problem, k, i):
                    crossing[k, i] = 0.0

    @kernel
    def _fill_spans(self, first: int, entry_covariance: Floats, diagonal: Floats) -> None:
        spans = self.reduction.spans
        hessians = self.condensed.hessians
        sensitivities = self.condensed.sensitivities
        size = len(entry_covariance)
        for k in range(first + 1):
            for block in range(spans.shape[1]):
                spans[k, block].fill(0.0)
        copy_into(entry_covariance, spans[first, C])
        for k in range(first, len(hessians)):
            for i in range(size):
                for j in range(size):
                    spans[k + 1, A, i, j] = sensitivities[k, i, j]
                    spans[k + 1, J, i, j] = hessians[k, i, j]
                    spans[k + 1, C, i, j] = 0.0
                spans[k + 1, J, i, i] += diagonal[k, i]
            if k + 1 < len(hessians):
                add_link_covariance(self.problem, k, spans[k + 1, C])

    @kernel
    def _fill_vectors(self, residuals: Floats) -> None:
        links = self.layout.link_duals
        vectors = self.vectors
        exits = self.exits
        gradients = self.gradients
        for k in range(len(residuals)):
            for i in range(vectors.shape[3]):
                vectors[k, B, 0, i] = (exits[k - 1, i] if k else 0.0) - residuals[k, links + i]
                vectors[k + 1, B, 0, i] = exits[k, i]
                vectors[k + 1, G, 0, i] = gradients[k, i]

    @kernel
    def _read_vectors(self, step: Floats) -> None:
        links = self.layout.link_duals
        vectors = self.vectors
        exit_multipliers = self.exit_multipliers
        for k in range(len(step)):
            for i in range(vectors.shape[3]):
                step[k, i] = vectors[k + 1, ENTRY, 0, i]
                step[k, links + i] = vectors[k, EXIT_MULTIPLIER, 0, i]
                exit_multipliers[k, i] = vectors[k + 1, EXIT_MULTIPLIER, 0, i]
