"""Backsolve, while the factor is held, for the variables that are on or near a bound."""

import functools

import numpy as np

from estimator.modelling.transcription import Transcription
from estimator.online.gains import Watched
from kkt import Solution, Solver
from kkt.compiled import Floats, Indices, kernel

_NEAR = 6.0  # standard deviations from a bound, within which the on-line step watches a variable
_MOST_WATCHED = 48


@functools.cache
def nothing_watched(states: int) -> Watched:
    none = np.empty(0)
    return Watched(none, none, none, none, np.empty((0, states)))


class BoundWatcher:
    def __init__(self, transcription: Transcription, solver: Solver) -> None:
        self._plant, self._layout, self._solver = transcription.plant, transcription.stage.layout, solver

    def watch(self, nodes: Indices, solution: Solution, variances: Floats) -> Watched:
        plant, layout = self._plant, self._layout
        found, distances = _near_bounds(
            solution.iterate, solution.sensitivities, nodes, variances, plant.lower, plant.upper
        )
        if not found:
            return nothing_watched(plant.nx)
        nearest = np.argsort(distances, axis=None, kind="stable")[: min(found, _MOST_WATCHED)]
        samples, variables = np.unravel_index(nearest, distances.shape)
        stages, is_state = nodes[samples], variables[:, None] < plant.nx
        gradients = np.where(
            is_state,
            variables[:, None] == np.arange(plant.nx),
            solution.sensitivities[stages, np.where(variables < plant.nx, 0, variables + plant.ny)],
        )
        forces = solution.iterate[stages, layout.forces : layout.slacks] * layout.bound_signs
        return Watched(
            solution.iterate[stages, variables],
            (forces * (variables[:, None] == layout.bound_variables)).sum(axis=1),
            plant.lower[variables],
            plant.upper[variables],
            self._solver.covariances(stages, gradients),
        )


@kernel
def _near_bounds(
    iterate: Floats, sensitivities: Floats, nodes: Indices, variances: Floats, lower: Floats, upper: Floats
) -> tuple[int, Floats]:
    """Each sample's distances from its bounds in (rough) standard deviations, and how many are near."""
    nx, found = variances.shape[1], 0
    distances = np.full((len(nodes), len(lower)), np.inf)
    for sample, k in enumerate(nodes):
        for i in range(len(lower)):
            distance = min(iterate[k, i] - lower[i], upper[i] - iterate[k, i])
            if distance == np.inf:
                continue
            variance = variances[sample, i] if i < nx else 0.0
            for j in range(0 if i < nx else nx):
                variance += sensitivities[k, i - len(lower), j] ** 2 * variances[sample, j]
            if variance > 1e-150 and distance < _NEAR * np.sqrt(variance):
                distances[sample, i] = distance / np.sqrt(variance)
                found += 1
    return found, distances
