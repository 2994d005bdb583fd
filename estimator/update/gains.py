"""The backsolve of the on-line step, done for all possible readings before the sample comes.

The thesis' update (2.4) solves  K ds = -(d KKT / d readings) e  for the innovations e. New readings touch
only the predicted state, so all that is needed of inv(K) is that state's block P, which the held factor has
given. With H = d y / d x, and everything in units of the sensors' sds, the backsolve is then

    dx = S' V' e,        S'S = inv(inv(P) + H'H),        V = H S'.

So no KKT system is solved on line: what is left is Kalman's update, in the states' dimension. That is for
readings that count in full; `reweighting` corrects it for those that count less.
"""

from typing import NamedTuple

import numpy as np

from estimator.collocation.instant import Linearisation
from estimator.window.near_bounds import NearBounds
from estimator.window.square_roots import images, root_of
from kkt.kernels import (
    Floats,
    Matrix,
    Vector,
    copy_into,
    divide_by_lower,
    kernel,
    lower_root,
    multiply,
    multiply_by_transpose,
)


class Gain(NamedTuple):
    root: Matrix  # S
    readings: Matrix  # V
    innovation_sds: Vector


class Prior(NamedTuple):
    """The step is found in the unknowns, and moves all the quantities.

    unknowns    | x | earlier variables near a bound |
    quantities  | x | z | y | earlier variables near a bound |
    """

    values: Vector  # of the quantities
    covariance: Matrix  # P of the unknowns
    gain: Gain


class EstimateGains(NamedTuple):
    unbounded: Prior  # from the KKT factor, as if no bound were active
    node_jacobian: Matrix  # d (z, y) / d x
    precisions: Vector  # of y
    lower: Vector  # of the quantities
    upper: Vector


class ErrorBarGains(NamedTuple):
    """The same from the Gauss-Newton covariance."""

    innovation_sds: Vector
    readings: Matrix  # V
    root: Matrix  # S, with further columns for z
    variances: Vector  # of x and z, if every reading counts in full


@kernel
def find_estimate_gains(
    model: Linearisation,
    covariance: Floats,
    near: NearBounds,
    lower: Floats,
    upper: Floats,
    precisions: Floats,
) -> EstimateGains:
    nx = len(covariance)
    node = len(model.values)
    count = len(near.values)
    joint = np.empty((nx + count, nx + count))
    copy_into(covariance, joint)
    all_lower = np.full(node + count, -np.inf)
    all_upper = np.full(node + count, np.inf)
    unbounded = np.empty(node + count)
    for i in range(len(lower)):
        all_lower[i] = lower[i]
        all_upper[i] = upper[i]
    for i in range(node):
        unbounded[i] = model.values[i]
    for i in range(count):
        all_lower[node + i] = near.lower[i]
        all_upper[node + i] = near.upper[i]
        unbounded[node + i] = near.values[i]
        for j in range(len(joint)):
            joint[nx + i, j] = joint[j, nx + i] = near.covariances[i, j]
    if count:
        # Active bounds have moved the solution by P times their multipliers. Take that back, so that the
        # on-line step can start with none active.
        release = np.empty((1, nx + count))
        multiply(-1.0, near.multipliers.reshape(1, -1), near.covariances, 0.0, release)
        move_quantities(model.jacobian, release[0], unbounded, unbounded)
    gain = find_gain(root_of(covariance), model.jacobian, precisions)
    return EstimateGains(Prior(unbounded, joint, gain), model.jacobian, precisions, all_lower, all_upper)


@kernel
def find_error_bar_gains(model: Linearisation, prior_root: Floats, precisions: Floats) -> ErrorBarGains:
    nx = len(prior_root)
    nz = model.newton_gain.shape[1]
    gain = find_gain(prior_root, model.jacobian, precisions)
    of_algebraics = images(gain.root, model.jacobian[:nz], False)
    root = np.empty((nx, nx + nz))
    variances = np.zeros(nx + nz)
    for k in range(nx):
        for i in range(nx + nz):
            root[k, i] = gain.root[k, i] if i < nx else of_algebraics[k, i - nx]
            variances[i] += root[k, i] ** 2
    return ErrorBarGains(gain.innovation_sds, gain.readings, root, variances)


@kernel
def find_gain(prior_root: Floats, node_jacobian: Floats, precisions: Floats) -> Gain:
    """With R'R = P, B = R H' and L L' = I + B B', these are S = inv(L) R and V' = inv(L) B."""
    nx = len(prior_root)
    ny = len(precisions)
    seen = images(prior_root, node_jacobian[len(node_jacobian) - ny :], False)
    innovation_sds = np.ones(ny)
    for k in range(nx):
        for j in range(ny):
            seen[k, j] *= precisions[j]
            innovation_sds[j] += seen[k, j] ** 2
    information = np.empty((nx, nx))
    multiply_by_transpose(1.0, seen, seen, 0.0, information)
    for i in range(nx):
        information[i, i] += 1.0
    lower = lower_root(information)
    root = prior_root.copy()
    divide_by_lower(lower, root)
    divide_by_lower(lower, seen)
    readings = np.empty((ny, nx))
    for j in range(ny):
        innovation_sds[j] = np.sqrt(innovation_sds[j])
        for k in range(nx):
            readings[j, k] = seen[k, j]
    return Gain(root, readings, innovation_sds)


@kernel
def move_quantities(node_jacobian: Floats, step: Floats, before: Floats, after: Floats) -> None:
    """Move every quantity by a step of the unknowns."""
    count, nx = node_jacobian.shape
    for i in range(len(step)):
        at = i if i < nx else count + i
        after[at] = before[at] + step[i]
    for i in range(count):
        total = 0.0
        for j in range(nx):
            total += node_jacobian[i, j] * step[j]
        after[nx + i] = before[nx + i] + total
