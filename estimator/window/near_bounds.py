"""Backsolve, while the factor is held, for the window's variables that are on or near a bound."""

import numpy as np

from estimator.collocation.transcription import Transcription
from estimator.window.checked_solve import Candidate
from kkt import Layout, Solver
from kkt.kernels import Floats, Indices, Integers, Matrix, Struct, Vector, entry, kernel

_NEAR = 6.0  # standard deviations
_MOST = 48  # each costs a backsolve


class NearBounds(Struct):
    """Variables at the window's samples whose bounds the on-line step may make active or inactive."""

    values: Vector
    multipliers: Vector  # of their bounds: positive on a lower one, and negative on an upper
    lower: Vector
    upper: Vector
    covariances: Matrix  # with the predicted state, and then with each other


def no_near_bounds(states: int) -> NearBounds:
    none = np.empty(0)
    return NearBounds(none, none, none, none, np.empty((0, states)))


class BoundFinder(Struct):
    _layout: Layout
    _lower: Vector  # of x and z, as is the next
    _upper: Vector
    _ny: int

    def __init__(self, transcription: Transcription, solver: Solver) -> None:
        plant = transcription.plant
        self._layout = transcription.stage.layout
        self._lower = plant.lower
        self._upper = plant.upper
        self._ny = plant.ny
        self._solver = solver
        self._none = no_near_bounds(plant.nx)

    def near_bounds(self, found: Candidate, first: int) -> NearBounds:
        """From that sample on. The solver must hold the factor."""
        nearest = self._nearest(found, first)
        if nearest is None:
            return self._none
        stages, variables, gradients = nearest
        return self._gathered(found, stages, variables, self._solver.covariances(stages, gradients))

    @entry
    def _nearest(self, found: Candidate, first: int) -> tuple[Indices, Indices, Floats] | None:
        """Their stages, their variables, and their gradients in those stages' states."""
        nx = self._layout.free
        distances, count = self._distances(found, first)
        if not count:
            return None
        stages = np.empty(min(count, _MOST), np.intp)
        variables = np.empty(len(stages), np.intp)
        gradients = np.zeros((len(stages), nx))
        for rank in range(len(stages)):
            sample, variable = _take_least(distances)
            stages[rank] = stage = found.mesh.nodes[first + sample]
            variables[rank] = variable
            if variable < nx:
                gradients[rank, variable] = 1.0
                continue
            for j in range(nx):
                gradients[rank, j] = found.solution.sensitivities[stage, self._ny + variable, j]
        return stages, variables, gradients

    @kernel
    def _distances(self, found: Candidate, first: int) -> tuple[Floats, int]:
        """From a bound in (rough) sds, or infinity if not near. Also count the near ones."""
        nx = self._layout.free
        iterate = found.solution.iterate
        sensitivities = found.solution.sensitivities
        variances = found.covariances.variances[first:]
        distances = np.full((len(variances), len(self._lower)), np.inf)
        count = 0
        for sample, k in enumerate(found.mesh.nodes[first:]):
            for i in range(len(self._lower)):
                distance = min(iterate[k, i] - self._lower[i], self._upper[i] - iterate[k, i])
                if distance == np.inf:
                    continue
                variance = variances[sample, i] if i < nx else 0.0
                for j in range(0 if i < nx else nx):
                    variance += sensitivities[k, self._ny + i, j] ** 2 * variances[sample, j]
                if variance > 1e-150 and distance < _NEAR * np.sqrt(variance):
                    distances[sample, i] = distance / np.sqrt(variance)
                    count += 1
        return distances, count

    @entry
    def _gathered(
        self, found: Candidate, stages: Integers, variables: Integers, covariances: Matrix
    ) -> NearBounds:
        layout = self._layout
        count = len(stages)
        near = NearBounds(np.empty(count), np.zeros(count), np.empty(count), np.empty(count), covariances)
        for rank, variable in enumerate(variables):
            row = found.solution.iterate[stages[rank]]
            near.values[rank] = row[variable]
            near.lower[rank] = self._lower[variable]
            near.upper[rank] = self._upper[variable]
            for b, bounded in enumerate(layout.bound_variables):
                if bounded == variable:
                    near.multipliers[rank] += layout.bound_signs[b] * row[layout.bound_duals + b]
        return near


@kernel
def _take_least(table: Floats) -> tuple[int, int]:
    """Return its place, and leave infinity there."""
    row = column = 0
    least = np.inf
    for k in range(len(table)):
        for i in range(table.shape[1]):
            if table[k, i] < least:
                least = table[k, i]
                row = k
                column = i
    table[row, column] = np.inf
    return row, column
