"""Covariances given all of a window's readings, the later ones too.

What the later readings say of a state is carried backwards as a root R of its information R'R. Taken as one
more set of readings, that joins the filter's prior with no inverse of a covariance, which may be singular.
"""

import numpy as np

from estimator.window.solved import SolvedWindow
from estimator.window.square_roots import images, posterior_root, root_of
from kkt import Problem, add_link_covariance
from kkt.kernels import (
    Floats,
    Matrices,
    Matrix,
    copy_into,
    kernel,
    long_entry,
    multiply,
    multiply_by_transpose,
    triangularise,
)


def smoothed_roots(solved: SolvedWindow, samples: range) -> Floats:
    """Of those samples' states. The window must have no anchor."""
    columns = solved.columns
    nodes = solved.mesh.nodes
    precisions = solved.problem.data[:, columns.precisions : columns.losses].copy()
    precisions[nodes] *= np.sqrt(solved.covariances.weights)
    first = nodes.item(samples.start)
    later = information_roots(
        solved.problem, solved.solution.sensitivities, precisions, first, len(precisions)
    )
    roots = np.empty((len(samples), columns.nx, columns.nx))
    for root, sample in zip(roots, samples, strict=True):
        prior = solved.covariances.priors[sample]
        seen = images(prior, later[nodes[sample] - first], True)
        root[:] = posterior_root(prior, seen, np.ones(columns.nx), True)
    return roots


@long_entry
def information_roots(
    problem: Problem, sensitivities: Matrices, precisions: Matrix, first: int, stop: int
) -> Floats:
    """For x at each of these stages, from its own readings and those up to the `stop`."""
    nx = problem.link_variances.shape[1]
    roots = np.empty((stop - first, nx, nx))
    root = np.zeros((nx, nx))
    stack = np.empty((nx + precisions.shape[1], nx))
    for k in range(stop - 1, first - 1, -1):
        _across_disturbance(problem, k, root)
        multiply(1.0, root, sensitivities[k, :nx], 0.0, stack[:nx])
        rows = nx
        for j in range(precisions.shape[1]):
            if precisions[k, j]:
                for i in range(nx):
                    stack[rows, i] = precisions[k, j] * sensitivities[k, nx + j, i]
                rows += 1
        if rows > nx:
            triangularise(stack[:rows])
        copy_into(stack[:nx], root)
        copy_into(root, roots[k - first])
    return roots


@kernel
def _across_disturbance(problem: Problem, stage: int, root: Floats) -> None:
    """The disturbance after the stage hides some of what later readings say. It may be of any width."""
    nx = len(root)
    hidden = 0.0
    for i in range(nx):
        for j in range(nx):
            hidden += root[i, j] ** 2 * problem.link_variances[stage, j]
    if hidden < 1e-12:
        return
    disturbance = np.zeros((nx, nx))
    add_link_covariance(problem, stage, disturbance)
    shaken = np.empty((nx, nx))
    multiply_by_transpose(1.0, root, root_of(disturbance), 0.0, shaken)
    # Eliminating the standardised disturbance leaves the information on x alone.
    joint = np.zeros((2 * nx, 2 * nx))
    for i in range(nx):
        joint[nx + i, i] = 1.0
        for j in range(nx):
            joint[i, j] = shaken[i, j]
            joint[i, nx + j] = root[i, j]
    triangularise(joint)
    for i in range(nx):
        for j in range(nx):
            root[i, j] = joint[nx + i, nx + j]
