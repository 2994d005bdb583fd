"""The CSV tables that the product writes. Numbers keep their full precision."""

import csv
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TextIO

from plant_models import Model
from service.sample import Sample
from service.simulation import Truth

TRUTH_SUFFIX, BAD_SUFFIX = ".true", ".bad"
PLANNED_SUFFIX = ".planned"
SAMPLE_PREFIX = "sample."  # of the columns of a service's history that are a log
ESTIMATED_SUFFIX = ".estimated"  # which the reader gives to its other columns
SENSOR_FIELDS = "predicted", "weight", "health"
LATE_FIELDS = "time", "measured", *SENSOR_FIELDS
CONTROL_FIELDS = "status", "step"


def as_text(cell: str) -> str:
    """Mark text that a spreadsheet would otherwise run as a formula."""
    return f"'{cell}" if cell.startswith(("=", "+", "-", "@", "\t", "\r")) else cell


def column_names(model: Model) -> dict[str, str]:
    """What each sensor and input is called in a log."""
    sensors = {name: sensor.column or name for name, sensor in model.sensors.items()}
    return sensors | {name: item.column or name for name, item in model.inputs.items()}


class _Table:
    def __init__(self, output: TextIO, header: Iterable[str]) -> None:
        self._writer = csv.writer(output, lineterminator="\n")
        self._write_row(header)

    def _write_row(self, cells: Iterable[object]) -> None:
        self._writer.writerow(as_text(cell) if isinstance(cell, str) else cell for cell in cells)


class EstimateTable(_Table):
    """One row per estimate."""

    def __init__(
        self,
        model: Model,
        output: TextIO,
        max_late: int | None = None,
        moved: Sequence[str] = (),
        further: Sequence[str] = (),
    ) -> None:
        """`max_late` is the setting, by default the model's. With one, any sensor's readings may be late.

        `moved` are the inputs of a controller, whose `moves` and `control` each estimate then has.
        `further` are the titles of last columns, whose cells the caller gives.
        """
        estimated = list(model.estimated_parameters)
        expects_late = max_late is not None or model.settings.get("max_late") is not None
        self._late_sensors = [name for name, sensor in model.sensors.items() if expects_late or sensor.delay]
        header = ["time", "status"]
        header += [name + suffix for name in [*model.states, *estimated] for suffix in ("", ".sd")]
        header += model.algebraics
        header += [f"{name}.{field}" for name in model.sensors for field in SENSOR_FIELDS]
        header += [name + suffix for name in model.outputs for suffix in ("", ".sd")]
        header += [f"{name}.late_{field}" for name in self._late_sensors for field in LATE_FIELDS]
        if moved:
            header += [f"{name}.move" for name in moved]
            header += [f"control.{field}" for field in CONTROL_FIELDS]
        super().__init__(output, [*header, *further])
        self._model = model
        self._moved = moved
        self._estimated = estimated

    def write(self, estimate: Mapping[str, Any], further: Iterable[object] = ()) -> None:
        """Takes the JSON form, which is what the history holds. Older entries have no `outputs` or `late`."""
        outputs = estimate.get("outputs", {})
        late = {reading["sensor"]: reading for reading in estimate.get("late", ())}
        uncertain = [estimate["states"][name] for name in self._model.states]
        uncertain += [estimate["parameters"][name] for name in self._estimated]
        sensors = [_judged(estimate["sensors"][name], late.get(name)) for name in self._model.sensors]
        row = [estimate["time"], estimate["status"]]
        row += [item[key] for item in uncertain for key in ("value", "sd")]
        row += [estimate["algebraics"][name]["value"] for name in self._model.algebraics]
        row += [sensor[field] for sensor in sensors for field in SENSOR_FIELDS]
        row += [outputs.get(name, {}).get(key) for name in self._model.outputs for key in ("value", "sd")]
        row += [late.get(name, {}).get(field) for name in self._late_sensors for field in LATE_FIELDS]
        if self._moved:
            row += [estimate["moves"][name] for name in self._moved]
            row += [estimate["control"][field] for field in CONTROL_FIELDS]
        self._write_row([*row, *further])


def _judged(sensor: Mapping[str, Any], late: Mapping[str, Any] | None) -> Mapping[str, Any]:
    """A sensor whose reading came late is not missing. Its prediction stays that for the row's time."""
    if late and sensor["health"] == "missing":
        return {**sensor, "weight": late["weight"], "health": late["health"]}
    return sensor


class SimulationTable(_Table):
    """A log that `read_log` takes as it is, with the truth beside the samples."""

    def __init__(self, model: Model, output: TextIO, marks_bad: bool) -> None:
        self._names = {column: name for name, column in column_names(model).items()}
        self._states = model.states
        self._marked = list(model.sensors) if marks_bad else []
        header = ["time", *self._names, *(name + TRUTH_SUFFIX for name in model.states)]
        header += [name + BAD_SUFFIX for name in self._marked]
        header += [name + TRUTH_SUFFIX for name in model.outputs]
        super().__init__(output, header)

    def write(self, sample: Sample, truth: Truth) -> None:
        row = [sample.time, *(sample.values.get(name) for name in self._names.values())]
        row += [truth.states[name] for name in self._states]
        row += [int(name in truth.bad_sensors) for name in self._marked]
        row += [value if math.isfinite(value) else None for value in truth.outputs.values()]
        self._write_row(row)
