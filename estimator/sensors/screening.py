"""Decide whether a reading is used at all, before any loss weighs it."""

from typing import Annotated

import numpy as np

from estimator.sensors.readings import SET_ASIDE, UNUSED, USED
from estimator.sensors.track_record import is_frozen
from kkt.kernels import Floats, Records, kernel

SENSOR = np.dtype(
    [
        ("low", float),
        ("high", float),
        ("sd", float),
        ("is_robust", bool),
        ("is_convex", bool),
        ("is_on", bool),
        ("may_freeze", bool),
    ],
    align=True,
)
Sensors = Annotated[Records, SENSOR, 1]
SCREENED = np.dtype(
    [
        ("use", float),
        ("precision", float),  # 1 / sd if it is used, and else 0
        ("surprise", float),  # the innovation over its predicted sd
        ("least_surprise", float),  # the same, if it may fit a rival branch
        ("innovation_sd", float),  # that sd, over the reading's own
    ]
)
Screened = Annotated[Records, SCREENED, 1]

_ABSURD_SURPRISE = 1e6  # even least squares should not chase an error code such as 1e12
_FAR_SURPRISE = 4.0


@kernel
def screen(
    sensors: Records,
    records: Records,
    readings: Records,
    predicted: Floats,
    innovation_sds: Floats,
    reaches: Floats,
    screened: Records,
) -> None:
    """Fill in `screened`, and each reading's use.

    The innovations' sds, and the `reaches` to any rivals' predictions, are in units of the readings' sds.
    """
    for j in range(len(readings)):
        sensor = sensors[j]
        record = records[j]
        reading = readings[j].measured
        if not readings[j].side:
            readings[j].value = reading
        sd = sensor.sd if np.isnan(readings[j].sd) else readings[j].sd
        # A sensor that rests at the end of its range may be saturated, which still tells something.
        frozen = sensor.may_freeze and record.lowest < reading < record.highest and is_frozen(record, reading)
        surprise = (readings[j].value - predicted[j]) / (sd * innovation_sds[j])
        least_surprise = surprise * min(innovation_sds[j] / reaches[j], 1.0)
        if not (sensor.is_on and sensor.low <= reading <= sensor.high) or (sensor.is_robust and frozen):
            use = UNUSED
        elif abs(least_surprise) > _ABSURD_SURPRISE:
            use = SET_ASIDE
        elif sensor.is_robust and sensor.is_convex and _is_far_and_alone(least_surprise, record.surprise):
            use = (
                SET_ASIDE  # A convex loss never stops pulling, so it gets a far reading only once confirmed.
            )
        else:
            use = USED
        readings[j].use = use
        screened[j].use = use
        screened[j].precision = 1 / sd if use == USED else 0.0
        screened[j].surprise = 0.0 if use == UNUSED else min(max(surprise, -1e100), 1e100)
        screened[j].least_surprise = 0.0 if use == UNUSED else min(max(least_surprise, -1e100), 1e100)
        screened[j].innovation_sd = innovation_sds[j]


@kernel
def _is_far_and_alone(surprise: float, last: float) -> bool:
    """It is not alone if the sensor's last reading lay on the same side, and was far too or half as far."""
    return abs(surprise) > _FAR_SURPRISE and last * np.sign(surprise) < min(_FAR_SURPRISE, abs(surprise) / 2)
