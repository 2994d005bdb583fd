"""The interior-point iteration (Waechter and Biegler, Math. Program. 106, 2006, algorithm A).

Newton's method solves the barrier problem for a falling barrier parameter. A filter line search accepts the
steps, and restoration takes over where it cannot. The loop's own heuristics are the rules in
`rules.py`. It also differs from the paper in ending on a small step (`convergence.py`) or on a kink
(`restoration.py`), in trying Gauss-Newton before it regularises (`inertia.py`), and in having no second-order
correction.
"""

import math
from typing import NamedTuple

from kkt.backend import Backend
from kkt.faults import OUT_OF_ITERATIONS, UNDEFINED_STEP
from kkt.interior_point.convergence import (
    FINAL_BARRIER,
    barrier_problem_is_solved,
    error_of,
    is_optimal,
    next_barrier,
)
from kkt.interior_point.inertia import factor
from kkt.interior_point.line_search import start_search
from kkt.interior_point.restoration import Restoration
from kkt.interior_point.rules import NewtonSteps, may_change_active_set, start_watch
from kkt.kernels.compiled import kernel


class Minimum(NamedTuple):
    objective: float
    is_stationary: bool


@kernel
def minimise(backend: Backend, barrier: float, most_iterations: int) -> Minimum:
    """Leave the back end at a solution, or with a fault."""
    factor(backend)
    newton = NewtonSteps(backend)
    search = start_search(backend, barrier)
    restoration = Restoration(backend)
    stall = start_watch(backend.has_free_variables)
    step = backend.direction(barrier)
    while backend.iterations < most_iterations and not backend.has_failed():
        backend.iterations += 1
        iteration = backend.iterations
        objective = search.merit.objective
        error = error_of(step, objective)
        if is_optimal(step, error, barrier):
            backend.move(1.0, 1.0)
            backend.accept()
            return Minimum(objective, True)
        if math.isnan(error):
            backend.fail(UNDEFINED_STEP)
        backend.check_time(step)
        if backend.has_failed():
            break

        if may_change_active_set(step, barrier, iteration) and search.change_active_set():
            length = 1.0
        else:
            length = search.advance(step)

        solved = barrier_problem_is_solved(step, objective, barrier)
        stuck = stall.has_stalled(iteration, step, error) or length == 0
        if stuck:
            solved = restoration.restore(barrier)
            if solved and barrier == FINAL_BARRIER:
                return Minimum(restoration.best, False)

        lowers_barrier = solved and barrier > FINAL_BARRIER
        if lowers_barrier:
            barrier = next_barrier(barrier)
        if stuck or lowers_barrier:
            search = start_search(backend, barrier)
            stall.restart(iteration)
            step = newton.with_new_factor(barrier)
        else:
            step = newton.after(step, error, length, objective, barrier)
    backend.fail(OUT_OF_ITERATIONS)
    return Minimum(math.nan, False)
