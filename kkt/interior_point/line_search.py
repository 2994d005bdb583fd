"""The filter line search of Waechter and Biegler (Math. Program. 106, 2006), with their constants."""

import math

import numpy as np

from kkt.backend import Backend
from kkt.kernels.arrays import Matrix
from kkt.kernels.compiled import kernel
from kkt.kernels.dense import copy_into
from kkt.kernels.structs import MutableStruct
from kkt.measures import Direction, Merit, size_of

_MARGIN = 1e-5
_ARMIJO = 1e-8
_SHORTEST = 1e-12
_MOST_REFUSALS = 8
_LOCAL = 1e-5  # a step this small, in size and decrement, changes the merit by little more than its rounding


class FilterLineSearch(MutableStruct):
    """Accepts a point that improves the objective or the violation on every earlier one."""

    backend: Backend
    barrier: float
    merit: Merit
    nearly_feasible: float
    most_violation: float
    filter: Matrix  # an objective and a violation in each row

    @kernel
    def advance(self, step: Direction) -> float:
        """Move the back end along its step, and return the length taken: 0 if no length will do."""
        length = step.primal_limit
        refusals = 0
        while refusals < _MOST_REFUSALS and length > _SHORTEST * step.primal_limit:
            self.backend.move(length, step.dual_limit)
            trial = self.backend.evaluate_trial(self.barrier)
            if math.isfinite(trial.objective + trial.violation):
                if self._accepts(trial, step, length):
                    self.backend.accept()
                    self.merit = trial
                    return length
                refusals += length * size_of(step) < 1  # a wild step is cut down to size before it counts
            length /= 2
        return 0.0

    @kernel
    def change_active_set(self) -> bool:
        """Change every bound that blocks the step at once, where `advance` would meet them one at a time."""
        self.backend.change_active_set(self.barrier)
        trial = self.backend.evaluate_trial(self.barrier)
        # The point is not on Newton's path, so the filter cannot judge it. It only must not be far worse.
        objective_limit = self.merit.objective + 1 + abs(self.merit.objective)
        if not (trial.objective < objective_limit and trial.violation < 10 * (1 + self.merit.violation)):
            return False
        self.backend.accept()
        self.merit = trial
        self.filter = self.filter[:0]
        return True

    @kernel
    def _accepts(self, trial: Merit, step: Direction, length: float) -> bool:
        if length * size_of(step) < _LOCAL and length * length * step.decrement < _LOCAL:
            return length == step.primal_limit
        if trial.violation >= self.most_violation:
            return False
        for entry in range(len(self.filter)):
            if trial.objective >= self.filter[entry, 0] and trial.violation >= self.filter[entry, 1]:
                return False
        objective = self.merit.objective
        violation = self.merit.violation
        descends = step.slope < 0 and length * min(-step.slope, 1e100) ** 2.3 > min(violation, 1e100) ** 1.1
        if descends and violation <= self.nearly_feasible:
            return trial.objective <= objective + _ARMIJO * length * step.slope + 1e-13 * abs(objective)
        envelope = Merit(objective - _MARGIN * violation, (1 - _MARGIN) * violation)
        if trial.objective <= envelope.objective or trial.violation <= envelope.violation:
            self._add_to_filter(envelope)
            return True
        return False

    @kernel
    def _add_to_filter(self, entry: Merit) -> None:
        longer = np.empty((len(self.filter) + 1, 2))
        copy_into(self.filter, longer)
        longer[-1, 0] = entry.objective
        longer[-1, 1] = entry.violation
        self.filter = longer


@kernel
def start_search(backend: Backend, barrier: float) -> FilterLineSearch:
    merit = backend.evaluate(barrier)
    nearly_feasible = 1e-4 * max(1.0, merit.violation)
    most_violation = max(1e4, 10 * merit.violation)
    return FilterLineSearch(backend, barrier, merit, nearly_feasible, most_violation, np.empty((0, 2)))
