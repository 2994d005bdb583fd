"""The answer to a sample. It is backed by arrays, and makes its records only when they are read."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from estimator.collocation.plant import Plant
from estimator.intake.samples import TIME, SampleRows
from estimator.readout.answer import Answer, LateReading
from estimator.sensors.health import HEALTH_NAMES
from kkt.kernels import Floats

Record = TypeVar("Record")

_TOO_NOISY = 4.0
_TOO_QUIET = 0.2  # mean square innovations, where 1 fits


class Value(NamedTuple):
    value: float
    sd: float


class Reading(NamedTuple):
    measured: float | None
    predicted: float
    weight: float
    health: str
    offset: float  # the running mean of reading minus estimate
    innovation_ratio: float | None  # the innovations' running size over the size that the settings predict


@dataclass(slots=True)
class Timing:
    update_seconds: float
    background_seconds: float
    waited_seconds: float = 0.0


class Names(NamedTuple):
    """Each name's place in the arrays, and the bounds, outside which a solver may end by a rounding error."""

    states: dict[str, int]
    parameters: dict[str, int]
    algebraics: dict[str, int]
    sensors: dict[str, int]
    outputs: dict[str, int]
    inputs: dict[str, int]
    lower: Floats
    upper: Floats

    @classmethod
    def of(cls, plant: Plant, rows: SampleRows) -> "Names":
        model = plant.model
        return cls(
            states=_places(model.states, 0),
            parameters=_places(plant.parameter_names, plant.moving),
            algebraics=_places(model.algebraics, plant.nx),
            sensors=_places(model.sensors, 0),
            outputs=_places(model.outputs, 0),
            inputs=_places(model.inputs, rows.inputs.start),
            lower=plant.lower,
            upper=plant.upper,
        )


def _places(names: Iterable[str], first: int) -> dict[str, int]:
    return {name: i for i, name in enumerate(names, first)}


class _ByName(Mapping[str, Record], Generic[Record]):
    def __init__(self, places: dict[str, int], record: Callable[[int], Record]) -> None:
        self._places = places
        self._record = record

    def __getitem__(self, name: str) -> Record:
        return self._record(self._places[name])

    def __iter__(self) -> Iterator[str]:
        return iter(self._places)

    def __len__(self) -> int:
        return len(self._places)

    def __repr__(self) -> str:
        return repr(dict(self))


@dataclass(slots=True, eq=False, repr=False)
class Estimate:
    """The state at the newest time, from all samples so far."""

    sequence: int
    time: float | str
    status: str
    reason: str | None
    step: str  # "sensitivity", "solve" or "prediction": how the answer was reached
    timing: Timing
    _names: Names
    _answer: Answer

    @property
    def t(self) -> float:
        """The time as the model counts it, also where `time` is a timestamp."""
        return self._answer.sample.item(TIME)

    @property
    def states(self) -> Mapping[str, Value]:
        return _ByName(self._names.states, self._value)

    @property
    def parameters(self) -> Mapping[str, Value]:
        return _ByName(self._names.parameters, self._value)

    @property
    def algebraics(self) -> Mapping[str, Value]:
        return _ByName(self._names.algebraics, self._value)

    @property
    def sensors(self) -> Mapping[str, Reading]:
        return _ByName(self._names.sensors, lambda j: Reading(**_reading(*self._answer.report.item(j))))

    @property
    def outputs(self) -> Mapping[str, Value]:
        """NaN where one is undefined."""
        table = self._answer.outputs
        return {} if table is None else _ByName(self._names.outputs, lambda i: Value(*table[i].tolist()))

    @property
    def inputs(self) -> Mapping[str, float]:
        """The values in force."""
        return {name: self._answer.sample.item(i) for name, i in self._names.inputs.items()}

    @property
    def late(self) -> tuple[LateReading, ...]:
        """The older readings that this sample brought."""
        return self._answer.late

    @property
    def warnings(self) -> tuple[str, ...]:
        """Of the sample, the clock, and each sensor whose innovations do not fit the noise settings."""
        return self._answer.notices + tuple(
            f"{name} strays from its predictions far more than the settings expect. Unless the sensor is "
            "faulty, raise its sd or the process_sd of what it measures."
            if misfit > _TOO_NOISY
            else f"{name} stays far closer to its predictions than the settings expect. Lower its sd or the "
            "process_sd of what it measures."
            for name, misfit in zip(self._names.sensors, self._answer.report["misfit"].tolist(), strict=True)
            if misfit > _TOO_NOISY or misfit < _TOO_QUIET
        )

    def to_dict(self) -> dict[str, Any]:
        """The JSON object that the service sends."""
        names = self._names
        sds = self._answer.sds.tolist()
        values = np.minimum(np.maximum(self._answer.values[: len(sds)], names.lower), names.upper).tolist()
        timing = self.timing
        result: dict[str, Any] = {"sequence": self.sequence, "time": self.time, "status": self.status}
        if self.reason:
            result["reason"] = self.reason
        for group, places in zip(("states", "parameters", "algebraics"), names[:3], strict=True):
            result[group] = {name: {"value": values[i], "sd": sds[i]} for name, i in places.items()}
        readings = self._answer.report.tolist()
        result["sensors"] = {name: _reading(*readings[j]) for name, j in names.sensors.items()}
        result["step"] = self.step
        result["warnings"] = list(self.warnings)
        result["timing"] = {name: getattr(timing, name) for name in Timing.__slots__}
        result["outputs"] = {
            name: {key: None if math.isnan(number) else number for key, number in output._asdict().items()}
            for name, output in self.outputs.items()
        }
        result["inputs"] = self.inputs
        result["late"] = [reading._asdict() for reading in self.late]
        return result

    def __repr__(self) -> str:
        return f"Estimate({self.to_dict()})"

    def _value(self, i: int) -> Value:
        value = min(max(self._answer.values.item(i), self._names.lower.item(i)), self._names.upper.item(i))
        return Value(value, self._answer.sds.item(i))


def _reading(
    measured: float, predicted: float, weight: float, health: float, offset: float, misfit: float
) -> dict[str, Any]:
    return {
        "measured": None if math.isnan(measured) else measured,
        "predicted": predicted,
        "weight": weight,
        "health": HEALTH_NAMES[int(health)],
        "offset": offset,
        "innovation_ratio": None if math.isnan(misfit) else math.sqrt(misfit),
    }
