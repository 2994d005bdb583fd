"""The primal-dual interior-point method.

It departs from the textbook in one way: a factor serves again for as long as its steps shrink quickly. Each
such step is taken against the true residuals, so it is also the iterative refinement of the one before.
"""

import math

from kkt.backend import Backend, Direction
from kkt.inertia import factor
from kkt.line_search import FilterLineSearch
from kkt.problem import SolveError
from kkt.restoration import Restoration

FINAL_BARRIER = 1e-9
_SIZE_TOLERANCE = 1e-6
_DECREMENT_TOLERANCE = 1e-9
_ROUNDING = 1e-13
_CONTRACTION, _SLOWEST = 0.2, 0.6  # an old factor must shrink the step at least this much
_LEAPS = 10  # the first iterations, which may change many bounds at once; that is fast, but can cycle
_PATIENCE = 12.0  # iterations, after which a solve counts as stalled


def minimise(backend: Backend, barrier: float, most_iterations: int, seconds: float) -> tuple[float, int]:
    """Leave the back end at a solution, and return its objective and the iterations taken."""
    restoration, stalls_at, contraction = Restoration(backend, seconds), _PATIENCE, _CONTRACTION
    factor(backend)
    search = FilterLineSearch(backend, barrier)
    step, error = backend.direction(barrier), math.inf
    for iteration in range(1, most_iterations + 1):
        objective, whole = search.merit.objective, _is_whole(step)
        last_error, error = error, _error(step, objective)
        centred = whole and step.complementarity <= 10 * barrier
        if centred and error <= 1 and barrier == FINAL_BARRIER:
            backend.move(1.0, 1.0)
            backend.accept()
            return objective, iteration
        step.check_time(seconds)

        may_leap = not whole and barrier == FINAL_BARRIER and iteration <= _LEAPS
        length = 1.0 if may_leap and search.leap() else search.advance(step)
        reusable = length == 1 and whole and error > 1
        settled = centred and step.decrement <= 10 * barrier * (1 + abs(objective))
        stalls_at += 0.5 * (
            not whole or error < _SLOWEST * last_error
        )  # bounds and steady progress are no stall
        if length == 0 or iteration >= stalls_at:
            settled = restoration.restore(barrier)
            if settled and barrier == FINAL_BARRIER:
                return restoration.objective, iteration
            search, reusable, stalls_at = FilterLineSearch(backend, barrier), False, iteration + _PATIENCE
        if settled and barrier > FINAL_BARRIER:
            barrier = max(FINAL_BARRIER, min(0.1 * barrier, barrier**1.5))
            search, reusable, stalls_at = FilterLineSearch(backend, barrier), False, iteration + _PATIENCE
        step, contraction = _next_step(backend, barrier, objective, error if reusable else 0.0, contraction)
    raise SolveError(f"no solution within {most_iterations} iterations")


def _next_step(
    backend: Backend, barrier: float, objective: float, last_error: float, contraction: float
) -> tuple[Direction, float]:
    """Use the held factor if it shrinks the error enough. Return the step, and what is enough next."""
    held_error = math.inf
    if last_error:
        step = backend.direction(barrier)
        held_error = _error(step, objective)
        if _is_whole(step) and held_error <= max(1, contraction * last_error):
            return step, contraction
    factor(backend)
    step = backend.direction(barrier)
    # Where curvature is dropped, a new factor changes nothing, so the next is not worth its cost.
    return step, _SLOWEST if abs(_error(step, objective) / (held_error or 1) - 1) < 0.02 else contraction


def _is_whole(step: Direction) -> bool:
    return step.primal_limit == 1 and step.dual_limit == 1


def _error(step: Direction, objective: float) -> float:
    """The step in units of the tolerance."""
    if not math.isfinite(step.decrement):
        raise SolveError("the Newton step is not finite")
    by_decrement = math.sqrt(step.decrement / (_DECREMENT_TOLERANCE * max(1.0, abs(objective))))
    return max(step.size / _SIZE_TOLERANCE, min(by_decrement, step.size / _ROUNDING))
