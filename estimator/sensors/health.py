"""Judge each reading once it has been weighed: keep the track records, and report to the user."""

from collections.abc import Collection

import numpy as np

from estimator.collocation.plant import Plant
from estimator.sensors.evidence import is_lost, note_surprise, raises_doubt
from estimator.sensors.losses import OUT_OF_REACH, REJECTED_WEIGHT, redescends
from estimator.sensors.readings import SET_ASIDE, UNUSED, USED, Readings
from estimator.sensors.screening import SCREENED, SENSOR, Screened, Sensors, screen
from estimator.sensors.track_record import (
    SUSPECT_SURPRISE,
    TrackRecords,
    is_frozen,
    new_records,
    note_reading,
)
from kkt.kernels import Floats, Records, Struct, Vector, entry, kernel

HEALTH_NAMES = ("ok", "suspect", "rejected", "missing")
_OK, _SUSPECT, _REJECTED, _MISSING = range(4)

# A checkpoint holds these in this order.
REPORT = np.dtype(
    [(name, float) for name in ("measured", "predicted", "weight", "health", "offset", "misfit")]
)

_HARMLESS_MOVE = 0.5  # sds
_STREAK_WEIGHT = 0.25
_OFFSET_MEMORY = 5  # readings
_MISFIT_MEMORY = 100
_MISFIT_CAP = 16.0  # so that a few spikes do not pass for wrong noise settings
_FEWEST_FOR_MISFIT = 50


class SensorHealth(Struct):
    sensors: Sensors  # what the model and the settings say of each
    records: TrackRecords  # what it has done
    _first: int  # the first one's place among x, z and y

    def __init__(self, plant: Plant, losses: Records, off: Collection[str]) -> None:
        declared = plant.model.sensors
        self.sensors = np.zeros(plant.sensors, SENSOR)
        self.sensors["low"] = [sensor.min for sensor in declared.values()]
        self.sensors["high"] = [sensor.max for sensor in declared.values()]
        self.sensors["sd"] = plant.sensor_sds[: plant.sensors]
        self.sensors["is_robust"] = losses["a"] < OUT_OF_REACH[0]
        self.sensors["is_convex"] = ~redescends(losses)
        self.sensors["is_on"] = [name not in off for name in declared]
        self.sensors["may_freeze"] = [sensor.repeats == "fault" for sensor in declared.values()]
        self.records = new_records(plant.sensors)
        self._first = plant.sensor_values.start

    @property
    def streaks(self) -> Floats:
        return self.records["streak"]

    @entry
    def longest_streak(self) -> float:
        longest = 0.0
        for record in self.records:
            longest = max(longest, record.streak)
        return longest

    @entry
    def raises_doubt(self, is_early: bool) -> bool:
        return raises_doubt(self.sensors, self.records, is_early)

    def clear_evidence(self) -> None:
        """It was against an estimate that has been replaced."""
        for field in ("streak", "surprise", "persistence", "doubt"):
            self.records[field] = 0

    @entry
    def screen(self, readings: Readings, predicted: Vector, innovation_sds: Vector) -> Records:
        screened = np.empty(len(readings), SCREENED)
        screen(
            self.sensors, self.records, readings, predicted, innovation_sds, np.zeros(len(readings)), screened
        )
        return screened

    def report(self, measured: Floats, fitted: Floats, weights: Floats) -> Records:
        """On readings that were judged long ago or never, from their weights now. `fitted` is x, z and y."""
        count = len(self.sensors)
        report = np.zeros(count, REPORT)
        report["measured"] = measured
        report["predicted"] = fitted[self._first :][:count]
        report["weight"] = weights[:count]
        is_missing = np.isnan(report["measured"])
        report["health"] = np.where(
            is_missing, _MISSING, np.where(weights[:count] > REJECTED_WEIGHT, _OK, _REJECTED)
        )
        report["misfit"] = np.nan
        return report

    @entry
    def judge(
        self, readings: Readings, screened: Screened, predicted: Vector, fitted: Vector, weights: Vector
    ) -> tuple[Records, bool]:
        """Add the readings to the records. Return their report, and whether the plant now seems lost.

        Both vectors are of x, z and y.
        """
        report = np.empty(len(readings), REPORT)
        seems_lost = _judge(
            self.sensors, self.records, readings, screened, predicted, fitted, self._first, weights, report
        )
        return report, seems_lost


@kernel
def _judge(
    sensors: Records,
    records: Records,
    readings: Records,
    screened: Records,
    predicted: Floats,
    fitted: Floats,
    first: int,
    weights: Floats,
    report: Records,
) -> bool:
    predicted = predicted[first:]
    fitted = fitted[first:]
    for j in range(len(readings)):
        reading = readings[j].measured
        is_exact = not readings[j].side  # A limit says nothing of its sensor's scatter or offset.
        record = records[j]
        use = screened[j].use
        surprise = screened[j].surprise
        health = _MISSING
        if not np.isnan(reading):
            frozen = is_exact and sensors[j].may_freeze and is_frozen(record, reading)
            if use == USED and weights[j] > REJECTED_WEIGHT:
                health = _SUSPECT if frozen or abs(surprise) > SUSPECT_SURPRISE else _OK
            elif use == USED:
                # No state moves by more of its sd than the influence times the prediction's own sd.
                influence = weights[j] * abs(readings[j].value - fitted[j]) * screened[j].precision
                move = influence * np.sqrt(screened[j].innovation_sd ** 2 - 1)
                health = _SUSPECT if move > _HARMLESS_MOVE else _REJECTED
            else:
                health = _REJECTED
            if reading != record.last:
                record.first_surprise = surprise
            if use != UNUSED:
                note_surprise(record, surprise, is_exact and weights[j] > REJECTED_WEIGHT)
            if is_exact and sensors[j].low <= reading <= sensors[j].high and use != SET_ASIDE:
                note_reading(record, reading)
                record.offset += (reading - fitted[j] - record.offset) / _OFFSET_MEMORY
            if is_exact and use != UNUSED:
                record.count += 1
                if (
                    record.streak >= 3 and surprise
                ):  # A lasting offset is a fault, so judge the scatter about it.
                    surprise *= record.change / (2**0.5 * (reading - predicted[j]))
                square = min(surprise**2, _MISFIT_CAP)
                record.misfit += (square - record.misfit) / min(record.count, _MISFIT_MEMORY)
            if use != UNUSED:
                record.streak = record.streak + 1 if weights[j] < _STREAK_WEIGHT and not frozen else 0
        report[j].measured = reading
        report[j].predicted = predicted[j]
        report[j].weight = weights[j]
        report[j].health = health
        report[j].offset = record.offset
        report[j].misfit = record.misfit if record.count >= _FEWEST_FOR_MISFIT else np.nan
    return is_lost(sensors, records, readings)
