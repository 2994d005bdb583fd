"""When the iteration ends, and when the barrier parameter falls."""

import math

from kkt.kernels.compiled import kernel
from kkt.measures import Direction, is_unblocked, size_of

FINAL_BARRIER = 1e-9
_SIZE_TOLERANCE = 1e-6
_DECREMENT_TOLERANCE = 1e-9
_ROUNDING = 1e-13  # a step of this size is the arithmetic's noise, whatever its decrement


@kernel
def error_of(step: Direction, objective: float) -> float:
    """The Newton step in units of the tolerance. Unlike a residual, it does not depend on the scaling."""
    if not math.isfinite(step.decrement):
        return math.nan
    by_decrement = math.sqrt(step.decrement / (_DECREMENT_TOLERANCE * max(1.0, abs(objective))))
    size = size_of(step)
    return max(size / _SIZE_TOLERANCE, min(by_decrement, size / _ROUNDING))


@kernel
def is_optimal(step: Direction, error: float, barrier: float) -> bool:
    return error <= 1 and _is_centred(step, barrier) and barrier == FINAL_BARRIER


@kernel
def barrier_problem_is_solved(step: Direction, objective: float, barrier: float) -> bool:
    """To the accuracy of the barrier parameter itself, since more would be lost when that falls."""
    return _is_centred(step, barrier) and step.decrement <= 10 * barrier * (1 + abs(objective))


@kernel
def next_barrier(barrier: float) -> float:
    """Linear at first, and superlinear near the end."""
    return max(FINAL_BARRIER, min(0.1 * barrier, barrier**1.5))


@kernel
def _is_centred(step: Direction, barrier: float) -> bool:
    return is_unblocked(step) and step.complementarity <= 10 * barrier
