"""Solve staged NLPs of one structure, and hold the last one's factor."""

from typing import Literal, NamedTuple

import numpy as np

from kkt.derivatives import Derivatives
from kkt.interior_point.convergence import FINAL_BARRIER
from kkt.interior_point.inertia import correct_inertia
from kkt.interior_point.iteration import Minimum, minimise
from kkt.ipopt import solve_with_ipopt
from kkt.kernels.compiled import Floats, Indices, kernel
from kkt.kernels.dense import use_one_blas_thread
from kkt.parametric import ParametricStep
from kkt.problem import Problem, Solution, Stage
from kkt.serial_backend import SerialBackend

Strategy = Literal["quick", "warm", "nearby", "cold", "ipopt", "warm_ipopt", "linearise"]
BY_IPOPT = "ipopt", "warm_ipopt"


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
        use_one_blas_thread()
        self._stage = stage
        self.nominal = stage.nominal  # which a caller that learns the variables' sizes may replace
        self.seconds = seconds
        self._derivatives = derivatives or Derivatives.of(stage)
        self._backend = SerialBackend(stage.layout, self._derivatives)

    def solve(
        self, problem: Problem, start: Floats, strategy: Strategy = "warm", unread: range = range(0)
    ) -> Solution:
        """Solve from `start`, which has a row per stage as in `Layout`. Raises SolveError.

        The caller will not look at the sensitivities of the `unread` stages, so a pool need not send them.
        """
        scale = scale_of(self.nominal, start)
        if strategy not in BY_IPOPT:
            return solve_on(self._backend, problem, start, scale, strategy, self.seconds)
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
        return self._backend.system.covariances(stages, gradients).T.copy()

    def linearised(self, problem: Problem, solution: Solution) -> ParametricStep:
        """How the last solution follows its entry. Raises SolveError."""
        scale = scale_of(self.nominal, solution.iterate)
        condensed = self._backend.system.condensed
        gradients = self._backend.reduced_gradients()
        return ParametricStep(self._backend.structure, condensed, gradients, solution.iterate, scale)

    def in_process(self) -> "Solver":
        """Another solver of the same stages, for small chains."""
        return Solver(self._stage, self.seconds, self._derivatives)

    def close(self) -> None:
        """Release what is held outside this process."""


def solve_on(
    backend: SerialBackend, problem: Problem, start: Floats, scale: Floats, strategy: Strategy, seconds: float
) -> Solution:
    """IPOPT's start is a solution already, and is only linearised."""
    rules = _STARTS[strategy]
    backend.load(problem, start, scale, rules.barrier, rules.margin)
    minimum = (
        minimise(backend, rules.barrier, rules.most_iterations, seconds) if rules.most_iterations else None
    )
    # This gives the sensitivities, and is also what `hold_on` will factor. So it has no barrier.
    backend.condense(exact=True, regularisation=0.0, bounds=False)
    minimum = minimum or Minimum(backend.evaluate(rules.barrier).objective, 0, strategy in BY_IPOPT)
    condensed = backend.system.condensed
    return Solution(
        backend.iterate,
        condensed.sensitivities,
        condensed.last_sensitivities,
        backend.exit_errors(),
        *minimum,
    )


def hold_on(backend: SerialBackend, first: int, entry_covariance: Floats) -> Floats:
    """Finish the factor whose stages `solve_on` has left condensed."""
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
