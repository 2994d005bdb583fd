"""Robust weights for the new readings, by a small dense problem in the predicted state alone.

With the window reduced to its prediction, the innovations e split into a move of the prediction, dx = S' t,
and the residuals r = e - V t that are left:

    minimise over t    1/2 |dx|^2 / P  +  sum_j loss_j(r_j).

At the minimum, each reading's *influence*, loss'(r) = weight * r, is the multiplier that moves the state:
dx = P H' influences. Under least squares the Hessian in t is the identity, and t = V' e. Each reading that
counts less takes a term of rank one from that Hessian, so only those readings need a factor.
"""

from typing import NamedTuple

import numpy as np

from estimator.sensors.losses import Loss, loss
from estimator.update.gains import ErrorBarGains
from estimator.window.square_roots import take_roots
from kkt.kernels import (
    Flags,
    Floats,
    Records,
    cholesky,
    divide_by_lower,
    kernel,
    multiply,
    multiply_by_transpose,
    triangularise,
)

_MOST_ITERATIONS = 100
_TOLERANCE = 1e-7
_IN_FULL = 1 - 1e-12


class Reweighted(NamedTuple):
    move: Floats  # t
    influences: Floats
    weights: Floats


class _Lessened(NamedTuple):
    """The readings whose slope is under 1. They leave the Hessian I - U'U, whose inverse is

    I + U' inv(L L') U,        L L' = I - U U'.
    """

    rows: Floats  # U, of sqrt(1 - slope) V
    lower: Floats  # L


@kernel
def reweight(
    readings: Floats, innovations: Floats, surprises: Floats, used: Flags, losses: Records
) -> Reweighted:
    """Each iteration takes every influence as a straight line, intercept + slope * r, and solves for t.

    Newton's method has the loss's curvature as the slope, and is fast. Plain reweighting has the weight, and
    never raises the cost, so it replaces any Newton step that does. `readings` is V, and its rows past the
    last sensor are least squares.
    """
    count, nx = readings.shape
    work = np.zeros((5, count))
    slopes = work[0]
    intercepts = work[1]
    residuals = work[2]
    result = Reweighted(np.empty(nx), work[3], work[4])
    move = np.empty(nx)
    for j in range(count):
        # Judged by the sensor's sd alone, a sound reading of an uncertain state would pass for a gross error.
        slopes[j] = _loss_of(losses, j, surprises[j]).weight if used[j] else 0.0

    best = np.inf
    is_newton = False
    for _ in range(_MOST_ITERATIONS):
        _solve_linearised(readings, innovations, slopes, intercepts, move)
        cost = 0.0
        for j in range(count):
            if used[j]:
                explained = 0.0
                for i in range(nx):
                    explained += readings[j, i] * move[i]
                residuals[j] = innovations[j] - explained
                influence = intercepts[j] + slopes[j] * residuals[j]
                cost += 0.5 * influence * explained + _loss_of(losses, j, residuals[j]).cost
        if is_newton and not cost <= best + 1e-9 * (1 + abs(best)):
            for j in range(count):
                slopes[j] = result.weights[j]
                intercepts[j] = 0.0
            is_newton = False
            continue

        best = cost
        is_newton = True
        converged = True
        for i in range(nx):
            result.move[i] = move[i]
        for j in range(count):
            if used[j]:
                influence = intercepts[j] + slopes[j] * residuals[j]
                here = _loss_of(losses, j, residuals[j])
                result.influences[j] = influence
                result.weights[j] = here.weight
                slopes[j] = here.curvature
                intercepts[j] = (here.weight - here.curvature) * residuals[j]
                mismatch = abs(here.weight * residuals[j] - influence)
                converged &= not mismatch > _TOLERANCE * (1 + abs(influence))
        if converged:
            break
    return result


@kernel
def _loss_of(losses: Records, j: int, residual: float) -> Loss:
    if j >= len(losses):
        return Loss(0.5 * residual**2, 1.0, 1.0)
    return loss(residual, losses[j].a, losses[j].b, losses[j].c)


@kernel
def _solve_linearised(
    readings: Floats, innovations: Floats, slopes: Floats, intercepts: Floats, move: Floats
) -> None:
    """Find the move at which each influence is on its line:  (I - U'U) t = V' (intercept + slope * e)."""
    count, nx = readings.shape
    for i in range(nx):
        move[i] = 0.0
    for j in range(count):
        influence = intercepts[j] + slopes[j] * innovations[j]
        for i in range(nx):
            move[i] += influence * readings[j, i]
    rows, lower = _factor_lessened(readings, slopes)
    shares = np.empty(len(rows))
    for r in range(len(rows)):
        rest = 0.0
        for i in range(nx):
            rest += rows[r, i] * move[i]
        for k in range(r):
            rest -= lower[r, k] * shares[k]
        shares[r] = rest / lower[r, r]
    for r in range(len(rows) - 1, -1, -1):
        share = shares[r] / lower[r, r]
        for k in range(r):
            shares[k] -= lower[r, k] * share
        for i in range(nx):
            move[i] += share * rows[r, i]


@kernel
def weighted_sds(gains: ErrorBarGains, weights: Floats, sds: Floats) -> None:
    """Fill in the sds of x and z, adding back the variance that lessened readings do not remove.

    By Gauss-Newton a reading's slope is its weight.
    """
    rows, lower = _factor_lessened(gains.readings, weights)
    divide_by_lower(lower, rows)
    added = np.empty((len(rows), len(sds)))
    multiply(1.0, rows, gains.root, 0.0, added)
    for i in range(len(sds)):
        sds[i] = gains.variances[i]
    for r in range(len(added)):
        for i in range(len(sds)):
            sds[i] += added[r, i] ** 2
    take_roots(sds)


@kernel
def _factor_lessened(readings: Floats, slopes: Floats) -> _Lessened:
    nx = readings.shape[1]
    count = 0
    for slope in slopes:
        count += slope < _IN_FULL
    rows = np.empty((count, nx))
    if not count:
        return _Lessened(rows, rows)
    row = 0
    for j in range(len(slopes)):
        if slopes[j] < _IN_FULL:
            share = np.sqrt(1 - slopes[j])
            for i in range(nx):
                rows[row, i] = share * readings[j, i]
            row += 1
    if count > nx:  # Only U'U matters, so as many rows as there are states will do.
        triangularise(rows)
        rows = rows[:nx]
    lower = np.empty((len(rows), len(rows)))
    multiply_by_transpose(-1.0, rows, rows, 0.0, lower)
    for r in range(len(rows)):
        lower[r, r] += 1.0
    if not cholesky(lower):
        lower.fill(np.nan)
    return _Lessened(rows, lower)
