"""Move a prediction to a real sample along the sensitivities of the held factor.

A pinned bound acts as one more, very precise, sensor.
"""

from typing import Any

import numpy as np

from estimator.losses import OUT_OF_REACH
from estimator.online.gains import Gains, condition, spread_step
from estimator.online.reweighting import settle
from kkt.compiled import Floats, kernel
from kkt.linear.dense import copy_into, multiply

_PIN = 1e-5  # a pin's sd over that of its variable
_MOST_ROUNDS = 20


@kernel
def correct(
    gains: Gains,
    node_slopes: Floats,
    readings: Floats,
    screening: Floats,
    shapes: Floats,
    values: Floats,
    weights: Floats,
    force: Floats,
) -> bool:
    """Fill in x, z and y, the weights, and the force on x. False if the bounds did not settle."""
    sensors, (lower, free, upper) = len(readings), (gains.limits[0], gains.limits[1], gains.limits[2])
    pins, moved = np.zeros(len(free)), np.empty(len(free))  # a pin is +1 on a lower bound and -1 on an upper
    step, pull = np.empty((1, len(gains.released))), np.empty((1, len(gains.released)))
    for _ in range(_MOST_ROUNDS):
        pinned: Any = np.flatnonzero(pins)
        slopes, inverse, gain, row_shapes = gains.slopes, gains.inverse, gains.gain, shapes
        rows = np.zeros((3, sensors + len(pinned)))
        innovations, surprises, row_weights = rows[0], rows[1], rows[2]
        used = np.ones(len(innovations), np.bool_)
        for j in range(sensors):
            used[j] = screening[1, j] > 0
            if used[j]:
                innovations[j] = (readings[j] - free[len(values) - sensors + j]) * screening[1, j]
                surprises[j] = screening[2, j]
        if len(pinned):
            slopes, row_shapes = np.zeros((len(used), len(gains.released))), np.empty((3, len(used)))
            copy_into(gains.slopes, slopes)
            copy_into(shapes, row_shapes)
            for r, i in enumerate(pinned):
                precision = _pin_slopes(gains.covariance, node_slopes, i, slopes[sensors + r])
                innovations[sensors + r] = ((lower[i] if pins[i] > 0 else upper[i]) - free[i]) * precision
                for c in range(3):
                    row_shapes[c, sensors + r] = OUT_OF_REACH[c]
            inverse, gain = condition(slopes, gains.covariance)

        effective, forces = settle(inverse, innovations, surprises, used, row_shapes, row_weights)
        multiply(1.0, effective.reshape(1, -1), gain, 0.0, step)
        spread_step(node_slopes, step[0], free, moved)
        settled = True
        for i in range(len(moved)):
            margin = 1e-9 * abs(free[i])
            if not pins[i] and (moved[i] < lower[i] - margin or moved[i] > upper[i] + margin):
                pins[i], settled = (1.0 if moved[i] < lower[i] else -1.0), False
        for r, i in enumerate(pinned):
            if forces[sensors + r] * pins[i] < 0:
                pins[i], settled = 0.0, False
        if settled:
            multiply(1.0, forces.reshape(1, -1), slopes, 0.0, pull)
            for i in range(len(values)):
                values[i] = moved[i]
            for j in range(sensors):
                weights[j] = row_weights[j]
            for i in range(len(force)):
                force[i] = pull[0, i]
            return bool(np.isfinite(moved[0]))
    return False


@kernel
def _pin_slopes(covariance: Floats, node_slopes: Floats, quantity: int, slopes: Floats) -> float:
    """Fill in a quantity's slopes in the unknowns, in units of its pin's sd. Return 1 / that sd."""
    count, nx = node_slopes.shape
    if nx <= quantity < nx + count:
        for j in range(nx):
            slopes[j] = node_slopes[quantity - nx, j]
    else:
        slopes[quantity if quantity < nx else quantity - count] = 1.0
    variance = 0.0
    for i in range(len(slopes)):
        for j in range(len(slopes) if slopes[i] else 0):
            variance += slopes[i] * covariance[i, j] * slopes[j]
    precision = 1 / (_PIN * np.sqrt(variance)) if variance > 1e-150 else 0.0
    for i in range(len(slopes)):
        slopes[i] *= precision
    return precision
