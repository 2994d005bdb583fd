"""Correct the prediction with the real readings, within the bounds.

An active bound acts as a very precise sensor, which is read before the real ones. A bound that the step
crosses becomes active, one whose multiplier has the wrong sign becomes inactive, and the step is taken again
until neither happens.
"""

from typing import NamedTuple

import numpy as np

from estimator.update.gains import EstimateGains, Prior, find_gain, move_quantities
from estimator.update.reweighting import Reweighted, reweight
from estimator.window.square_roots import root_of
from kkt.kernels import (
    Floats,
    Indices,
    Records,
    Struct,
    Vector,
    divide_by_lower,
    kernel,
    lower_root,
    multiply,
    multiply_by_transpose,
    transpose_multiply,
)

_BOUND_SD = 1e-5  # as a sensor, over the sd of its variable
_MOST_ROUNDS = 20


class Correction(Struct):
    """The newest node after its readings, x_{k|k}."""

    values: Vector  # x, z, y
    sds: Vector  # of x and z
    weights: Vector
    multipliers: Vector  # of the link into the node


class _ActiveBounds(NamedTuple):
    """As sensors, with a row for each. Their innovations e have the covariance L L' = I + A P A'."""

    quantities: Indices
    gradients: Floats  # A
    lower: Floats  # L
    covariances: Floats  # inv(L) A P
    innovations: Floats  # inv(L) e, as a column


@kernel
def correct(
    gains: EstimateGains, readings: Records, screened: Records, losses: Records, result: Correction
) -> bool:
    """Fill in all of the result but its sds. False if the active set did not settle."""
    ny = len(result.weights)
    y = len(result.values) - ny
    sides = np.zeros(len(gains.lower))  # +1 where a lower bound is active, and -1 where an upper is
    moved = np.empty(len(sides))
    multipliers = np.empty(len(gains.unbounded.covariance))
    innovations = np.zeros(ny)
    surprises = np.zeros(ny)
    used = np.ones(ny, np.bool_)
    no_rows = np.empty((0, 0))
    active = _ActiveBounds(np.empty(0, np.intp), no_rows, no_rows, no_rows, no_rows)
    prior = gains.unbounded
    for _ in range(_MOST_ROUNDS):
        for j in range(len(readings)):
            used[j] = screened[j].precision > 0
            if used[j]:
                innovations[j] = (readings[j].value - prior.values[y + j]) * screened[j].precision
                surprises[j] = screened[j].least_surprise
        for j in range(len(readings), ny):  # the equalities
            innovations[j] = -prior.values[y + j]

        robust = reweight(prior.gain.readings, innovations, surprises, used, losses)
        _take_step(gains, prior, robust, multipliers, moved)
        has_crossed = _activate_crossed(gains, moved, sides)
        has_released = _release_pulling(active, multipliers, sides)
        if has_crossed or has_released:
            active = _active_bounds(gains, sides)
            prior = _on_bounds(gains, active)
            continue

        for i in range(len(result.multipliers)):
            result.multipliers[i] = multipliers[i]
        for i in range(len(result.values)):
            result.values[i] = moved[i]
        for j in range(ny):
            result.weights[j] = robust.weights[j]
        return bool(np.isfinite(moved[0]))
    return False


@kernel
def _take_step(
    gains: EstimateGains, prior: Prior, robust: Reweighted, multipliers: Floats, moved: Floats
) -> None:
    """Fill in the moved quantities, and the unknowns' multipliers from the readings alone, H' influences."""
    count, nx = gains.node_jacobian.shape
    reading_jacobian = gains.node_jacobian[count - len(gains.precisions) :]
    multipliers.fill(0.0)
    for j in range(len(reading_jacobian)):
        influence = robust.influences[j] * gains.precisions[j]
        for i in range(nx):
            multipliers[i] += influence * reading_jacobian[j, i]
    step = np.zeros(len(multipliers))
    for k in range(nx):
        move = robust.move[k]
        for i in range(nx):
            step[i] += move * prior.gain.root[k, i]
    for earlier in range(nx, len(step)):
        for i in range(nx):
            step[earlier] += prior.covariance[earlier, i] * multipliers[i]
    move_quantities(gains.node_jacobian, step, prior.values, moved)


@kernel
def _activate_crossed(gains: EstimateGains, moved: Floats, sides: Floats) -> bool:
    changed = False
    for i in range(len(moved)):
        margin = 1e-9 * abs(gains.unbounded.values[i])
        if not sides[i] and (moved[i] < gains.lower[i] - margin or moved[i] > gains.upper[i] + margin):
            sides[i] = 1.0 if moved[i] < gains.lower[i] else -1.0
            changed = True
    return changed


@kernel
def _release_pulling(active: _ActiveBounds, multipliers: Floats, sides: Floats) -> bool:
    """The bounds' own multipliers are  inv(L L') (e - A P multipliers).  They are added to the unknowns'."""
    count = len(active.quantities)
    own = np.empty(count)
    for r in range(count - 1, -1, -1):
        rest = active.innovations[r, 0]
        for i in range(len(multipliers)):
            rest -= active.covariances[r, i] * multipliers[i]
        for later in range(r + 1, count):
            rest -= active.lower[later, r] * own[later]
        own[r] = rest / active.lower[r, r]
    changed = False
    for r, quantity in enumerate(active.quantities):
        for i in range(len(multipliers)):
            multipliers[i] += own[r] * active.gradients[r, i]
        if own[r] * sides[quantity] < 0:
            sides[quantity] = 0.0
            changed = True
    return changed


@kernel
def _active_bounds(gains: EstimateGains, sides: Floats) -> _ActiveBounds:
    prior = gains.unbounded
    quantities: Indices = np.flatnonzero(sides)
    count = len(quantities)
    gradients = np.zeros((count, len(prior.covariance)))
    innovations = np.empty((count, 1))
    for r, i in enumerate(quantities):
        precision = _bound_as_sensor(gains, i, gradients[r])
        bound = gains.lower[i] if sides[i] > 0 else gains.upper[i]
        innovations[r, 0] = (bound - prior.values[i]) * precision
    covariances = np.empty_like(gradients)
    multiply(1.0, gradients, prior.covariance, 0.0, covariances)
    innovation_covariance = np.empty((count, count))
    multiply_by_transpose(1.0, covariances, gradients, 0.0, innovation_covariance)
    for r in range(count):
        innovation_covariance[r, r] += 1.0
    lower = lower_root(innovation_covariance)
    divide_by_lower(lower, covariances)
    divide_by_lower(lower, innovations)
    return _ActiveBounds(quantities, gradients, lower, covariances, innovations)


@kernel
def _on_bounds(gains: EstimateGains, active: _ActiveBounds) -> Prior:
    """Kalman's update with the active bounds leaves this prior for the readings."""
    nx = gains.node_jacobian.shape[1]
    covariance = gains.unbounded.covariance.copy()
    transpose_multiply(-1.0, active.covariances, active.covariances, 1.0, covariance)
    step = np.empty((1, len(covariance)))
    transpose_multiply(1.0, active.innovations, active.covariances, 0.0, step)
    values = np.empty(len(gains.lower))
    move_quantities(gains.node_jacobian, step[0], gains.unbounded.values, values)
    gain = find_gain(root_of(covariance[:nx, :nx].copy()), gains.node_jacobian, gains.precisions)
    return Prior(values, covariance, gain)


@kernel
def _bound_as_sensor(gains: EstimateGains, quantity: int, gradient: Floats) -> float:
    """Fill in a quantity's gradient in the unknowns, in units of that sensor's sd. Return 1 / the sd."""
    count, nx = gains.node_jacobian.shape
    if nx <= quantity < nx + count:
        for j in range(nx):
            gradient[j] = gains.node_jacobian[quantity - nx, j]
    else:
        gradient[quantity if quantity < nx else quantity - count] = 1.0
    variance = 0.0
    for i in range(len(gradient)):
        for j in range(len(gradient) if gradient[i] else 0):
            variance += gradient[i] * gains.unbounded.covariance[i, j] * gradient[j]
    precision = 1 / (_BOUND_SD * np.sqrt(variance)) if variance > 1e-150 else 0.0
    for i in range(len(gradient)):
        gradient[i] *= precision
    return precision
