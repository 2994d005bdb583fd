"""What crosses the link after a stage: the exit or a restart, and the disturbance w = Q l."""

import numpy as np

from kkt.kernels.arrays import Floats, Matrix, Vector
from kkt.kernels.compiled import kernel
from kkt.kernels.entries import entry
from kkt.problem import Problem


def link_sources(problem: Problem, stages: int | slice, exits: Floats) -> Floats:
    """What enters these stages' links, before the disturbance."""
    if not len(problem.link_restarts):
        return exits
    restarts = problem.link_restarts[stages]
    return np.where(np.isnan(restarts), exits, restarts)


@kernel
def is_restarted(problem: Problem, stage: int, variable: int) -> bool:
    return len(problem.link_restarts) > 0 and not np.isnan(problem.link_restarts[stage, variable])


@entry
def add_link_covariance(problem: Problem, stage: int, total: Matrix) -> None:
    correlation = problem.link_correlations[min(stage, len(problem.link_correlations) - 1)]
    variances = problem.link_variances[stage]
    for i in range(len(variances)):
        for j in range(len(variances)):
            if correlation[i, j]:
                total[i, j] += correlation[i, j] * (np.sqrt(variances[i]) * np.sqrt(variances[j]))


@entry
def link_disturbance(problem: Problem, stage: int, multipliers: Vector, disturbance: Vector) -> None:
    """Fill in w for the link after `stage`. Stage -1 stands for the entry."""
    size = len(disturbance)
    if stage < 0:
        for i in range(size):
            disturbance[i] = 0.0
            for j in range(size):
                disturbance[i] += problem.entry_covariance[i, j] * multipliers[j]
        return
    own = min(stage, len(problem.link_correlations) - 1)
    disturbance.fill(0.0)
    for j in range(size):
        standardised = np.sqrt(problem.link_variances[stage, j]) * multipliers[j]
        for i in range(size if standardised else 0):
            disturbance[i] += problem.link_correlations[own, j, i] * standardised
    for i in range(size):
        disturbance[i] *= np.sqrt(problem.link_variances[stage, i])
