"""Each sensor's track record: which readings to use, and what to tell the user about them."""

from collections.abc import Collection

import numpy as np

from estimator.intake.samples import ABSURD, UNUSED, USED
from estimator.losses import OUT_OF_REACH, REJECTED_WEIGHT
from estimator.modelling.plant import Plant
from kkt.compiled import Floats, kernel

HEALTH_NAMES = ("ok", "suspect", "rejected", "missing")
OK, SUSPECT, REJECTED, MISSING = range(4)

# Rows of a report. MISFIT is the running mean square of the innovations over their predicted variances.
MEASURED, PREDICTED, WEIGHT, HEALTH, OFFSET, MISFIT = range(6)
# Rows of the record. REPEATS and STREAK count the latest identical and little-weighted readings.
_LAST, _CHANGE, _REPEATS, _CHANGES, _RESOLUTION, _FLICKER, _OFFSET, _MISFIT, _COUNT, _STREAK = range(10)
_LOWEST, _HIGHEST = 10, 11

_ABSURD_SURPRISE = 1e6  # predicted sds; even least squares should not chase an error code such as 1e12
_SUSPECT_SURPRISE = 3.5
_STREAK_WEIGHT = 0.25
_OFFSET_MEMORY, _MISFIT_MEMORY, _FLICKER_MEMORY = 5, 100, 20  # readings
_MISFIT_CAP = 16.0  # so that a few spikes do not pass for wrong noise settings
_FEWEST_FOR_MISFIT = 50


class SensorHealth:
    def __init__(self, plant: Plant, shapes: Floats, off: Collection[str]) -> None:
        sensors = plant.model.sensors.values()
        robust, on = shapes[0] < OUT_OF_REACH[0], [name not in off for name in plant.model.sensors]
        self.facts = np.array(
            [[s.min for s in sensors], [s.max for s in sensors], plant.sensor_sds, robust, on]
        )
        self.record = np.zeros((12, plant.ny))
        self.record[[_LAST, _RESOLUTION, _LOWEST, _HIGHEST]] = [[np.nan], [np.inf], [np.inf], [-np.inf]]

    @property
    def streaks(self) -> Floats:
        """How many of each sensor's latest readings have all had little weight."""
        return self.record[_STREAK]

    def judge(
        self, readings: Floats, predicted: Floats, screening: Floats, fitted: Floats, weights: Floats
    ) -> Floats:
        """Add the readings to the record, and return their report. The sensors come last in each vector."""
        report = np.empty((6, len(readings)))
        _judge(self.facts, self.record, readings, predicted, screening, fitted, weights, report)
        return report


@kernel
def _is_frozen(record: Floats, j: int, reading: float) -> bool:
    """Whether so many repeats are too unlikely, given how far the sensor flickers in units of its own steps.

    A quantised sensor flickers by about one step, so it may repeat for ever.
    """
    if reading != record[_LAST, j] or record[_CHANGES, j] < 10:
        return False
    chance, repeats = record[_RESOLUTION, j] / (2 * record[_FLICKER, j]), record[_REPEATS, j] + 1
    return bool(chance < 0.4 and repeats >= 4 and chance**repeats < 1e-6)


@kernel
def screen(
    facts: Floats,
    record: Floats,
    readings: Floats,
    predicted: Floats,
    innovation_sds: Floats,
    screening: Floats,
) -> None:
    """Fill in three rows: each reading's use, its 1/sd if used, and its innovation in predicted sds."""
    for j, reading in enumerate(readings):
        low, high, sd, robust, on = facts[0, j], facts[1, j], facts[2, j], facts[3, j], facts[4, j]
        # A sensor that rests at the end of its range may be saturated, which still tells something.
        frozen = record[_LOWEST, j] < reading < record[_HIGHEST, j] and _is_frozen(record, j, reading)
        surprise = (reading - predicted[j]) / (sd * innovation_sds[j])
        if not (on and low <= reading <= high) or (robust and frozen):
            screening[0, j], screening[1, j], screening[2, j] = UNUSED, 0.0, 0.0
        elif abs(surprise) > _ABSURD_SURPRISE:
            screening[0, j], screening[1, j], screening[2, j] = ABSURD, 0.0, 0.0
        else:
            screening[0, j], screening[1, j], screening[2, j] = USED, 1 / sd, surprise


@kernel
def _judge(
    facts: Floats,
    record: Floats,
    readings: Floats,
    predicted: Floats,
    screening: Floats,
    fitted: Floats,
    weights: Floats,
    report: Floats,
) -> None:
    predicted, fitted = predicted[-len(readings) :], fitted[-len(readings) :]
    for j, reading in enumerate(readings):
        use, surprise, health = screening[0, j], screening[2, j], MISSING
        if not np.isnan(reading):
            frozen = _is_frozen(record, j, reading)
            if use == USED and weights[j] > REJECTED_WEIGHT:
                health = SUSPECT if frozen or abs(surprise) > _SUSPECT_SURPRISE else OK
            else:
                health = REJECTED
            if facts[0, j] <= reading <= facts[1, j] and use != ABSURD:
                _note_change(record, j, reading)
                record[_OFFSET, j] += (reading - fitted[j] - record[_OFFSET, j]) / _OFFSET_MEMORY
            if use == USED:
                record[_COUNT, j] += 1
                memory = min(record[_COUNT, j], _MISFIT_MEMORY)
                if record[_STREAK, j] >= 3:  # a lasting offset is a fault, so judge only the scatter about it
                    surprise *= record[_CHANGE, j] / (2**0.5 * (reading - predicted[j])) if surprise else 0.0
                record[_MISFIT, j] += (min(surprise**2, _MISFIT_CAP) - record[_MISFIT, j]) / memory
            if use != UNUSED:
                record[_STREAK, j] = (
                    record[_STREAK, j] + 1 if weights[j] < _STREAK_WEIGHT and not frozen else 0
                )
        report[MEASURED, j], report[PREDICTED, j], report[WEIGHT, j] = reading, predicted[j], weights[j]
        report[HEALTH, j], report[OFFSET, j] = health, record[_OFFSET, j]
        report[MISFIT, j] = record[_MISFIT, j] if record[_COUNT, j] >= _FEWEST_FOR_MISFIT else np.nan


@kernel
def _note_change(record: Floats, j: int, reading: float) -> None:
    change = reading - record[_LAST, j]
    if change == 0:
        record[_REPEATS, j] += 1
    elif not np.isnan(change):
        # Noise, unlike a trend or a step, takes back at once what it gave.
        flicker = min(abs(change), abs(record[_CHANGE, j])) if change * record[_CHANGE, j] < 0 else 0.0
        record[_REPEATS, j], record[_CHANGES, j] = 0, record[_CHANGES, j] + 1
        record[_FLICKER, j] += (flicker - record[_FLICKER, j]) / min(record[_CHANGES, j], _FLICKER_MEMORY)
        record[_RESOLUTION, j] = min(record[_RESOLUTION, j], abs(change))
    record[_LAST, j], record[_CHANGE, j] = reading, change
    record[_LOWEST, j], record[_HIGHEST, j] = (
        min(record[_LOWEST, j], reading),
        max(record[_HIGHEST, j], reading),
    )
