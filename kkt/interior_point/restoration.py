"""What to do when the iteration stalls: satisfy the equations, whatever that costs, and descend from there.

A solution can also lie on a kink of min, max, abs or a table. No Newton step is ever small there, so such a
solve ends when no share of the step leads to a better point that satisfies the equations.
"""

import math

from kkt.backend import Backend
from kkt.faults import INFEASIBLE
from kkt.interior_point.inertia import factor
from kkt.kernels.compiled import kernel
from kkt.kernels.structs import MutableStruct
from kkt.measures import Direction, Merit, size_of

_MOST_STEPS = 30
_MOST_CUTS = 10
_ABSURD = 1e30  # an objective that only a runaway iterate has
_TOLERANCE = 1e-6
_KINK_TOLERANCE = 1e-3


class Restoration(MutableStruct):
    backend: Backend
    barrier: float = math.inf
    best: float = math.inf  # the objective of the point that the back end keeps

    @kernel
    def restore(self, barrier: float) -> bool:
        """Move to the best feasible point so far. True if nothing more is to be gained."""
        if barrier != self.barrier:
            self.barrier = barrier
            self.best = math.inf
        before = self.best
        if not self._improves() and math.isinf(self.best):
            self.backend.fail(INFEASIBLE)
        for _ in range(_MOST_STEPS):
            start = self.best
            if self._descend() or not self._gained_on(start):
                break
        return not (self.backend.has_failed() or self._gained_on(before))

    @kernel
    def _gained_on(self, objective: float) -> bool:
        return self.best + _KINK_TOLERANCE * (1 + 1e-3 * abs(self.best)) < objective

    @kernel
    def _descend(self) -> bool:
        """Take the longest share of Newton's step that helps. True if that is all of it."""
        for cut in range(_MOST_CUTS):
            self._linearise()
            step = self.backend.direction(self.barrier)
            self.backend.check_time(step)
            if self.backend.has_failed():
                break
            self.backend.move(step.primal_limit / 2**cut, step.dual_limit / 2**cut)
            self.backend.accept()
            if self._improves():
                return cut == 0
        return False

    @kernel
    def _improves(self) -> bool:
        """Satisfy the equations. Stay there if it is the best point yet, and go back to that one if not."""
        objective = self._satisfy_equations()
        self.backend.forgive()
        if objective < min(self.best, _ABSURD):
            self.best = objective
            self.backend.keep()
            return True
        if math.isfinite(self.best):
            self.backend.recall()
        return False

    @kernel
    def _satisfy_equations(self) -> float:
        """Return the objective, or infinity on failure."""
        for attempt in range(_MOST_STEPS):
            merit = self._linearise()
            step = self.backend.direction(self.barrier, restoring=True)
            self.backend.check_time(step)
            if self.backend.has_failed():
                break
            tolerance = _TOLERANCE if 2 * attempt < _MOST_STEPS else _KINK_TOLERANCE
            if size_of(step) <= tolerance and step.decrement <= _KINK_TOLERANCE:
                # As at a stationary point, the last step is taken too.
                self._advance(step, 1, merit.violation)
                return merit.objective
            # If no fair share of the step helps, take it all: Newton often crosses a kink by a worse point.
            if not (self._advance(step, 4, merit.violation) or self._advance(step, 40, math.inf)):
                break
        return math.inf

    @kernel
    def _linearise(self) -> Merit:
        factor(self.backend)
        return self.backend.evaluate(self.barrier)

    @kernel
    def _advance(self, step: Direction, cuts: int, violation: float) -> bool:
        for cut in range(cuts):
            self.backend.move(step.primal_limit / 2**cut, 0.0)
            trial = self.backend.evaluate_trial(self.barrier)
            if math.isfinite(trial.objective) and trial.violation < violation:
                self.backend.accept()
                return True
        return False
