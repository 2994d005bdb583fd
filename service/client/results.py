"""What the service answers. Unknown fields are ignored, so that an older client suits a newer service."""

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Value:
    value: float
    sd: float | None  # JSON has null for whatever is not finite


@dataclass(frozen=True)
class OutputValue:
    value: float | None  # None where its expression is undefined
    sd: float | None


@dataclass(frozen=True)
class Reading:
    measured: float | None
    predicted: float | None
    weight: float
    health: str
    offset: float | None
    innovation_ratio: float | None


@dataclass(frozen=True)
class LateReading:
    """A reading of an earlier time than the estimate that reports it."""

    sensor: str
    time: float | str
    measured: float | None
    predicted: float | None
    weight: float
    health: str


@dataclass(frozen=True)
class Timing:
    update_seconds: float
    background_seconds: float
    waited_seconds: float


@dataclass(frozen=True, kw_only=True)
class ControlReport:
    """How an estimate's moves came about."""

    status: str
    reason: str | None = None
    step: str
    warnings: list[str]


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
    # The first release neither sent nor stored these.
    outputs: dict[str, OutputValue] = field(default_factory=dict)
    inputs: dict[str, float] = field(default_factory=dict)
    late: list[LateReading] = field(default_factory=list)
    # Only an estimator with a controller sends these.
    moves: dict[str, float] = field(default_factory=dict)
    control: ControlReport | None = None


@dataclass(frozen=True)
class Page:
    estimates: list[Estimate]
    next: int | None


@dataclass(frozen=True)
class Covariance:
    """Over the states, and then the estimated parameters."""

    names: list[str]
    matrix: list[list[float | None]]


@dataclass(frozen=True)
class Breach:
    """The most by which a plan breaks a limit, or 0, and when it comes nearest to that."""

    broken_by: float | None
    time: float
    soft: bool


@dataclass(frozen=True)
class Courses:
    """Each variable has a value for each of the plan's times."""

    inputs: dict[str, list[float | None]]
    states: dict[str, list[float | None]]
    algebraics: dict[str, list[float | None]]
    outputs: dict[str, list[float | None]]
    targets: dict[str, list[float | None]]


@dataclass(frozen=True)
class ScenarioPlan(Courses):
    probability: float


@dataclass(frozen=True, kw_only=True)
class Plan(Courses):
    """A controller's last good plan. With several scenarios, its own variables are the first one's."""

    status: str
    reason: str | None = None
    objective: float | None
    duration: float
    times: list[float]
    target_values: dict[str, float]
    limits: dict[str, Breach]
    scenarios: list[ScenarioPlan]
    elements: int
    warnings: list[str]


@dataclass(frozen=True)
class Variable:
    unit: str
    description: str = ""


@dataclass(frozen=True)
class InputVariable(Variable):
    shape: str = "constant"
    min: float | None = None
    max: float | None = None
    sd: float | None = None


@dataclass(frozen=True)
class SensorVariable(Variable):
    delay: float = 0.0
    period: float | None = None
    floor: float | None = None
    ceiling: float | None = None
    repeats: str = "fault"


@dataclass(frozen=True)
class Profile:
    """A field's nodes, each of which is a state or an algebraic."""

    over: str
    positions: list[float]
    nodes: list[str]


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
    inputs: dict[str, InputVariable]
    sensors: dict[str, SensorVariable]
    outputs: dict[str, Variable] = field(default_factory=dict)
    description: str = ""
    control: dict[str, Any] | None = None  # its controller's table, with the targets as they are now
    fields: dict[str, Profile] = field(default_factory=dict)
    age_seconds: float | None = field(default=None, compare=False)  # since the newest estimate was made
    time_origin: str | None = None  # the timestamp at which the model's t is 0
