"""The four losses, as one function of a residual in units of its sensor's sd, and three constants.

Hampel's redescending loss is quadratic up to a, linear up to b, and levels off at c. Huber's is Hampel's with
b and c out of reach, and least squares has a out of reach too. b = 0 selects Fair, with a as its constant.
"""

from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any

import casadi
import numpy as np

from kkt.compiled import kernel

DEFAULT_CONSTANTS = {"least_squares": (), "fair": (1.4,), "huber": (1.345,), "redescending": (1.0, 2.0, 6.0)}
REJECTED_WEIGHT = 0.1
OUT_OF_REACH = (1e100, 2e100, 3e100)


def shape(name: str, constants: Sequence[float] | None = None) -> tuple[float, ...]:
    """Return a loss's (a, b, c). Raises ValueError, with a remedy, if the constants do not suit it."""
    usual = DEFAULT_CONSTANTS[name]
    given = usual if constants is None else tuple(constants)
    if len(given) != len(usual):
        wanted = f"{len(usual)}, such as {', '.join(f'{value:g}' for value in usual)}" if usual else "none"
        raise ValueError(f"has {len(given)} number(s), but the {name} loss takes {wanted}.")
    if not all(0 < value < 1e50 for value in given) or (
        len(given) == 3 and not given[0] <= given[1] < given[2]
    ):
        raise ValueError(f"is {', '.join(f'{value:g}' for value in given)}. Give positive, rising numbers.")
    return (given[0], 0.0, 1.0) if name == "fair" else (*given, *OUT_OF_REACH[len(given) :])


def _loss_in(maths: ModuleType) -> Callable[..., tuple[Any, Any, Any]]:
    """One definition, with no branches, serves numbers and symbols."""

    def loss(residual: Any, a: Any, b: Any, c: Any) -> tuple[Any, Any, Any]:
        """Return the cost, the weight (slope over residual) and the curvature."""
        size = maths.fabs(residual)
        fair, inner, middle = b == 0, size <= a, (size > a) * (size <= b)
        outer = size > b
        left = maths.fmax(c - size, 0.0) / (c - b)  # of the descent
        hampel_cost = (
            inner * size * size / 2
            + middle * a * (size - a / 2)
            + outer * a * (b - a / 2 + (c - b) * (1 - left * left) / 2)
        )
        hampel_weight = a / maths.fmax(size, a) * maths.fmin(left, 1.0)
        fair_weight = a / (a + size)
        return (
            fair * a * (size - a * maths.log1p(size / a)) + (1 - fair) * hampel_cost,
            fair * fair_weight + (1 - fair) * hampel_weight,
            # Hampel's negative curvature is dropped: it would make covariances indefinite.
            fair * fair_weight * fair_weight + (1 - fair) * inner,
        )

    return loss


array_loss, symbolic_loss = _loss_in(np), _loss_in(casadi)
loss = kernel(array_loss)
