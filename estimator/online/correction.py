"""The on-line step: move a prediction to a real sample along the sensitivities of the held factor.

The prediction solves the window with readings equal to their own predicted values, so the window's whole
response to a real reading is in one covariance. A pinned bound acts as one more, very precise, sensor.
"""

from typing import NamedTuple

import numpy as np

from estimator.losses import OUT_OF_REACH
from estimator.online.readout import Linearisation
from estimator.online.reweighting import settle_forces
from kkt.compiled import Floats, Indices, kernel
from kkt.linear.dense import copy_into, multiply, multiply_by_transpose

_PIN = 1e-5  # a pin's sd over that of its variable
_MOST_ROUNDS = 20


class Watched(NamedTuple):
    """Bounded variables at the window's earlier samples, which the step may pin or release too."""

    values: Floats
    forces: Floats  # that their bounds exert now
    lower: Floats
    upper: Floats
    covariances: Floats  # with the predicted state, and then with each other


class Correction(NamedTuple):
    values: Floats  # x, z, y
    weights: Floats
    force: Floats  # on the state: the multiplier of its link
    settled: bool


@kernel
def correct(
    line: Linearisation,
    covariance: Floats,
    watched: Watched,
    lower: Floats,
    upper: Floats,
    readings: Floats,
    precisions: Floats,
    shapes: Floats,
) -> Correction:
    nx, limited, node = len(covariance), len(lower), len(line.values)
    joint = _joint_covariance(covariance, watched.covariances)
    # Every quantity is numbered as in (x, z, y, watched). Start from where they would be with no bound.
    force = np.zeros((1, len(joint)))
    for i in range(len(watched.forces)):
        force[0, nx + i] = -watched.forces[i]
    free = _moved(line, watched, joint, force)
    pins = np.zeros(len(free))  # +1 on a lower bound, -1 on an upper one
    limits = np.empty((2, len(free)))
    for i in range(len(free)):
        limits[0, i] = lower[i] if i < limited else -np.inf if i < node else watched.lower[i - node]
        limits[1, i] = upper[i] if i < limited else np.inf if i < node else watched.upper[i - node]

    weights, values, settled = np.zeros(len(readings)), free, False
    rows = np.empty(len(free), np.intp)
    for _ in range(_MOST_ROUNDS):
        count = 0
        for i in range(len(free)):
            if pins[i] or (limited <= i < node and precisions[i - limited]):
                rows[count], count = i, count + 1
        slopes = _slopes(line, rows[:count], len(joint))
        reach, spread = np.empty_like(slopes), np.empty((count, count))
        multiply(1.0, slopes, joint, 0.0, reach)
        multiply_by_transpose(1.0, reach, slopes, 0.0, spread)
        units, innovations, row_shapes = np.empty(count), np.empty(count), np.empty((3, count))
        for r, i in enumerate(rows[:count]):
            if pins[i]:
                units[r] = 1 / (_PIN * np.sqrt(spread[r, r])) if spread[r, r] > 1e-150 else 0.0
                innovations[r] = (limits[0 if pins[i] > 0 else 1, i] - free[i]) * units[r]
            else:
                units[r] = precisions[i - limited]
                innovations[r] = (readings[i - limited] - free[i]) * units[r]
            for c in range(3):
                row_shapes[c, r] = OUT_OF_REACH[c] if pins[i] else shapes[c, i - limited]
        for r in range(count):
            for c in range(count):
                spread[r, c] *= units[r] * units[c]
        row_weights = np.zeros(count)
        forces = settle_forces(innovations, spread, row_shapes, row_weights)

        for r in range(count):
            forces[r] *= units[r]
        multiply(1.0, forces.reshape(1, count), slopes, 0.0, force)
        for i in range(len(watched.forces)):
            force[0, nx + i] -= watched.forces[i]
        values, settled = _moved(line, watched, joint, force), True
        for i in range(len(values)):
            if not pins[i] and not limits[0, i] - 1e-9 * abs(free[i]) <= values[i] <= limits[
                1, i
            ] + 1e-9 * abs(free[i]):
                pins[i], settled = (1.0 if values[i] < limits[0, i] else -1.0), False
        for r, i in enumerate(rows[:count]):
            if limited <= i < node:
                weights[i - limited] = row_weights[r]
            elif forces[r] * pins[i] < 0:
                pins[i], settled = 0.0, False
        if settled or np.isnan(values[0]):
            break
    return Correction(values[:node], weights, force[0, :nx], settled)


@kernel
def _joint_covariance(covariance: Floats, watched: Floats) -> Floats:
    if len(watched) == 0:
        return covariance
    nx = len(covariance)
    joint = np.empty((nx + len(watched), nx + len(watched)))
    copy_into(covariance, joint)
    for i in range(len(watched)):
        for j in range(len(joint)):
            joint[nx + i, j] = joint[j, nx + i] = watched[i, j]
    return joint


@kernel
def _slopes(line: Linearisation, rows: Indices, size: int) -> Floats:
    """Of the numbered quantities, in the state and the watched variables."""
    nx, node = line.slopes.shape[1], len(line.values)
    slopes = np.zeros((len(rows), size))
    for r, i in enumerate(rows):
        if nx <= i < node:
            for j in range(nx):
                slopes[r, j] = line.slopes[np.uintp(i - nx), j]
        else:
            slopes[r, i if i < nx else nx + i - node] = 1.0
    return slopes


@kernel
def _moved(line: Linearisation, watched: Watched, joint: Floats, force: Floats) -> Floats:
    nx, node = line.slopes.shape[1], len(line.values)
    step, values = np.empty_like(force), np.empty(node + len(watched.values))
    multiply(1.0, force, joint, 0.0, step)
    for i in range(nx):
        values[i] = line.values[i] + step[0, i]
    for i in range(node - nx):
        total = 0.0
        for j in range(nx):
            total += line.slopes[i, j] * step[0, j]
        values[nx + i] = line.values[nx + i] + total
    for i in range(len(watched.values)):
        values[node + i] = watched.values[i] + step[0, nx + i]
    return values
