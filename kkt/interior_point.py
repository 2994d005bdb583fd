"""The primal-dual interior-point method.

It departs from the textbook in one way: a factor serves again for as long as its steps shrink quickly. Each
such step is taken against the true residuals, so it is also the iterative refinement of the one before.
"""

import math
import time

from kkt.backend import Backend, Direction
from kkt.line_search import FilterLineSearch
from kkt.problem import SolveError

FINAL_BARRIER = 1e-9
_SIZE_TOLERANCE = 1e-6
_DECREMENT_TOLERANCE = 1e-9
_ROUNDING = 1e-13
_CONTRACTION = 0.2  # an old factor must shrink the step at least this much


def minimise(backend: Backend, barrier: float, most_iterations: int, seconds: float) -> int:
    """Leave the back end at a solution, and return the iterations taken."""
    deadline = time.monotonic() + seconds
    factor(backend)
    search = FilterLineSearch(backend, barrier)
    step = backend.direction(barrier)
    for iteration in range(1, most_iterations + 1):
        error = _error(step, search.merit.objective)
        centred = _is_whole(step) and step.complementarity <= 10 * barrier
        if centred and error <= 1 and barrier == FINAL_BARRIER:
            backend.move(1.0, 1.0)
            backend.accept()
            return iteration
        if time.monotonic() > deadline:
            raise SolveError(f"no solution within {seconds:g} s")

        reusable = search.advance(step) == 1 and _is_whole(step)
        if (
            barrier > FINAL_BARRIER
            and centred
            and step.decrement <= 10 * barrier * (1 + abs(search.merit[0]))
        ):
            barrier = max(FINAL_BARRIER, min(0.1 * barrier, barrier**1.5))
            search, reusable = FilterLineSearch(backend, barrier), False
        if reusable:
            step = backend.direction(barrier)
            reusable = _is_whole(step) and _error(step, search.merit.objective) <= max(
                1, _CONTRACTION * error
            )
        if not reusable or (error <= 1 and not centred):
            factor(backend)
            step = backend.direction(barrier)
    raise SolveError(f"no solution within {most_iterations} iterations")


def factor(backend: Backend) -> None:
    backend.condense(True, 0.0, True)
    correct_inertia(backend, True)


def correct_inertia(backend: Backend, bounds: bool) -> None:
    """Finish a factor with the inertia of a minimum: exact if possible, else Gauss-Newton,
    else regularised.
    """
    regularisation = 0.0
    while backend.reduce() != 0:
        if regularisation > 1e16:
            raise SolveError("the KKT matrix is singular")
        backend.condense(False, regularisation, bounds)
        regularisation = max(1e-4, 10 * regularisation)


def _is_whole(step: Direction) -> bool:
    return step.primal_limit == 1 and step.dual_limit == 1


def _error(step: Direction, objective: float) -> float:
    """The step in units of the tolerance."""
    if not math.isfinite(step.decrement):
        raise SolveError("the Newton step is not finite")
    by_decrement = math.sqrt(step.decrement / (_DECREMENT_TOLERANCE * max(1.0, abs(objective))))
    return max(step.size / _SIZE_TOLERANCE, min(by_decrement, step.size / _ROUNDING))
