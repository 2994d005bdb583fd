"""Where the iteration departs from the textbook, and why. All three serve warm starts."""

import math

from kkt.backend import Backend
from kkt.interior_point.convergence import FINAL_BARRIER, error_of
from kkt.interior_point.inertia import factor
from kkt.kernels.compiled import kernel
from kkt.kernels.structs import MutableStruct
from kkt.measures import Direction, is_unblocked

_FAST_CONTRACTION = 0.2
_SLOW_CONTRACTION = 0.6
_SAME_STEP = 0.02  # the relative difference below which a new factor has changed nothing
_ACTIVE_SET_ITERATIONS = 10
_ITERATIONS_TO_STALL = 12
_ITERATIONS_TO_STALL_IF_FREE = 100


@kernel
def may_change_active_set(step: Direction, barrier: float, iteration: int) -> bool:
    """Rule: where bounds block an early step, try to change them all at once.

    A warm start has a tiny barrier, so the line search would meet one bound in each iteration. Changing many
    at once is fast but can cycle, so only the first iterations may.
    """
    return not is_unblocked(step) and barrier == FINAL_BARRIER and iteration <= _ACTIVE_SET_ITERATIONS


class NewtonSteps(MutableStruct):
    """Rule: a factor serves again for as long as its steps shrink quickly.

    A backsolve costs a small part of a factor. Each such step is taken against the true residuals, so it is
    also the iterative refinement of the one before.
    """

    backend: Backend
    contraction: float = _FAST_CONTRACTION

    @kernel
    def with_new_factor(self, barrier: float) -> Direction:
        factor(self.backend)
        return self.backend.direction(barrier)

    @kernel
    def after(
        self, last: Direction, last_error: float, length: float, objective: float, barrier: float
    ) -> Direction:
        """The next step, once that `length` of the last one has been taken."""
        if length < 1 or not is_unblocked(last) or last_error <= 1:
            return self.with_new_factor(barrier)
        held = self.backend.direction(barrier)
        held_error = error_of(held, objective)
        if is_unblocked(held) and held_error <= max(1, self.contraction * last_error):
            return held
        fresh = self.with_new_factor(barrier)
        # Where curvature is dropped, Newton's method is slow with any factor, so half its pace will do.
        is_same = abs(error_of(fresh, objective) - held_error) < _SAME_STEP * held_error
        if is_same and held_error < last_error:
            self.contraction = max(math.sqrt(held_error / last_error), _SLOW_CONTRACTION)
        return fresh


class StallWatch(MutableStruct):
    """Rule: an iteration that goes on too long is handed to restoration.

    On a kink the filter accepts small steps for ever. An iteration that meets a bound, or that shrinks the
    step, is progress, and counts half. Restoration cannot steer free variables around bounds, so a problem
    with those is left to the textbook for longer.
    """

    patience: int
    deadline: float
    last_error: float = math.inf

    @kernel
    def restart(self, iteration: int) -> None:
        self.deadline = float(iteration + self.patience)

    @kernel
    def has_stalled(self, iteration: int, step: Direction, error: float) -> bool:
        if not is_unblocked(step) or error < _SLOW_CONTRACTION * self.last_error:
            self.deadline += 0.5
        self.last_error = error
        return iteration >= self.deadline


@kernel
def start_watch(has_free_variables: bool) -> StallWatch:
    patience = _ITERATIONS_TO_STALL_IF_FREE if has_free_variables else _ITERATIONS_TO_STALL
    return StallWatch(patience, patience)
