"""An experiment's samples as arrays."""

import itertools
import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from estimator.collocation.plant import Plant
from estimator.errors import SampleError
from estimator.intake.clock import Clock, Time
from estimator.intake.reader import SAME_SAMPLE, SampleReader
from estimator.intake.samples import TIME, SampleRows
from estimator.intake.schedule import Epoch, Schedule
from estimator.intake.values import replicates_of
from kkt.kernels import Floats, Records

Samples = Iterable[tuple[Any, ...]]  # (time, values), which may go on with restart, sds and set


class Timed(NamedTuple):
    time: float
    number: int  # from 1, or 0 for the start time
    values: Any
    sds: Any = None
    set: Any = None


class Experiment(NamedTuple):
    name: str
    samples: Floats  # rows in time order, from the start on
    readings: Records  # a view of theirs, where those outside a sensor's range are left out
    schedule: Schedule
    notices: list[str]

    @property
    def times(self) -> Floats:
        return self.samples[:, TIME].copy()


def place_in_time(name: str, samples: Samples, start_time: Time, clock: Clock) -> list[Timed]:
    """In time order. Raises SampleError."""
    timed: list[Timed] = []
    starts: list[tuple[Any, ...]] = [] if start_time is None else [(start_time, {})]
    for number, (given, values, *rest) in enumerate([*starts, *samples], start_time is None):
        try:
            if given is None and clock.settings.sample_time is None:
                raise SampleError("It has no time. Give times, or set sample_time.")
            time, origin, _ = clock.read(given)
            if timed and start_time is not None and time < timed[0].time:
                raise SampleError(
                    f"time {given} is before the start time. Start earlier, or drop the sample."
                )
        except SampleError as error:
            raise _with_place(error, name, number) from None
        timed.append(Timed(time, number, values, *rest[1:3]))
        clock = clock._replace(times=(time,), origin=origin)
    return sorted(timed, key=lambda sample: sample.time)


def read_experiment(plant: Plant, name: str, timed: list[Timed]) -> Experiment:
    """Rows at one time are replicates, and stay apart. Raises SampleError."""
    model = plant.model
    rows = SampleRows(plant)
    reader = SampleReader(plant, rows)
    times = np.array([sample.time for sample in timed])
    margin = SAME_SAMPLE * plant.conditions.sample_time
    table: list[Floats] = []
    notices: dict[str, str] = {}
    for sample in timed:
        try:
            for place, values in enumerate(_one_replicate_each(sample.values, model.sensors)):
                intake = reader.read(sample.time, values, sample.sds, None if place else sample.set)
                reader.held = reader.held if intake.held is None else intake.held
                table += [intake.sample, *(_at_any_close_time(row, times, margin) for row in intake.delayed)]
                for notice in intake.notices:
                    notices.setdefault(notice.partition(". ")[0], f"{name}: sample {sample.number}: {notice}")
            _check_restarts(plant, sample.set or {})
        except SampleError as error:
            raise _with_place(error, name, sample.number) from None

    kept = sorted((row for row in table if row[TIME] >= timed[0].time), key=lambda row: row[TIME])
    if len(kept) < len(table):
        notices["early"] = (
            f"{name}: some delayed readings describe the plant before the start, and are left out."
        )
    schedule = Schedule(plant, rows, [Epoch(-math.inf, plant.conditions.parameters)])
    held = plant.default_inputs
    for row in kept:
        rows.hold_inputs(row, held)
        schedule.record(row)
        held = row[rows.inputs]
    samples = np.array(kept).reshape(len(kept), rows.width)
    low, high = np.transpose([(sensor.min, sensor.max) for sensor in model.sensors.values()])
    measured = samples[:, rows.measured]
    measured[(measured < low) | (measured > high)] = np.nan
    if np.isnan(measured).all():
        raise SampleError(f"{name} has no usable reading. Give values for any of {', '.join(model.sensors)}.")
    return Experiment(name, samples, rows.records(samples), schedule, list(notices.values()))


def _at_any_close_time(row: Floats, times: Floats, margin: float) -> Floats:
    nearest = times[times.searchsorted(row[TIME] - margin)]
    if nearest <= row[TIME] + margin:
        row[TIME] = nearest
    return row


def _one_replicate_each(values: Any, sensors: Mapping[str, Any]) -> list[Any]:
    if not isinstance(values, Mapping):
        return [values]
    lists = {name: replicates_of(value) if name in sensors else [value] for name, value in values.items()}
    return [dict(zip(lists, row, strict=True)) for row in itertools.zip_longest(*lists.values())] or [{}]


def _check_restarts(plant: Plant, restarts: Mapping[str, Any]) -> None:
    for name in restarts.keys() & plant.model.parameters.keys():
        raise SampleError(
            f"set.{name} is a parameter, which a fit takes as constant. Give each batch as an experiment of "
            'its own, with "per_experiment = true".'
        )


def _with_place(error: SampleError, name: str, number: int) -> SampleError:
    return SampleError(f"{name}: {f'sample {number}' if number else 'the start time'}: {error}")
