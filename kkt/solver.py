"""Solve staged NLPs of one structure, and hold the last one's factor."""

from typing import Literal

import numpy as np

from kkt.compiled import Floats, Indices, kernel
from kkt.evaluation.derivatives import Derivatives
from kkt.inertia import correct_inertia
from kkt.interior_point import FINAL_BARRIER, minimise
from kkt.ipopt import solve_with_ipopt
from kkt.linear.dense import use_one_blas_thread
from kkt.problem import Problem, Solution, Stage
from kkt.serial_backend import SerialBackend

Strategy = Literal["quick", "warm", "cold", "ipopt"]

# The first barrier, the start's least distance from a bound over its scale, and the most iterations.
_STARTS = {
    "quick": (FINAL_BARRIER, 1e-12, 11),
    "warm": (FINAL_BARRIER, 1e-12, 100),
    "cold": (0.1, 1e-2, 300),
    "ipopt": (FINAL_BARRIER, 1e-12, 0),
}


class Solver:
    """Works in this process."""

    backend_name = "serial"

    def __init__(self, stage: Stage, seconds: float) -> None:
        """`seconds` limits each solve."""
        use_one_blas_thread()
        self._stage, self._seconds, self._derivatives = stage, seconds, Derivatives.of(stage)
        self._backend = SerialBackend(stage.layout, self._derivatives)

    def solve(
        self, problem: Problem, start: Floats, strategy: Strategy = "warm", unread: range = range(0)
    ) -> Solution:
        """Solve from `start`, which has a row per stage as in `Layout`. Raises SolveError.

        The caller will not look at the sensitivities of the `unread` stages, so a pool need not send them.
        """
        scale = scale_of(self._stage.nominal, start)
        if strategy == "ipopt":
            start = solve_with_ipopt(self._stage, problem, start, scale, self._seconds)
        return solve_on(self._backend, problem, start, scale, strategy, self._seconds)

    def hold(self, first: int, entry_covariance: Floats) -> Floats:
        """Factor at the last solution, with the stages before `first` replaced by a covariance.

        Bounds exert their forces but add no stiffness, so that a caller can release them. Return the inverse
        reduced Hessian of the last stage's exit.
        """
        return hold_on(self._backend, first, entry_covariance)

    def covariances(self, stages: Indices, gradients: Floats) -> Floats:
        """Backsolve with the held factor for linear functions `gradients[i] . x[stages[i]]`.

        Row i holds that function's covariance with the chain's exit, and then with each of the functions.
        """
        return self._backend.system.covariances(stages, gradients).T.copy()

    def close(self) -> None:
        """Release what is held outside this process."""


def solve_on(
    backend: SerialBackend, problem: Problem, start: Floats, scale: Floats, strategy: Strategy, seconds: float
) -> Solution:
    """IPOPT's start is a solution already, and is only linearised."""
    barrier, margin, most_iterations = _STARTS[strategy]
    backend.load(problem, start, scale, barrier, margin)
    outcome = minimise(backend, barrier, most_iterations, seconds) if most_iterations else None
    backend.condense(True, 0.0, False)
    objective, iterations = outcome or (backend.evaluate(barrier).objective, 0)
    return Solution(
        backend.iterate,
        backend.system.sensitivities,
        backend.system.last_sensitivities,
        objective,
        iterations,
    )


def hold_on(backend: SerialBackend, first: int, entry_covariance: Floats) -> Floats:
    backend.enter(first, entry_covariance)
    correct_inertia(backend, bounds=False)
    return backend.system.exit_covariance()


@kernel
def scale_of(nominal: Floats, start: Floats) -> Floats:
    scale = np.empty(len(nominal))
    for i in range(len(scale)):
        scale[i] = nominal[i]
        for k in range(len(start)):
            scale[i] = max(scale[i], abs(start[k, i]))
    return scale
