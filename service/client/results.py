"""What the service answers. Unknown fields are ignored, so that an older client suits a newer service."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Value:
    value: float
    sd: float | None  # JSON has null for whatever is not finite


@dataclass(frozen=True)
class Reading:
    measured: float | None
    predicted: float | None
    weight: float
    health: str
    offset: float | None
    innovation_ratio: float | None


@dataclass(frozen=True)
class Timing:
    update_seconds: float
    background_seconds: float
    waited_seconds: float


@dataclass(frozen=True, kw_only=True)
class Estimate:
    sequence: int
    time: float | str
    status: str
    reason: str | None = None
    states: dict[str, Value]
    parameters: dict[str, Value]
    algebraics: dict[str, Value]
    sensors: dict[str, Reading]
    step: str
    warnings: list[str]
    timing: Timing


@dataclass(frozen=True)
class Page:
    estimates: list[Estimate]
    next: int | None


@dataclass(frozen=True)
class Variable:
    unit: str


@dataclass(frozen=True)
class Description:
    """An estimator. `sequence`, `time` and `status` are those of its newest estimate."""

    id: str
    model: str
    sequence: int
    time: float | str | None
    status: str | None
    backend: str
    settings: dict[str, Any]
    time_unit: str
    states: dict[str, Variable]
    parameters: dict[str, Variable]
    algebraics: dict[str, Variable]
    inputs: dict[str, Variable]
    sensors: dict[str, Variable]
