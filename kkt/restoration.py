"""What to do when the iteration stalls: satisfy the equations, whatever that costs, and go on from there.

A solution can also lie on a kink of min, max, abs or a table. No Newton step is ever small there, so such a
solve ends when the restored points stop improving.
"""

import math

from kkt.backend import Backend, Direction
from kkt.inertia import factor
from kkt.problem import SolveError

_MOST_STEPS = 30
_TOLERANCE, _KINK_TOLERANCE = 1e-6, 1e-3
_MOST_FRUITLESS = 2


class Restoration:
    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self._barrier = self._best = math.inf
        self._fruitless = 0

    def restore(self, barrier: float) -> bool:
        """Move to the best feasible point so far. True if further stalls have not bettered it."""
        if barrier != self._barrier:
            self._barrier, self._best = barrier, math.inf
        objective = self._satisfy_equations()
        gained = objective + _KINK_TOLERANCE * (1 + 1e-3 * abs(objective)) < self._best
        self._fruitless = 0 if gained else self._fruitless + 1
        if objective < self._best:
            self._best = objective
            self._backend.keep()
        elif math.isinf(self._best):
            raise SolveError("the equations cannot be satisfied within the bounds")
        else:
            self._backend.recall()
        return self._fruitless >= _MOST_FRUITLESS

    def _satisfy_equations(self) -> float:
        """Return the objective, or infinity on failure."""
        backend = self._backend
        for attempt in range(_MOST_STEPS):
            factor(backend)
            merit = backend.evaluate(self._barrier)
            step = backend.direction(self._barrier, restoring=True)
            tolerance = _TOLERANCE if 2 * attempt < _MOST_STEPS else _KINK_TOLERANCE
            if step.size <= tolerance and step.decrement <= _KINK_TOLERANCE:
                return merit.objective
            # If no fair share of the step helps, take it all: Newton often crosses a kink by a worse point.
            if not (self._advance(step, 4, merit.violation) or self._advance(step, 40, math.inf)):
                break
        return math.inf

    def _advance(self, step: Direction, cuts: int, violation: float) -> bool:
        for cut in range(cuts):
            self._backend.move(step.primal_limit / 2**cut, 0.0)
            trial = self._backend.evaluate_trial(self._barrier)
            if math.isfinite(trial.objective) and trial.violation < violation:
                self._backend.accept()
                return True
        return False
