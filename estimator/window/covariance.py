"""Covariances along a solved window: a Kalman filter's recursion, linearised about the solution.

That is the inverse of the Gauss-Newton reduced Hessian, marginalised stage by stage. Readings count with
their final robust weights. Bounds do not count, so a state that rests on one keeps its variance.
"""

import numpy as np

from estimator.collocation.mesh import Mesh
from estimator.sensors.cost import Columns
from estimator.sensors.losses import REJECTED_WEIGHT, loss
from estimator.window.square_roots import WIDE, images, posterior_root, predicted_root
from estimator.window.window import Window
from kkt import Problem, Solution, add_link_covariance
from kkt.kernels import Floats, Matrices, Matrix, Struct, copy_into, given, kernel


class Covariances(Struct):
    priors: Matrices  # the root of each sample's state, before its readings
    variances: Matrix  # of each sample's states, after its readings
    weights: Matrix  # [sample, sensor]
    samples_since_use: int  # how many of the newest samples have no reading that counts
    newest_root: Matrix  # of the newest sample's state, after its readings
    last_root: Matrix  # at the start of the last stage
    last_disturbance: Matrix  # Q at its end
    predicted_root: Matrix  # of the state there, with that disturbance
    is_wide: bool  # whether the careful forms were needed


@kernel
def filter_covariances(
    columns: Columns, window: Window, mesh: Mesh, problem: Problem, solution: Solution, sds: Floats
) -> Covariances:
    """`sds` are the sensors' own. The settled stages give only their weights."""
    for carefully in (False, True):
        found = _recursion(columns, window, mesh, problem, solution, sds, carefully)
        if not found.is_wide:
            break
    return found


@kernel
def _recursion(
    columns: Columns,
    window: Window,
    mesh: Mesh,
    problem: Problem,
    solution: Solution,
    sds: Floats,
    carefully: bool,
) -> Covariances:
    iterate = solution.iterate
    sensitivities = solution.sensitivities
    nodes = mesh.nodes
    anchor = window.anchor
    first_settled, after_settled = window.settled_stages(mesh)
    nx = columns.nx
    priors = np.empty((len(nodes), nx, nx))
    variances = np.zeros((len(nodes), nx))
    weights = np.zeros((len(nodes), columns.ny))
    precisions = np.empty(columns.ny)
    unkept_weights = np.empty(columns.ny)
    disturbance = np.empty((nx, nx))
    prior = root = newest_root = window.arrival.root
    is_wide = carefully
    sample = -1
    last_used = -(2**40)
    for k in range(len(iterate)):
        is_node = sample + 1 < len(nodes) and k == nodes[sample + 1]
        if is_node:
            sample += 1
            if _weigh(columns, problem.data[k], iterate[k], weights[sample], precisions):
                last_used = sample
        if anchor is not None and first_settled <= k < after_settled:
            prior = given(anchor)
            continue

        root = prior
        if is_node:
            seen = images(prior, sensitivities[k, nx : nx + columns.ny], carefully)
            is_wide |= _is_wide(seen, sds, precisions)
            root = newest_root = posterior_root(prior, seen, precisions, carefully)
            copy_into(prior, priors[sample])
            for i in range(nx):
                for j in range(nx):
                    variances[sample, j] += root[i, j] ** 2
        elif columns.ny > columns.sensors and problem.bounded[k]:  # The equalities also hold within a gap.
            _weigh(columns, problem.data[k], iterate[k], unkept_weights, precisions)
            seen = images(prior, sensitivities[k, nx : nx + columns.ny], carefully)
            root = posterior_root(prior, seen, precisions, carefully)

        disturbance.fill(0.0)
        add_link_covariance(problem, k, disturbance)
        prior = predicted_root(images(root, sensitivities[k, :nx], carefully), disturbance, carefully)
    precisions.fill(0.0)
    is_wide |= _is_wide(images(prior, sensitivities[-1, nx : nx + columns.ny], carefully), sds, precisions)
    unused = len(nodes) - 1 - last_used
    return Covariances(priors, variances, weights, unused, newest_root, root, disturbance, prior, is_wide)


@kernel
def _is_wide(seen: Floats, sds: Floats, precisions: Floats) -> bool:
    for k in range(len(seen)):
        for j in range(len(sds)):
            if not abs(seen[k, j]) <= WIDE * sds[j] or abs(seen[k, j]) * precisions[j] > WIDE:
                return True
    return False


@kernel
def _weigh(columns: Columns, data: Floats, variables: Floats, weights: Floats, precisions: Floats) -> bool:
    """Fill in a node's robust weights, and its readings' 1 / sd under them. True if any reading counts."""
    counts = False
    for j in range(columns.ny):
        precisions[j] = data[columns.precisions + j]
        if precisions[j]:
            residual = (data[columns.readings + j] - variables[columns.y + j]) * precisions[j]
            at = columns.losses + 3 * j
            weights[j] = loss(residual, data[at], data[at + 1], data[at + 2]).weight
            precisions[j] *= np.sqrt(weights[j])
            counts |= j < columns.sensors and weights[j] > REJECTED_WEIGHT
    return counts
