"""Signs in the residuals that an optimum is not the right one, or the model not right."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from estimator.fitting.calibration import Optimum
from kkt.kernels import Floats

_CORRELATED = 0.25  # of neighbouring residuals
_MESH_ERROR = 1e-5  # of the readings
_LITTLE_EXPLAINED = 0.5  # of the readings' variance
_LARGE = 2.0  # times the stated variance
_CHANCE = 1e-4  # that an experiment which is fitted well seems not to be


class Misfit(NamedTuple):
    squares: float  # of the standardised innovations
    is_exact: bool
    is_large: bool  # beside the readings' sds
    has_structure: bool  # enough to try other starts
    is_wandering: bool  # and beyond all doubt
    explains_little: bool  # beside a constant for each sensor
    poor_experiments: dict[str, float]  # with their residuals over the sds, which a sum over many may hide

    @property
    def is_poor(self) -> bool:
        return self.is_large or self.has_structure


def misfit_of(optimum: Optimum) -> Misfit:
    objective = optimum.objective
    weighing = objective.study.weighing
    found = optimum.point.innovations
    weights = objective.weights(optimum.point.vector)
    squares = products = constant = 0.0
    count = 0
    sample_squares = np.zeros(len(weighing.measured))
    for sensor in range(weighing.measured.shape[1]):
        is_own = found.columns == sensor
        is_own[is_own] = weighing.is_plain[found.samples[is_own], sensor]
        values = found.values[is_own] * np.sqrt(weights.robust[found.samples[is_own], sensor])  # as it pulls
        if not len(values):
            continue
        samples = found.samples[is_own]
        precisions = weights.precisions[samples, sensor]
        readings = weights.values[samples, sensor]
        constant += np.sum(((readings - np.average(readings, weights=precisions**2)) * precisions) ** 2)
        squares += values @ values
        products += values[1:] @ values[:-1]
        count += len(values)
        sample_squares[samples] += values**2
    # What is left of readings with no noise is the mesh's error, and has structure.
    is_exact = squares <= (_MESH_ERROR * objective.readings_norm) ** 2
    correlation = 0.0 if is_exact else products / squares
    chance = 1 / np.sqrt(max(count, 1))
    return Misfit(
        squares=squares,
        is_exact=is_exact,
        is_large=not weighing.scales and squares > _LARGE * count + 20,
        has_structure=correlation > max(_CORRELATED, 2 * chance),
        is_wandering=correlation > max(2 * _CORRELATED, 4 * chance),
        explains_little=not is_exact and squares > _LITTLE_EXPLAINED * constant,
        poor_experiments={} if weighing.scales else _poor_experiments(optimum, sample_squares),
    )


def _poor_experiments(optimum: Optimum, sample_squares: Floats) -> dict[str, float]:
    """By a chi-squared test of each one's sum of squares."""
    study = optimum.objective.study
    variables = study.variables
    experiments = study.chain.experiments
    owners = optimum.objective.experiments_of(np.arange(len(sample_squares)))
    is_own = np.isnan(variables.prior_sds) & ~variables.is_fixed & (variables.owners >= 0)
    unknowns = np.bincount(variables.owners[is_own], minlength=len(experiments))
    freedom = np.maximum(np.bincount(owners, study.weighing.is_plain.sum(axis=1)) - unknowns, 1)
    squares = np.bincount(owners, sample_squares)
    poor = np.flatnonzero(squares > np.maximum(_LARGE * freedom, chdtri(freedom, _CHANCE))).tolist()
    return {experiments[number].name: float(np.sqrt(squares[number] / freedom[number])) for number in poor}
