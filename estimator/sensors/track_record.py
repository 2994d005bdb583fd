"""What a sensor has done so far, and whether it has frozen."""

from typing import Annotated, Any

import numpy as np

from kkt.kernels import Records, kernel

# A checkpoint holds these in this order.
TRACK_RECORD = np.dtype(
    [
        ("last", float),  # reading
        ("change", float),  # from the reading before that
        ("repeats", float),  # of the last reading
        ("changes", float),  # how many there have been
        ("resolution", float),  # the smallest of them
        ("flicker", float),  # the running size of those that were taken back at once
        ("offset", float),  # the running mean of reading minus estimate
        ("misfit", float),  # the running mean square of the innovations over their predicted sds
        ("count", float),  # of the readings used
        ("streak", float),  # how many of the latest readings have all had little weight
        ("lowest", float),
        ("highest", float),
        ("surprise", float),  # the last reading's innovation over its predicted sd
        ("first_surprise", float),  # the same for the first of its repeats
        ("scatter", float),  # the running variance of the surprises, from their changes
        ("persistence", float),  # the running mean of one surprise times the next
        ("doubt", float),  # the running sum of those products, as in a CUSUM test
    ]
)
TrackRecords = Annotated[Records, TRACK_RECORD, 1]

SUSPECT_SURPRISE = 3.5
_FLICKER_MEMORY = 20  # readings


def new_records(sensors: int) -> Records:
    records = np.zeros(sensors, TRACK_RECORD)
    records["last"] = np.nan
    records["resolution"] = np.inf
    records["lowest"] = np.inf
    records["highest"] = -np.inf
    return records


@kernel
def is_frozen(record: Any, reading: float) -> bool:
    """Whether so many repeats are too unlikely, given how far the sensor flickers in units of its own steps.

    A quantised sensor flickers by about one step, so it may repeat for ever. So may a speed or a flow that
    has come to rest as predicted, since many such sensors read exactly zero then.
    """
    if reading != record.last or record.changes < 10:
        return False
    if reading == 0 and abs(record.first_surprise) <= SUSPECT_SURPRISE:
        return False
    chance = record.resolution / (2 * record.flicker)
    repeats = record.repeats + 1
    return bool(chance < 0.4 and repeats >= 4 and chance**repeats < 1e-6)


@kernel
def note_reading(record: Any, reading: float) -> None:
    change = reading - record.last
    if change == 0:
        record.repeats += 1
    elif not np.isnan(change):
        # Noise, unlike a trend or a step, takes back at once what it gave.
        flicker = min(abs(change), abs(record.change)) if change * record.change < 0 else 0.0
        record.repeats = 0
        record.changes += 1
        record.flicker += (flicker - record.flicker) / min(record.changes, _FLICKER_MEMORY)
        record.resolution = min(record.resolution, abs(change))
    record.last = reading
    record.change = change
    record.lowest = min(record.lowest, reading)
    record.highest = max(record.highest, reading)
