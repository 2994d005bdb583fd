"""Check a sample's names and values, and turn it into rows."""

import math
import reprlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from estimator.collocation.plant import Plant
from estimator.errors import SampleError
from estimator.intake.samples import TIME, SampleRows
from estimator.intake.values import Restarts, Sds, Values, finite_number, measured, named, standard_deviation
from kkt.kernels import Floats
from plant_models.limits import MAX_MAGNITUDE

# A delayed reading this close to a sample belongs to it, or a rounded delay could miss that sample's dose.
SAME_SAMPLE = 1e-3  # sample times


class Intake(NamedTuple):
    sample: Floats
    delayed: tuple[Floats, ...] = ()  # the readings of sensors with a delay, as samples of earlier times
    notices: tuple[str, ...] = ()
    held: Mapping[str, float] | None = None  # the last values of the sensors that repeat theirs, if changed


class SampleReader:
    """It changes nothing. The caller keeps `held` up to date, once a sample is accepted."""

    def __init__(self, plant: Plant, rows: SampleRows) -> None:
        model = plant.model
        self.held: Mapping[str, float] = {}
        self._plant = plant
        self._model = model
        self._rows = rows
        self._sensors = {name: j for j, name in enumerate(model.sensors)}
        columns = np.arange(rows.width)
        self._columns = dict(zip(model.sensors, columns[rows.measured].tolist(), strict=True))
        self._columns |= dict(zip(model.inputs, columns[rows.given].tolist(), strict=True))

        sensors = model.sensors.values()
        unknowns = plant.unknowns
        self._blank = rows.blank.copy()
        self._blank[rows.restarts][unknowns.shared_noise] = 0.0
        self._blank[rows.restart_sds][unknowns.shared_noise] = 1.0
        self._blank[rows.is_unusual] = (
            not plant.channels.is_plain
            or bool(unknowns.noisy_feeds)
            or any(each.relative_sd for each in sensors)
        )
        feeds = enumerate(
            (plant.channels.feeds[i] for i in unknowns.noisy_feeds), unknowns.input_errors.start
        )
        self._errors = {feed.input: at for at, feed in feeds if feed.delay is None}
        limits = [limit for each in sensors for limit in (each.floor, each.ceiling)]
        limits += [limit for each in model.inputs.values() for limit in (each.min, each.max)]
        self._takes_numbers_as_they_are = not (
            self._errors
            or np.isfinite(limits).any()
            or any(each.delay or each.repeats == "held" for each in sensors)
        )
        self._last_names: tuple[str, ...] = ()
        self._last_columns = [TIME]

    def read(
        self, time: float, values: Values, sds: Sds | None = None, set: Restarts | None = None
    ) -> Intake:
        """Raises SampleError."""
        names = tuple(values) if type(values) is dict else None
        if names != self._last_names:  # most streams send the same names every time
            named("values", values, self._columns, "a sensor or an input")
            self._last_names = tuple(values)
            self._last_columns = [TIME, *(self._columns[name] for name in values)]
        row = self._blank.copy()
        if self._takes_numbers_as_they_are and sds is None and set is None:
            numbers: list[Any] = [time, *values.values()]
            if {*map(type, numbers)} == {float} and math.isfinite(sum(numbers)):
                cells = row.data
                for column, number in zip(self._last_columns, numbers):  # noqa: B905
                    cells[column] = number
                return Intake(row)

        row[TIME] = time
        notices = [self._read_input(row, name, values[name]) for name in self._model.inputs if name in values]
        held = dict(self.held)
        for name, value in values.items():
            if name in self._sensors:
                self._read_sensor(row, name, value, held)
        self._read_sds(row, {} if sds is None else sds)
        self._read_restarts(row, {} if set is None else set)
        return Intake(row, self._split_off_delayed(row), tuple(filter(None, notices)), held)

    def planned(self, time: float, inputs: Mapping[str, float]) -> Floats:
        """A sample of inputs that have been checked."""
        row = self._blank.copy()
        row[TIME] = time
        for name, value in inputs.items():
            self._give_input(row, name, value)
        return row

    def _read_input(self, row: Floats, name: str, given: object) -> str | None:
        """Return a notice if it is ignored."""
        if given is None:
            return None
        record = self._model.inputs[name]
        value = finite_number(f"values.{name}", given, "or null for no new value")
        is_impulse = record.shape == "impulse"
        if not record.min <= value <= record.max and (value or not is_impulse):
            return (
                f"The input {name} was outside its range, [{record.min:g}, {record.max:g}], so "
                f"{'it is left out' if is_impulse else 'its last value holds'}. It was {value:g}."
            )
        self._give_input(row, name, value)
        return None

    def _give_input(self, row: Floats, name: str, value: float) -> None:
        row[self._columns[name]] = value
        if name in self._errors:
            row[self._rows.restarts][self._errors[name]] = 0.0
            row[self._rows.restart_sds][self._errors[name]] = self._model.inputs[name].sd

    def _read_sensor(self, row: Floats, name: str, given: object, held: dict[str, float]) -> None:
        sensor = self._model.sensors[name]
        found = measured(f"values.{name}", given, sensor)
        if found is None or held.get(name) == found.value:
            return
        if sensor.repeats == "held":
            held[name] = found.value
        reading = self._rows.records(row)[self._sensors[name]]
        reading["measured"] = found.value
        if found.side or found.replicates > 1:
            reading["side"] = found.side
            reading["count"] = found.replicates
            row[self._rows.is_unusual] = True

    def _read_sds(self, row: Floats, sds: Sds) -> None:
        for name, given in named("sds", sds, self._sensors, "a sensor").items():
            reading = self._rows.records(row)[self._sensors[name]]
            if given is not None and not math.isnan(reading["measured"]):
                reading["own_sd"] = standard_deviation(f"sds.{name}", given, 1 / MAX_MAGNITUDE)
                row[self._rows.is_unusual] = True

    def _read_restarts(self, row: Floats, restarts: Restarts) -> None:
        plant = self._plant
        places = plant.unknowns.places
        for name, given in named("set", restarts, places, "a state or an estimated parameter").items():
            at = places[name]
            fields = given if isinstance(given, Mapping) else {"value": given}
            if "value" not in fields or fields.keys() - {"value", "sd"}:
                raise SampleError(f'set.{name} is {reprlib.repr(given)}. Give {{"value": ..., "sd": ...}}.')
            value = finite_number(f"set.{name}.value", fields["value"], "or leave it out of set")
            low = max(plant.lower[at], -MAX_MAGNITUDE)
            high = min(plant.upper[at], MAX_MAGNITUDE)
            if not low <= value <= high:
                raise SampleError(f"set.{name}.value is {value:g}. Give one within [{low:g}, {high:g}].")
            sd = fields.get("sd")
            row[self._rows.restarts][at] = value
            row[self._rows.restart_sds][at] = (
                plant.initial_sds[at] if sd is None else standard_deviation(f"set.{name}.sd", sd, 0.0)
            )
            row[self._rows.is_unusual] = True

    def _split_off_delayed(self, row: Floats) -> tuple[Floats, ...]:
        rows = self._rows
        readings = rows.records(row)
        earlier: dict[float, Floats] = {}
        for j, sensor in enumerate(self._model.sensors.values()):
            if sensor.delay and not math.isnan(readings[j]["measured"]):
                sample = earlier.setdefault(sensor.delay, self._blank.copy())
                sample[TIME] = row[TIME] - sensor.delay
                sample[rows.is_unusual] = row[rows.is_unusual]
                rows.records(sample)[j] = readings[j]
                readings[j] = rows.records(rows.blank)[j]
        return tuple(earlier[delay] for delay in sorted(earlier, reverse=True))
