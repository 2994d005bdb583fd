"""What the innovations say about whether the estimator still has the plant.

A sound estimator's innovations are white, whatever their size. So the sign of being lost is that one surprise
resembles the last: their product has the mean 0 for noise of any level, and b^2 for a bias of b sds.
"""

import math
from typing import Any

import numpy as np

from estimator.sensors.readings import UNUSED
from estimator.sensors.screening import Screened
from kkt.kernels import Records, entry, kernel

_FREEDOM = 8.0  # of Student's t, under which a spike does not decide between two hypotheses
_LARGEST = 4.0  # the most that one surprise counts
_LARGEST_CHANGE = 8.0  # so that one step does not pass for scatter
_MEMORY = 6  # readings
_SCATTER_MEMORY = 30
_LOST_BIAS = 3.0  # sds
_ALLOWANCE = 0.5  # of the running sum, for each reading
# That sum passes these by chance about once in 500 readings, and once in ten million.
_EARLY_DOUBT = 7.0
_LATE_DOUBT = 20.0


@kernel
def note_surprise(record: Any, surprise: float, counts: bool) -> None:
    """`counts` is whether the reading has any weight."""
    last = record.surprise
    if record.count:
        change = min(abs(surprise - last), _LARGEST_CHANGE * max(math.sqrt(record.scatter), 1.0))
        record.scatter += (change**2 / 2 - record.scatter) / min(record.count, _SCATTER_MEMORY)
    # Noise that is larger than stated calls for a warning, and does not make a bias.
    doubt_of_scatter = 1 + 2 / math.sqrt(min(record.count, _SCATTER_MEMORY) + 1)
    unit = max(math.sqrt(record.scatter * doubt_of_scatter), 1.0)
    record.persistence += (_clipped(surprise / unit) * _clipped(last / unit) - record.persistence) / _MEMORY
    product = _clipped(surprise) * _clipped(last)
    record.doubt = min(max(record.doubt + product * counts - _ALLOWANCE, 0.0), 2 * _LATE_DOUBT)
    record.surprise = surprise


@kernel
def _clipped(surprise: float) -> float:
    return min(max(surprise, -_LARGEST), _LARGEST)


@kernel
def is_lost(sensors: Records, records: Records, readings: Records) -> bool:
    """One biased sensor among sound ones is the sensor's fault, unless least squares lets it lead."""
    biased = read = 0
    for j in range(len(readings)):
        if sensors[j].is_on and records[j].count:
            read += 1
            if records[j].persistence > _LOST_BIAS**2 and not np.isnan(readings[j].measured):
                biased += 1 if sensors[j].is_robust else len(readings)
    return 2 * biased > read


@kernel
def raises_doubt(sensors: Records, records: Records, is_early: bool) -> bool:
    """A wrong branch is mostly taken early, while the prior is wide, so less evidence will do then.

    Later, a redescending loss puts one sensor's bias down to that sensor, so it takes most of them.
    """
    limit = (_EARLY_DOUBT if is_early else _LATE_DOUBT) + 1.4 * math.log(len(records))
    doubters = 0
    for j in range(len(records)):
        if records[j].doubt > limit and (is_early or sensors[j].is_convex):
            return True
        doubters += records[j].doubt > limit or records[j].persistence > _LOST_BIAS**2
    return 2 * doubters > len(records)


@entry
def improbability(screened: Screened) -> float:
    """The negative log-likelihood of a sample's readings, given their predictions, but for a constant."""
    total = 0.0
    for reading in screened:
        if reading.use != UNUSED:
            total += 0.5 * (_FREEDOM + 1) * math.log1p(reading.surprise**2 / _FREEDOM)
            total += math.log(reading.innovation_sd)
    return total


@kernel
def student_weight(surprise: float) -> float:
    return min((_FREEDOM + 1) / (_FREEDOM + surprise**2), 1.0)
