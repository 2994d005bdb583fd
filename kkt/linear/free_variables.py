"""Remove each condensed stage's free variables f, leaving a span in the linking variables x alone.

A stage's own Hessian in f may be singular, so the cost to go, x'Px / 2, is first carried back across each
exact link: Riccati's recursion. With Q the stage's Hessian after that, and B = d exit / d f, the free step is

    inv(Q_ff) (B' m - g_f - Q_fx dx).

The multipliers of those links then lack P dx, which `expand` gives back.
"""

import numpy as np

from kkt.kernels.arrays import Floats, Matrices, Matrix
from kkt.kernels.compiled import kernel
from kkt.kernels.dense import (
    cholesky,
    copy_into,
    count_negative_eigenvalues,
    invert,
    multiply,
    symmetrise,
    transpose_multiply,
)
from kkt.kernels.structs import Struct
from kkt.linear.condensation import Condensed
from kkt.linear.riccati import add_cost_to_go
from kkt.linear.spans import ENTRY, EXIT_MULTIPLIER, A, B, C, G, J


class FreeVariables(Struct):
    """Each has a row for each stage."""

    inverses: Matrices  # inv(Q_ff)
    gains: Matrices  # -inv(Q_ff) Q_fx
    carried: Matrices  # the P that crosses the link after the stage, or 0
    gradients: Matrix  # g_f, of the last right-hand side

    @kernel
    def eliminate(
        self, condensed: Condensed, diagonal: Floats, link_variances: Floats, first: int, spans: Floats
    ) -> float:
        """Complete the spans of the stages from `first` on, of which stage k's is k + 1.

        Return how many negative eigenvalues the Q_ff have, or NaN if one is singular.
        """
        count, size, linking = self.gains.shape
        sensitivities = condensed.sensitivities
        whole = np.empty((linking + size, linking + size))
        product = np.empty((linking, linking + size))
        work = np.empty((size, size))
        coupling = np.empty((size, linking))
        effect = np.empty((size, linking))
        negative = 0.0
        for k in range(count - 1, first - 1, -1):
            span = spans[k + 1]
            copy_into(condensed.hessians[k], whole)
            for i in range(len(whole)):
                whole[i, i] += diagonal[k, i]
            self.carried[k].fill(0.0)
            if k + 1 < count and _is_exact(link_variances[k]):
                copy_into(spans[k + 2, J], self.carried[k])
                spans[k + 2, J].fill(0.0)
                add_cost_to_go(self.carried[k], sensitivities[k, :linking], product, whole)
            inverse = self.inverses[k]
            for i in range(size):
                for j in range(size):
                    inverse[i, j] = work[i, j] = whole[linking + i, linking + j]
                for j in range(linking):
                    coupling[i, j] = whole[linking + i, j]
                    effect[i, j] = sensitivities[k, j, linking + i]
            if not cholesky(work):
                copy_into(inverse, work)
                negative += count_negative_eigenvalues(work)
            if not invert(inverse):
                return np.nan
            multiply(-1.0, inverse, coupling, 0.0, self.gains[k])
            for i in range(linking):
                for j in range(linking):
                    span[J, i, j] = whole[i, j]
            transpose_multiply(1.0, coupling, self.gains[k], 1.0, span[J])
            symmetrise(span[J])
            transpose_multiply(1.0, effect, self.gains[k], 1.0, span[A])
            multiply(1.0, inverse, effect, 0.0, coupling)
            transpose_multiply(1.0, effect, coupling, 1.0, span[C])
            symmetrise(span[C])
        return negative

    @kernel
    def condense(self, sensitivities: Floats, gradients: Floats, vectors: Floats) -> None:
        """Complete the spans' vectors. `gradients` are the stages' own, in x and f."""
        count, size, linking = self.gains.shape
        gradient = np.empty(linking + size)
        for k in range(count):
            own = vectors[k + 1]
            for j in range(linking + size):
                gradient[j] = gradients[k, j]
            for row in range(linking):
                slope = 0.0
                for j in range(linking):
                    slope += self.carried[k, row, j] * own[B, 0, j]
                for j in range(linking + size):
                    gradient[j] += slope * sensitivities[k, row, j]
            for j in range(linking):
                own[G, 0, j] = gradient[j]
            for i in range(size):
                self.gradients[k, i] = gradient[linking + i]
                step = 0.0
                for j in range(size):
                    step -= self.inverses[k, i, j] * gradient[linking + j]
                for j in range(linking):
                    own[G, 0, j] += gradient[linking + i] * self.gains[k, i, j]
                    own[B, 0, j] += step * sensitivities[k, j, linking + i]

    @kernel
    def expand(self, sensitivities: Floats, vectors: Floats, step: Floats) -> None:
        """Fill in the free steps, and complete the swept vectors' multipliers."""
        count, size, linking = self.gains.shape
        pull = np.empty(size)
        for k in range(count):
            own = vectors[k + 1]
            for i in range(size):
                pull[i] = -self.gradients[k, i]
                for j in range(linking):
                    pull[i] += sensitivities[k, j, linking + i] * own[EXIT_MULTIPLIER, 0, j]
            for i in range(size):
                total = 0.0
                for j in range(linking):
                    total += self.gains[k, i, j] * own[ENTRY, 0, j]
                for j in range(size):
                    total += self.inverses[k, i, j] * pull[j]
                step[k, linking + i] = total
            for i in range(linking if k + 1 < count else 0):
                for j in range(linking):
                    own[EXIT_MULTIPLIER, 0, i] -= self.carried[k, i, j] * vectors[k + 2, ENTRY, 0, j]


@kernel
def allocate_free_variables(stages: int, free: int, linking: int) -> FreeVariables:
    inverses = np.zeros((stages, free, free))
    gains = np.zeros((stages, free, linking))
    carried = np.zeros((stages, linking, linking))
    return FreeVariables(inverses, gains, carried, np.zeros((stages, free)))


@kernel
def _is_exact(variances: Floats) -> bool:
    total = 0.0
    for variance in variances:
        total += variance
    return total == 0
