"""Leave a local minimum in which a state that the sensors have not yet seen rests on its bound.

At a concentration of zero, say, a second-order reaction has no slope, so no warm start would ever leave it.
"""

import numpy as np

from estimator.collocation.plant import Plant
from estimator.window.solved import SolvedWindow
from estimator.window.solver import WindowSolver
from kkt.kernels import Floats, Struct, Vector, entry

_UNSEEN = 0.1  # of a state's initial sd
_WORTHWHILE = 0.01  # of the objective, which is half a chi-square


class BoundEscape(Struct):
    _lower: Vector
    _upper: Vector
    _seen: Vector  # the variance up to which each state counts as seen

    def __init__(self, plant: Plant, solver: WindowSolver) -> None:
        self._solver = solver
        self._lower = plant.lower
        self._upper = plant.upper
        self._seen = np.maximum(
            _UNSEEN**2 * plant.initial_covariance.diagonal(), 100 * plant.process_variances
        )

    def better_of(self, solved: SolvedWindow) -> SolvedWindow:
        """That, and the solution from half a standard deviation inside."""
        inward = self._inward(solved) if solved.has_near_bounds else None
        if inward is None:
            return solved
        root = solved.covariances.newest_root
        first = solved.node_values(0).copy()
        first[: len(root)] += 0.5 * root.T @ (root @ inward)
        rival = self._solver.attempt_from(solved.window, solved.ahead, first)
        return (
            rival if rival and rival.solution.objective < solved.solution.objective - _WORTHWHILE else solved
        )

    @entry
    def _inward(self, solved: SolvedWindow) -> Floats | None:
        """1 / sd for each unseen state on a bound, signed to lead away from it. None if there is none."""
        state = solved.solution.iterate[solved.mesh.nodes[-1]]
        inward = np.zeros(len(self._seen))
        is_stuck = False
        for i, variance in enumerate(solved.covariances.variances[-1]):
            sd = np.sqrt(variance)
            side = int(state[i] - self._lower[i] < 1e-3 * sd) - int(self._upper[i] - state[i] < 1e-3 * sd)
            if side and variance > self._seen[i]:
                inward[i] = side / sd
                is_stuck = True
        return inward if is_stuck else None
