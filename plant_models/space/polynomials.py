"""Polynomials through given places, in Lagrange's form."""

import math

import casadi
import numpy as np
from casadi import SX
from numpy.typing import NDArray


def differentiation(places: NDArray) -> NDArray:
    """From the values to the slopes, at the same places."""
    gaps = places[:, None] - places + np.eye(len(places))
    weights = leading_weights(places)
    matrix = weights / weights[:, None] / gaps
    return np.asarray(matrix - np.diag(matrix.sum(axis=1)))


def leading_weights(places: NDArray) -> NDArray:
    """From the values to the coefficient of the highest power."""
    return np.asarray(1 / (places[:, None] - places + np.eye(len(places))).prod(axis=1))


def quadrature(places: NDArray) -> NDArray:
    """From the values to the integral from 0 to 1."""
    moments = np.eye(len(places))[0]
    return np.linalg.solve(np.polynomial.legendre.legvander(2 * places - 1, len(places) - 1).T, moments)


def piecewise(places: NDArray, values: SX, position: SX) -> SX:
    """Both are by [point, piece]. A piece holds up to its last place, and the ends' values beyond them."""
    position = casadi.fmin(casadi.fmax(position, places[0, 0]), places[-1, -1])

    def on(piece: int) -> SX:
        own = places[:, piece].tolist()
        weights = [math.prod((position - b) / (a - b) for b in own if b != a) for a in own]
        return casadi.dot(casadi.vertcat(*weights), values[:, piece])

    if position.is_constant():
        return on(int(places[-1].searchsorted(float(position))))
    last = places.shape[1] - 1
    value = on(last)
    for piece in reversed(range(last)):
        value = casadi.if_else(position <= places[-1, piece], on(piece), value)
    return value
