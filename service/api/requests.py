"""What clients may send, checked for shape. The content is the estimator's to judge."""

from collections.abc import Collection
from typing import Any, Literal, NamedTuple, TypeVar

import orjson
from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    FiniteFloat,
    ValidationError,
    field_validator,
    model_validator,
)

from plant_models.suggestions import did_you_mean
from service.api.problems import explain
from service.demo.plant import FaultKind
from service.errors import Refusal
from service.files.reading.options import DateOrder, Decimal, TimeUnit
from service.limits import MOST_SAMPLES_PER_LIST
from service.sample import Sample
from service.store.events import Kind
from service.store.record import Definition

PAGE_SIZE = 1000
MOST_ESTIMATES_PER_PAGE = 10_000
MOST_EVENTS = 10_000
MOST_VARIABLES_PER_TREND = 100

Body = TypeVar("Body", bound=BaseModel)


class _KnownKeys(BaseModel):
    model_config = ConfigDict(extra="forbid")

    @model_validator(mode="before")
    @classmethod
    def _suggest_a_known_key(cls, content: Any) -> Any:
        if fault := _key_fault(content, cls.model_fields):
            raise ValueError(fault)
        return content


class EstimatorBody(_KnownKeys):
    model: str | dict[str, Any] = Field(description="A name from /v1/models, or a model object.")
    settings: dict[str, Any] = {}
    control: dict[str, Any] | None = None

    @field_validator("model", mode="before")
    @classmethod
    def _name_both_forms(cls, model: Any) -> Any:
        if not isinstance(model, str | dict):
            raise ValueError("Expected a name from /v1/models, or a model object.")
        return model


class ControlChange(_KnownKeys):
    targets: dict[str, Any] = Field(description="New values, by name. The other targets keep theirs.")


class RewindBody(_KnownKeys):
    time: float | str = Field(description="Of the last sample to keep: in model time units, or ISO 8601.")

    @field_validator("time", mode="before")
    @classmethod
    def _name_both_forms(cls, time: Any) -> Any:
        if type(time) not in (int, float, str):
            raise ValueError("Expected the time of the last sample to keep, as a number or a timestamp.")
        return time


class ForecastQuery(_KnownKeys):
    steps: int | None = Field(None, description="How many sample times to look ahead, from 1 to max_gap.")


class ForecastBody(ForecastQuery):
    inputs: Any = None


class Plan(NamedTuple):
    """The arguments of `Estimator.forecast`."""

    steps: int
    inputs: Any


class FaultBody(_KnownKeys):
    sensor: str
    kind: FaultKind


class StreamQuery(_KnownKeys):
    after: int | None = Field(None, ge=0)


class HistoryQuery(_KnownKeys):
    after: int = Field(0, ge=0)
    limit: int | None = Field(
        None, ge=1, le=MOST_ESTIMATES_PER_PAGE, description=f"By default, {PAGE_SIZE} in JSON and all in CSV."
    )
    format: Literal["json", "csv"] | None = Field(None, description="Overrides the Accept header.")


class TrendQuery(_KnownKeys):
    variable: list[str] = Field(
        [], max_length=MOST_VARIABLES_PER_TREND, description="A table and a name, such as states.T_R."
    )
    start: FiniteFloat | None = Field(
        None, description="In model time units, or Unix seconds for timestamps."
    )
    end: FiniteFloat | None = Field(None, description="As start. Both ends belong to the range.")


class EventsQuery(_KnownKeys):
    kind: list[Kind] = Field([], description="By default, all.")
    limit: int = Field(100, ge=1, le=MOST_EVENTS)


class UploadQuery(_KnownKeys):
    map: list[str] = Field([], description="For a log: NAME=COLUMN, by title, tag or number.")
    decimal: Decimal | None = Field(None, description="For a log: its decimal mark.")
    date_order: DateOrder | None = Field(None, description="For a log: the order of day, month and year.")
    time_unit: TimeUnit | None = Field(None, description="For a log: what its numeric times count.")
    timezone: str | None = Field(None, description="For a log: the zone of its times, such as Europe/Berlin.")
    good: str | None = Field(None, description="For a log: the quality flags that mean good, with commas.")
    sheet: str | None = Field(None, description="For a workbook: the sheet to read.")
    replicates: Literal["true", "false"] = Field(
        "false", description="For a log: whether rows at one time are replicates."
    )


def parse_json(text: bytes | str) -> Any:
    # Unlike the standard library's parser, this one refuses NaN and Infinity, as JSON does.
    try:
        return orjson.loads(text)
    except orjson.JSONDecodeError as error:
        raise Refusal(
            f"Not valid JSON at line {error.lineno}, column {error.colno}: {error.msg}. "
            "Numbers must be finite; write null for a missing reading. "
            "A log needs its Content-Type, such as text/csv.",
            "invalid_json",
        ) from error


def read_body(kind: type[Body], content: Any) -> Body:
    try:
        return kind.model_validate(content, strict=True)
    except ValidationError as error:
        raise Refusal(explain(error.errors())) from error


def read_definition(content: Any) -> Definition:
    body = read_body(EstimatorBody, content)
    return Definition(body.model, body.settings, body.control)


def read_settings(content: Any) -> dict[str, Any]:
    if not isinstance(content, dict):
        raise Refusal('Expected an object of the settings to change, such as {"horizon": 8}.')
    return content


def read_plan(query: ForecastQuery, content: Any) -> Plan:
    body = read_body(ForecastBody, content)
    steps = query.steps if body.steps is None else body.steps
    if steps is None:
        raise Refusal("steps is missing. Say how many sample times to look ahead, as in ?steps=10.")
    if query.steps not in (None, steps):
        raise Refusal(f"steps is {query.steps} in the query and {steps} in the body. Give only one.")
    return Plan(steps, body.inputs)


def read_samples(content: Any) -> list[Sample]:
    """The samples in a body that holds one, or a list of them."""
    if not isinstance(content, list):
        return [_read_sample(content, None)]
    if len(content) > MOST_SAMPLES_PER_LIST:
        raise Refusal(
            f"The list has {len(content)} samples, and the limit is {MOST_SAMPLES_PER_LIST}. Split it.",
            "too_large",
        )
    return [_read_sample(item, index) for index, item in enumerate(content)]


def _read_sample(content: Any, index: int | None) -> Sample:
    # By hand, since pydantic would slow every sample.
    if fault := _key_fault(content, Sample._fields):
        raise Refusal(fault, "invalid_sample", index)
    get = content.get
    sample = Sample(get("time"), get("values", {}), get("restart", False), get("sds"), get("set"))
    if not isinstance(sample.values, dict):
        raise Refusal("values: Expected an object of names and numbers.", "invalid_sample", index)
    if not isinstance(sample.restart, bool):
        raise Refusal("restart: Expected true or false.", "invalid_sample", index)
    if not (sample.sds is None or isinstance(sample.sds, dict)):
        raise Refusal('sds: Expected an object of sensors, such as {"y": 0.5}.', "invalid_sample", index)
    if not (sample.set is None or isinstance(sample.set, dict)):
        raise Refusal(
            'set: Expected an object of states, such as {"c": {"value": 3.5, "sd": 0.05}}.',
            "invalid_sample",
            index,
        )
    return sample


def _key_fault(content: Any, known: Collection[str]) -> str | None:
    if not isinstance(content, dict):
        return f"Expected an object, whose keys may be {', '.join(known)}."
    for key in content:
        if key not in known:
            return f'Unknown key "{key:.100}".{did_you_mean(key, known)}'
    return None
