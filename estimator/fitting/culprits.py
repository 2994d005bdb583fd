"""The readings that may be holding a fit in a false optimum.

A sharp peak on the wrong side of one reading cannot get past it. That reading need not have the largest
residual, since the fit bends to it. It is the one without which the sum of squares would fall the most: that
with the largest studentised residual.
"""

import numpy as np
from scipy.special import chdtri

from estimator.fitting.objective import Objective, Point
from kkt.kernels import Flags, Floats, Indices

_BEYOND_CHANCE = chdtri(1, 0.01)  # variances of a reading
_TO_BLAME = 0.25  # of its experiment's sum of squares
_LEAST_FREEDOM = 1e-6  # of a reading, below which its residual is only the fit's tolerance


def culprits(objective: Objective, point: Point) -> Flags:
    """[sample, sensor], with at most one in each experiment."""
    study = objective.study
    found = point.innovations
    variance = objective.variance(point) if study.weighing.scales else 1.0
    owners = objective.experiments_of(found.samples)
    is_reading = found.columns < study.chain.plant.sensors
    is_culprit = np.zeros(study.weighing.measured.shape, bool)
    for experiment in np.unique(owners[is_reading]):
        rows = np.flatnonzero(is_reading & (owners == experiment))
        squares = found.values[rows] ** 2
        freedom = 1 - _leverages(objective, point, experiment, rows)
        gains = squares / np.where(freedom > _LEAST_FREEDOM, freedom, np.inf)
        if gains.max() > max(_BEYOND_CHANCE * variance, _TO_BLAME * squares.sum()):
            worst = rows[gains.argmax()]
            is_culprit[found.samples[worst], found.columns[worst]] = True
    return is_culprit


def _leverages(objective: Objective, point: Point, experiment: int, rows: Indices) -> Floats:
    """The share of each reading's error that the fit takes up. Other experiments hold what is shared."""
    variables = objective.variables
    is_free = ~variables.is_fixed
    is_alone = len(objective.study.chain.experiments) == 1
    moves = np.r_[is_free[variables.owners == experiment], is_free[: variables.shared] & is_alone]
    priors = point.entries.prior_rows[experiment, :, :-1]
    slopes = np.vstack([point.innovations.slopes[rows], priors])[:, moves]
    norms = np.linalg.norm(slopes, axis=0)
    axes, strengths, _ = np.linalg.svd(slopes / np.where(norms > 0, norms, 1.0), full_matrices=False)
    return np.square(axes[: len(rows), strengths > objective.resolution]).sum(axis=1)
