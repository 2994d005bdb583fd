"""Solve staged NLPs of one structure, and hold the last one's factor."""

from typing import Literal

import numpy as np

from kkt import interior_point
from kkt.compiled import Floats, Indices, kernel
from kkt.inertia import correct_inertia
from kkt.interior_point import FINAL_BARRIER
from kkt.ipopt import solve_with_ipopt
from kkt.linear.dense import use_one_blas_thread
from kkt.problem import Problem, Solution, Stage
from kkt.serial_backend import SerialBackend

Strategy = Literal["warm", "cold", "ipopt"]

# The first barrier, the start's least distance from a bound over its scale, and the most iterations.
_WARM = FINAL_BARRIER, 1e-12, 100
_COLD = 0.1, 1e-2, 300


class Solver:
    def __init__(self, stage: Stage, seconds: float) -> None:
        """`seconds` limits each solve."""
        use_one_blas_thread()
        self._stage, self._seconds = stage, seconds
        self._backend = SerialBackend(stage)

    def solve(self, problem: Problem, start: Floats, strategy: Strategy = "warm") -> Solution:
        """Solve from `start`, which has a row per stage as in `Layout`. Raises SolveError."""
        backend, scale = self._backend, _scale(self._stage.nominal, start)
        barrier, margin, most_iterations = _COLD if strategy == "cold" else _WARM
        if strategy == "ipopt":
            start = solve_with_ipopt(self._stage, problem, start, scale, self._seconds)
        backend.load(problem, start, scale, barrier, margin)
        iterations = 0
        if strategy != "ipopt":
            iterations = interior_point.minimise(backend, barrier, most_iterations, self._seconds)
        backend.condense(True, 0.0, False)
        return Solution(backend.iterate, backend.system.sensitivities, iterations)

    def hold(self, first: int, entry_covariance: Floats) -> Floats:
        """Factor at the last solution, with the stages before `first` replaced by a covariance.

        Bounds exert their forces but add no stiffness, so that a caller can release them. Return the inverse
        reduced Hessian of the last stage's exit.
        """
        self._backend.entry = first, entry_covariance
        correct_inertia(self._backend, bounds=False)
        return self._backend.system.exit_covariance()

    def covariances(self, stages: Indices, gradients: Floats) -> Floats:
        """Backsolve with the held factor for linear functions `gradients[i] . x[stages[i]]`.

        Row i holds that function's covariance with the chain's exit, and then with each of the functions.
        """
        return self._backend.system.covariances(stages, gradients)


@kernel
def _scale(nominal: Floats, start: Floats) -> Floats:
    scale = np.empty(len(nominal))
    for i in range(len(scale)):
        scale[i] = nominal[i]
        for k in range(len(start)):
            scale[i] = max(scale[i], abs(start[k, i]))
    return scale
