"""The four losses, as one function of a residual in units of its sensor's sd, and three constants.

Hampel's redescending loss is quadratic up to a, linear up to b, and levels off at c. Huber's is Hampel's with
b and c out of reach, and least squares has a out of reach too. b = 0 selects Fair, with a as its constant.
"""

from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Annotated, Any, NamedTuple

import casadi
import numpy as np

from kkt.kernels import Floats, Records, kernel

DEFAULT_CONSTANTS = {"least_squares": (), "fair": (1.4,), "huber": (1.345,), "redescending": (1.0, 2.0, 6.0)}
REJECTED_WEIGHT = 0.1
OUT_OF_REACH = (1e100, 2e100, 3e100)
LOSS = np.dtype([("a", float), ("b", float), ("c", float)])
Losses = Annotated[Records, LOSS, 1]


class Loss(NamedTuple):
    cost: Any
    weight: Any  # the slope over the residual: 1 where the reading counts in full
    curvature: Any


def constants_of(name: str, constants: Sequence[float] | None = None) -> tuple[float, ...]:
    """Return a loss's (a, b, c). Raises ValueError, with a remedy, if the user's constants do not suit it."""
    usual = DEFAULT_CONSTANTS[name]
    given = usual if constants is None else tuple(constants)
    if len(given) != len(usual):
        wanted = f"{len(usual)}, such as {', '.join(f'{value:g}' for value in usual)}" if usual else "none"
        raise ValueError(f"has {len(given)} number(s), but the {name} loss takes {wanted}.")
    is_rising = len(given) < 3 or given[0] <= given[1] < given[2]
    if not (is_rising and all(0 < value < 1e50 for value in given)):
        raise ValueError(f"is {', '.join(f'{value:g}' for value in given)}. Give positive, rising numbers.")
    return (given[0], 0.0, 1.0) if name == "fair" else (*given, *OUT_OF_REACH[len(given) :])


def same_loss(name: str, sensors: int) -> Records:
    return np.array([constants_of(name)] * sensors, LOSS)


def redescends(losses: Records) -> Any:
    return (losses["b"] > 0) & (losses["c"] < OUT_OF_REACH[0])


def weights_of(residuals: Floats, losses: Records) -> Floats:
    """The residuals have a column for each sensor."""
    return _array_loss(residuals, losses["a"], losses["b"], losses["c"]).weight


def costs_of(residuals: Floats, losses: Records) -> Floats:
    return _array_loss(residuals, losses["a"], losses["b"], losses["c"]).cost


def _loss_in(maths: ModuleType) -> Callable[..., Loss]:
    """One definition, with no branches, serves numbers and symbols."""

    def loss(residual: Any, a: Any, b: Any, c: Any) -> Loss:
        size = maths.fabs(residual)
        fair = b == 0
        inner = size <= a
        middle = (size > a) * (size <= b)
        outer = size > b
        left = maths.fmax(c - size, 0.0) / (c - b)  # of the descent
        hampel_cost = (
            inner * size * size / 2
            + middle * a * (size - a / 2)
            + outer * a * (b - a / 2 + (c - b) * (1 - left * left) / 2)
        )
        hampel_weight = a / maths.fmax(size, a) * maths.fmin(left, 1.0)
        fair_weight = a / (a + size)
        return Loss(
            fair * a * (size - a * maths.log1p(fair * size / a)) + (1 - fair) * hampel_cost,
            fair * fair_weight + (1 - fair) * hampel_weight,
            # Hampel's negative curvature is dropped: it would make covariances indefinite.
            fair * fair_weight * fair_weight + (1 - fair) * inner,
        )

    return loss


_array_loss = _loss_in(np)
symbolic_loss = _loss_in(casadi)
loss = kernel(_array_loss)
