"""Solve staged NLPs of one structure, and hold the last one's factor."""

import math
from typing import Literal, NamedTuple

import numpy as np

from kkt.backend import Backend
from kkt.derivatives import Derivatives
from kkt.heap import release_freed_memory
from kkt.interior_point.convergence import FINAL_BARRIER
from kkt.interior_point.inertia import correct_inertia
from kkt.interior_point.iteration import Minimum, minimise
from kkt.ipopt import solve_with_ipopt
from kkt.kernels.arrays import Floats, Indices, Matrix, Vector
from kkt.kernels.dense import use_one_blas_thread
from kkt.kernels.entries import entry, long_entry
from kkt.kernels.fields import raise_from_callback
from kkt.kernels.start_up import load_kernels
from kkt.parametric import ParametricStep
from kkt.problem import Problem, Solution, Stage

Strategy = Literal["quick", "warm", "nearby", "cold", "ipopt", "warm_ipopt", "linearise"]
BY_IPOPT = "ipopt", "warm_ipopt"
_WILD = 1e3  # times a variable's size in the solution


class _Start(NamedTuple):
    barrier: float
    margin: float  # the least distance from a bound, over the variable's scale
    most_iterations: int


_STARTS = {
    "quick": _Start(FINAL_BARRIER, 1e-12, 11),
    "warm": _Start(FINAL_BARRIER, 1e-12, 100),
    "nearby": _Start(1e-4, 1e-4, 100),
    "cold": _Start(0.1, 1e-2, 300),
    "ipopt": _Start(0.0, 1e-12, 0),  # any barrier would push its solution away from bounds that are near
    "warm_ipopt": _Start(0.0, 1e-12, 0),
    "linearise": _Start(FINAL_BARRIER, 1e-12, 0),  # the start is taken as it is
}


class Solver:
    """Solves the NLP of `kkt.problem` in this process.

    `solve` finds a KKT point. `hold` then factors the KKT matrix there, and `covariances` backsolves with
    that factor. For a likelihood, the columns of the inverse KKT matrix are covariances.
    """

    backend_name = "serial"

    def __init__(self, stage: Stage, seconds: float, derivatives: Derivatives | None = None) -> None:
        """`seconds` limits each solve."""
        load_kernels()
        use_one_blas_thread()
        self._stage = stage
        self.nominal = stage.nominal  # which a caller that learns the variables' sizes may replace
        self.seconds = seconds
        if derivatives is None:
            derivatives = Derivatives.of(stage)
            release_freed_memory()
        self._derivatives = derivatives
        self._backend = Backend(stage.layout, self._derivatives)
        self._system = self._backend.system

    def solve(
        self, problem: Problem, start: Floats, strategy: Strategy = "warm", unread: range = range(0)
    ) -> Solution:
        """Solve from `start`, which has a row per stage as in `Layout`. Raises SolveError.

        The caller will not look at the sensitivities of the `unread` stages, so a pool need not send them.
        """
        solution = self._solve_from(problem, start, strategy, unread)
        # The tolerances, and the room at each bound, are shares of the start's sizes.
        if _shrinkage(start, solution, self.nominal) > _WILD:
            return self._solve_from(problem, solution.iterate, strategy, unread)
        return solution

    def _solve_from(self, problem: Problem, start: Floats, strategy: Strategy, unread: range) -> Solution:
        if strategy not in BY_IPOPT:
            return solve_on(self._backend, problem, start, self.nominal, strategy, self.seconds)
        scale = scale_of(self.nominal, start)
        found, iterations = solve_with_ipopt(
            self._stage, problem, start, scale, self.seconds, strategy == "warm_ipopt"
        )
        solution = solve_on(self._backend, problem, found, scale, strategy, self.seconds)
        return solution._replace(iterations=iterations)

    def hold(self, first: int, entry_covariance: Floats) -> Floats:
        """Factor at the last solution, with the stages before `first` replaced by a covariance.

        Bounds keep their multipliers but add nothing to the Hessian, so that a caller can release them.
        Return the inverse reduced Hessian of the last stage's exit.
        """
        return hold_on(self._backend, first, entry_covariance)

    def covariances(self, stages: Indices, gradients: Floats) -> Floats:
        """Backsolve with the held factor for linear functions `gradients[i] . x[stages[i]]`.

        Row i holds that function's covariance with the chain's exit, and then with each of the functions.
        """
        return self._system.covariances(stages, gradients)

    def linearised(self, problem: Problem, solution: Solution) -> ParametricStep:
        """How the last solution follows its entry. Raises SolveError."""
        return ParametricStep(self._backend, scale_of(self.nominal, solution.iterate))

    def in_process(self) -> "Solver":
        """Another solver of the same stages, for small chains."""
        return Solver(self._stage, self.seconds, self._derivatives)

    def close(self) -> None:
        """Release what is held outside this process."""


def solve_on(
    backend: Backend, problem: Problem, start: Floats, nominal: Floats, strategy: Strategy, seconds: float
) -> Solution:
    """Raises SolveError."""
    solution = _solve(backend, problem, start, nominal, *_STARTS[strategy], seconds)
    raise_from_callback()
    if solution is None:
        raise backend.fault.as_error(seconds, backend.iterations)
    return solution


def hold_on(backend: Backend, first: int, entry_covariance: Floats) -> Floats:
    """Finish the factor whose stages `solve_on` has left condensed. Raises SolveError."""
    exit_covariance = _hold(backend, first, entry_covariance)
    raise_from_callback()
    if exit_covariance is None:
        raise backend.fault.as_error(math.inf, 0)
    return exit_covariance


@long_entry
def _solve(
    backend: Backend,
    problem: Problem,
    start: Matrix,
    nominal: Vector,
    barrier: float,
    margin: float,
    most_iterations: int,
    seconds: float,
) -> Solution | None:
    backend.load(problem, start, scale_of(nominal, start), barrier, margin, seconds)
    # With no barrier, the start is IPOPT's solution, and is only linearised.
    minimum = minimise(backend, barrier, most_iterations) if most_iterations else Minimum(0.0, barrier == 0)
    # This gives the sensitivities, and is also what `_hold` will factor. So it has no barrier.
    backend.condense(exact=True, regularisation=0.0, bounds=False)
    objective = minimum.objective if most_iterations else backend.evaluate(barrier).objective
    if backend.has_failed():
        return None
    condensed = backend.system.condensed
    return Solution(
        backend.iterate,
        condensed.sensitivities,
        condensed.last_sensitivities,
        backend.exit_errors(),
        objective,
        backend.iterations,
        minimum.is_stationary,
    )


@long_entry
def _hold(backend: Backend, first: int, entry_covariance: Matrix) -> Floats | None:
    backend.enter(first, entry_covariance)
    correct_inertia(backend, bounds=False)
    return None if backend.has_failed() else backend.system.exit_covariance()


@entry
def _shrinkage(start: Matrix, solution: Solution, nominal: Vector) -> float:
    before = scale_of(nominal, start)
    most = 0.0
    for i, size in enumerate(scale_of(nominal, solution.iterate)):
        most = max(most, before[i] / size)
    return most


@entry
def scale_of(nominal: Vector, start: Matrix) -> Floats:
    scale = np.empty(len(nominal))
    for i in range(len(scale)):
        scale[i] = nominal[i]
        for k in range(len(start)):
            scale[i] = max(scale[i], abs(start[k, i]))
    return scale
