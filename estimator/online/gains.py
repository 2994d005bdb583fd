"""The backsolved columns that the on-line step needs, made before the sample comes.

They are those of a window whose next readings all count in full, and all equal their predictions. A reading
that turns out to count less is then a correction of rank one. Everything is in units of the sensors' sds.
"""

from typing import NamedTuple

import numpy as np

from estimator.background.covariance import lower_root, posterior_root, standard_deviations
from estimator.online.readout import Linearisation
from kkt.compiled import Floats, kernel
from kkt.handle import Handle
from kkt.linear.dense import copy_into, divide_by_lower, multiply, multiply_by_transpose, transpose_multiply


class Watched(NamedTuple):
    """Bounded variables at the window's earlier samples, which the step may pin or release too."""

    values: Floats
    forces: Floats  # that their bounds exert now
    lower: Floats
    upper: Floats
    covariances: Floats  # with the predicted state, and then with each other


class Gains(NamedTuple):
    """For the estimate. Quantities are numbered as in (x, z, y, watched); unknowns as in (x, watched)."""

    covariance: Floats  # P, of the unknowns, from the exact Hessian
    limits: Floats  # each quantity's lower bound, its value if no bound pulled, and its upper bound
    released: Floats  # the force on the unknowns that takes those pulls away
    slopes: Floats  # H, of the readings in the unknowns
    inverse: Floats  # N = inv(I + H P H')
    gain: Floats  # N H P


class Spreads(NamedTuple):
    """For its error bars, from the Gauss-Newton covariance."""

    innovation_sds: Floats
    inverse: Floats
    gain: Floats  # of x and z
    variances: Floats  # of x and z, if every reading counts in full


Response = Handle[tuple[Gains, Spreads]]


@kernel
def find_response(
    line: Linearisation,
    covariance: Floats,
    spread: Floats,
    watched: Watched,
    lower: Floats,
    upper: Floats,
    precisions: Floats,
) -> Response:
    spreads = _find_spreads(line, spread, precisions)
    return Handle((_find_gains(line, covariance, watched, lower, upper, precisions), spreads))


@kernel
def _find_gains(
    line: Linearisation,
    covariance: Floats,
    watched: Watched,
    lower: Floats,
    upper: Floats,
    precisions: Floats,
) -> Gains:
    nx, limited, node, count = len(covariance), len(lower), len(line.values), len(watched.values)
    joint, released = np.empty((nx + count, nx + count)), np.zeros((1, nx + count))
    copy_into(covariance, joint)
    limits = np.empty((3, node + count))
    for i in range(node):
        limits[0, i], limits[2, i] = (lower[i], upper[i]) if i < limited else (-np.inf, np.inf)
        limits[1, i] = line.values[i]
    for i in range(count):
        limits[0, node + i], limits[1, node + i], limits[2, node + i] = (
            watched.lower[i],
            watched.values[i],
            watched.upper[i],
        )
        released[0, nx + i] = -watched.forces[i]
        for j in range(len(joint)):
            joint[nx + i, j] = joint[j, nx + i] = watched.covariances[i, j]
    if count:
        step = np.empty_like(released)
        multiply(1.0, released, joint, 0.0, step)
        spread_step(line.slopes, step[0], limits[1], limits[1])
    slopes = _reading_slopes(line, precisions, nx + count)
    inverse, gain = condition(slopes, joint)
    return Gains(joint, limits, released[0], slopes, inverse, gain)


@kernel
def _find_spreads(line: Linearisation, covariance: Floats, precisions: Floats) -> Spreads:
    nx, nz, ny = len(covariance), line.remedies.shape[1], len(precisions)
    slopes = _reading_slopes(line, precisions, nx)
    reach, spread = np.empty_like(slopes), np.empty((ny, ny))
    multiply(1.0, slopes, covariance, 0.0, reach)
    multiply_by_transpose(1.0, reach, slopes, 0.0, spread)
    innovation_sds = np.empty(ny)
    for j in range(ny):
        innovation_sds[j] = np.sqrt(1 + abs(spread[j, j]))
    inverse, state_gain, algebraic_gain = (
        _invert_plus_identity(spread),
        np.empty((ny, nx)),
        np.empty((ny, nz)),
    )
    multiply(1.0, inverse, reach, 0.0, state_gain)
    multiply_by_transpose(1.0, state_gain, line.slopes[:nz], 0.0, algebraic_gain)
    gain = np.empty((ny, nx + nz))
    for j in range(ny):
        for i in range(nx + nz):
            gain[j, i] = state_gain[j, i] if i < nx else algebraic_gain[j, i - nx]
    variances = standard_deviations(
        posterior_root(covariance, line.slopes[nz:], precisions), line.slopes[:nz]
    )
    for i in range(nx + nz):
        variances[i] *= variances[i]
    return Spreads(innovation_sds, inverse, gain, variances)


@kernel
def condition(slopes: Floats, covariance: Floats) -> tuple[Floats, Floats]:
    """N and N H P."""
    reach, spread, gain = np.empty_like(slopes), np.empty((len(slopes), len(slopes))), np.empty_like(slopes)
    multiply(1.0, slopes, covariance, 0.0, reach)
    multiply_by_transpose(1.0, reach, slopes, 0.0, spread)
    inverse = _invert_plus_identity(spread)
    multiply(1.0, inverse, reach, 0.0, gain)
    return inverse, gain


@kernel
def spread_step(slopes: Floats, step: Floats, before: Floats, after: Floats) -> None:
    """Move every quantity by a step of the unknowns."""
    count, nx = slopes.shape
    for i in range(len(step)):
        at = i if i < nx else count + i
        after[at] = before[at] + step[i]
    for i in range(count):
        total = 0.0
        for j in range(nx):
            total += slopes[i, j] * step[j]
        after[nx + i] = before[nx + i] + total


@kernel
def _reading_slopes(line: Linearisation, precisions: Floats, unknowns: int) -> Floats:
    slopes, readings = (
        np.zeros((len(precisions), unknowns)),
        line.slopes[len(line.slopes) - len(precisions) :],
    )
    for j in range(len(precisions)):
        for i in range(readings.shape[1]):
            slopes[j, i] = precisions[j] * readings[j, i]
    return slopes


@kernel
def _invert_plus_identity(matrix: Floats) -> Floats:
    root = np.zeros_like(matrix)
    for j in range(len(matrix)):
        matrix[j, j] += 1.0
        root[j, j] = 1.0
    divide_by_lower(lower_root(matrix), root)
    transpose_multiply(1.0, root, root, 0.0, matrix)
    return matrix
