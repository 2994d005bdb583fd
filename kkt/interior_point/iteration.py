"""The interior-point iteration (Waechter and Biegler, Math. Program. 106, 2006, algorithm A).

Newton's method solves the barrier problem for a falling barrier parameter. A filter line search accepts the
steps, and restoration takes over where it cannot. The loop's own heuristics are the rules in
`rules.py`. It also differs from the paper in ending on a small step (`convergence.py`) or on a kink
(`restoration.py`), in trying Gauss-Newton before it regularises (`inertia.py`), and in having no second-order
correction.
"""

from typing import NamedTuple

from kkt.backend import Backend
from kkt.interior_point.convergence import (
    FINAL_BARRIER,
    barrier_problem_is_solved,
    error_of,
    is_optimal,
    next_barrier,
)
from kkt.interior_point.line_search import FilterLineSearch
from kkt.interior_point.restoration import Restoration
from kkt.interior_point.rules import NewtonSteps, StallWatch, may_change_active_set
from kkt.problem import SolveError


class Minimum(NamedTuple):
    objective: float
    iterations: int
    is_stationary: bool


def minimise(backend: Backend, barrier: float, most_iterations: int, seconds: float) -> Minimum:
    """Leave the back end at a solution. Raises SolveError."""
    newton = NewtonSteps(backend)
    search = FilterLineSearch(backend, barrier)
    restoration = Restoration(backend, seconds)
    stall = StallWatch(backend.has_free_variables)
    step = backend.direction(barrier)
    iteration = 0
    try:
        for iteration in range(1, most_iterations + 1):
            objective = search.merit.objective
            error = error_of(step, objective)
            if is_optimal(step, error, barrier):
                backend.move(1.0, 1.0)
                backend.accept()
                return Minimum(objective, iteration, is_stationary=True)
            step.check_time(seconds)

            if may_change_active_set(step, barrier, iteration) and search.change_active_set():
                length = 1.0
            else:
                length = search.advance(step)

            solved = barrier_problem_is_solved(step, objective, barrier)
            stuck = stall.has_stalled(iteration, step, error) or length == 0
            if stuck:
                solved = restoration.restore(barrier)
                if solved and barrier == FINAL_BARRIER:
                    return Minimum(restoration.objective, iteration, is_stationary=False)

            lowers_barrier = solved and barrier > FINAL_BARRIER
            if lowers_barrier:
                barrier = next_barrier(barrier)
            if stuck or lowers_barrier:
                search = FilterLineSearch(backend, barrier)
                stall.restart(iteration)
                step = newton.with_new_factor(barrier)
            else:
                step = newton.after(step, error, length, objective, barrier)
    except SolveError as failure:
        failure.iterations = iteration
        raise
    raise SolveError(f"no solution within {most_iterations} iterations", iterations=most_iterations)
