"""What a sensor gave, and the plain reading with Gaussian noise that says the same.

Replicates, a reading's own sd, a relative error and a limit all come down to a value and an sd. Nothing
beyond this file tells them apart.
"""

import math
from typing import Annotated

import numpy as np
from scipy.special import erfcx

from estimator.collocation.plant import Plant
from kkt.kernels import Floats, Records

# A reading's use.
USED = 1.0
UNUSED = 0.0  # missing, out of range, switched off or frozen
SET_ASIDE = -1.0  # too far from its prediction to be used, though it may prove true

# A checkpoint holds these in this order.
READING = np.dtype(
    [
        ("measured", float),  # the mean of any replicates
        ("side", float),  # -1 if the truth is at or below that, and 1 if at or above
        ("own_sd", float),  # NaN if it brought none
        ("count", float),  # of replicates
        ("value", float),  # of the equivalent reading
        ("sd", float),  # of that, or NaN if it is the sensor's
        ("spread", float),  # the sd of all its noise, if it shares some with other sensors
        ("use", float),
    ]
)
Readings = Annotated[Records, READING, 1]
GIVEN_FIELDS = "measured", "side", "own_sd", "count"
BLANK_READING = (math.nan, 0.0, math.nan, 1.0, math.nan, math.nan, 0.0, UNUSED)

_KNOWN_SHARE = 1 / 3  # of itself, to which the model must know a reading's sd
_LEAST_OF_TYPICAL = 1e-9  # sds, where a purely relative error would be 0
_CERTAIN = 7.0  # sds beyond a limit, where it tells nothing more
_IMPOSSIBLE = 1e3  # sds short of it, where it is as good as a reading


class ReadingNoise:
    """The arrays may be of one sample, or have a row for each."""

    def __init__(self, plant: Plant) -> None:
        self._typical_sds = plant.sensor_sds[: plant.sensors]
        self._relative_sds = np.array([sensor.relative_sd for sensor in plant.model.sensors.values()])
        self._shares = np.isin(np.arange(plant.sensors), plant.channels.sharers)
        self._own_share = plant.wiring.own_share
        self.constant_sds = plant.constant_sds.copy()

    def find_equivalents(self, readings: Records, predicted: Floats, variances: Floats | float) -> None:
        """Fill in `value`, `sd` and `spread`, given the model's values without these readings."""
        measured = readings["measured"]
        is_censored = readings["side"] != 0
        sds = self.sds(
            readings, np.where(is_censored, measured, self._levels(readings, predicted, variances))
        )
        shares = self._shares & ~is_censored & ~np.isnan(measured)
        readings["value"] = measured
        readings["spread"] = np.where(shares, sds, 0.0)
        own_sds = np.where(shares, math.sqrt(self._own_share) * sds, sds)
        if is_censored.any():
            values, widened = _matched_moments(readings["side"], measured, sds, predicted, variances)
            readings["value"] = np.where(is_censored, values, measured)
            own_sds = np.where(is_censored, widened, own_sds)
        readings["sd"] = np.where(own_sds == self._typical_sds, np.nan, own_sds)

    def shared_variances(self, readings: Records) -> Floats:
        return (1 - self._own_share) * readings["spread"] ** 2

    def sds(self, readings: Records, levels: Floats) -> Floats:
        """Of their noise, if the model has these values."""
        stated = np.hypot(self.constant_sds, self._relative_sds * levels)
        stated = np.where(
            self.constant_sds > 0, stated, np.fmax(stated, _LEAST_OF_TYPICAL * self._typical_sds)
        )
        return np.where(np.isnan(readings["own_sd"]), stated, readings["own_sd"]) / np.sqrt(readings["count"])

    def _levels(self, readings: Records, predicted: Floats, variances: Floats | float) -> Floats:
        """The value of which a relative error is a share.

        The prediction does not depend on the noise, so it brings no bias. But a vague one could make a poor
        reading seem precise, so that is first corrected.
        """
        sds = self.sds(readings, predicted)
        is_vague = self._relative_sds * np.sqrt(variances) > _KNOWN_SHARE * sds
        gains = variances / (variances + sds**2)
        return predicted + is_vague * gains * np.nan_to_num(readings["measured"] - predicted)


def _matched_moments(
    sides: Floats, limits: Floats, sds: Floats, predicted: Floats, variances: Floats | float
) -> tuple[Floats, Floats]:
    """The reading that would give the same mean and variance as "at or beyond the limit" does.

    For a prediction with no variance, that is Newton's step on the censored (Tobit) likelihood.
    """
    spreads = np.sqrt(sds**2 + variances)
    beyond = np.nan_to_num(sides * (predicted - limits) / spreads)
    within_reach = beyond.clip(-_IMPOSSIBLE, _CERTAIN)
    pull = math.sqrt(2 / math.pi) / erfcx(-within_reach / math.sqrt(2))  # the inverse Mills ratio
    curvature = pull * (pull + within_reach)
    values = np.where(beyond < -_IMPOSSIBLE, limits, predicted + sides * spreads * pull / curvature)
    return values, np.sqrt(sds**2 / curvature + variances * (1 / curvature - 1))
