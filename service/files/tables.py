"""The CSV tables that the product writes. Numbers keep their full precision."""

import csv
from collections.abc import Iterable, Mapping
from typing import Any, TextIO

from plant_models import Model
from service.sample import Sample
from service.simulation import Truth

TRUTH_SUFFIX, BAD_SUFFIX = ".true", ".bad"
SENSOR_FIELDS = "predicted", "weight", "health"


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

    def __init__(self, model: Model, output: TextIO) -> None:
        estimated = list(model.estimated_parameters)
        header = ["time", "status"]
        header += [name + suffix for name in [*model.states, *estimated] for suffix in ("", ".sd")]
        header += model.algebraics
        header += [f"{name}.{field}" for name in model.sensors for field in SENSOR_FIELDS]
        super().__init__(output, header)
        self._model = model
        self._estimated = estimated

    def write(self, estimate: Mapping[str, Any]) -> None:
        """Takes the JSON form, which is what the history holds."""
        uncertain = [estimate["states"][name] for name in self._model.states]
        uncertain += [estimate["parameters"][name] for name in self._estimated]
        sensors = [estimate["sensors"][name] for name in self._model.sensors]
        row = [estimate["time"], estimate["status"]]
        row += [item[key] for item in uncertain for key in ("value", "sd")]
        row += [estimate["algebraics"][name]["value"] for name in self._model.algebraics]
        row += [sensor[field] for sensor in sensors for field in SENSOR_FIELDS]
        self._write_row(row)


class SimulationTable(_Table):
    """A log that `read_log` takes as it is, with the truth beside the samples."""

    def __init__(self, model: Model, output: TextIO, marks_bad: bool) -> None:
        self._names = {column: name for name, column in column_names(model).items()}
        self._states = model.states
        self._marked = list(model.sensors) if marks_bad else []
        header = ["time", *self._names, *(name + TRUTH_SUFFIX for name in model.states)]
        super().__init__(output, header + [name + BAD_SUFFIX for name in self._marked])

    def write(self, sample: Sample, truth: Truth) -> None:
        values = [sample.values[name] for name in self._names.values()]
        marks = [int(name in truth.bad_sensors) for name in self._marked]
        self._write_row([sample.time, *values, *(truth.states[name] for name in self._states), *marks])
