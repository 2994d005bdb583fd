"""Why a solve fails. Kernels cannot raise, so they note a fault, and the solver words it."""

from typing import NamedTuple

from kkt.problem import SolveError

(
    NO_FAULT,
    UNDEFINED_EQUATION,
    UNDEFINED_DERIVATIVE,
    UNDEFINED_COST,
    UNDEFINED_STEP,
    FIXES_NOTHING,
    FIXES_NOTHING_OF_ITS_OWN,
    SINGULAR_EQUATIONS,
    SINGULAR_MATRIX,
    INFEASIBLE,
    OUT_OF_TIME,
    OUT_OF_ITERATIONS,
    INTERRUPTED,
) = range(13)

_CAUSES = {
    UNDEFINED_EQUATION: "is not finite",
    UNDEFINED_DERIVATIVE: "or its derivative is not finite",
    UNDEFINED_COST: "the cost is not finite",
    UNDEFINED_STEP: "the Newton step is not finite",
    FIXES_NOTHING: "does not fix any unknown here",
    FIXES_NOTHING_OF_ITS_OWN: "does not fix an unknown of its own here",
    SINGULAR_EQUATIONS: "the equations are singular",
    SINGULAR_MATRIX: "the KKT matrix is singular",
    INFEASIBLE: "the equations cannot be satisfied within the bounds",
    OUT_OF_TIME: "no solution within {seconds:g} s",
    OUT_OF_ITERATIONS: "no solution within {iterations} iterations",
    INTERRUPTED: "the solve was interrupted",
}


class Fault(NamedTuple):
    cause: int
    equation: int  # of a stage, or -1

    def as_error(self, seconds: float, iterations: int) -> SolveError:
        cause = _CAUSES[self.cause].format(seconds=seconds, iterations=iterations)
        return SolveError(cause, None if self.equation < 0 else self.equation, iterations)
