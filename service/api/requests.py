"""What clients may send, checked for shape. The content is the estimator's to judge."""

from typing import Any, Literal, TypeVar

import orjson
from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    SkipValidation,
    ValidationError,
    field_validator,
    model_validator,
)

from plant_models.suggestions import did_you_mean
from service.api.problems import explain
from service.errors import Refusal
from service.live.history import CAPACITY
from service.live.registry import Definition
from service.sample import Sample


class _KnownKeys(BaseModel):
    model_config = ConfigDict(extra="forbid")

    @model_validator(mode="before")
    @classmethod
    def _suggest_a_known_key(cls, content: Any) -> Any:
        if not isinstance(content, dict):
            raise ValueError(f"Expected an object, whose keys may be {', '.join(cls.model_fields)}.")
        for key in content:
            if key not in cls.model_fields:
                raise ValueError(f'Unknown key "{key}".{did_you_mean(key, cls.model_fields)}')
        return content


class EstimatorBody(_KnownKeys):
    model: str | dict[str, Any] = Field(description="A name from /v1/models, or a model object.")
    settings: dict[str, Any] = {}

    @field_validator("model", mode="before")
    @classmethod
    def _name_both_forms(cls, model: Any) -> Any:
        if not isinstance(model, str | dict):
            raise ValueError("Expected a name from /v1/models, or a model object.")
        return model


class SampleBody(_KnownKeys):
    time: SkipValidation[float | str | None] = Field(None, description="In model time units, or ISO 8601.")
    values: dict[str, SkipValidation[float | None]] = Field({}, description="Readings and inputs, by name.")
    restart: bool = Field(False, description="Start a new window at this sample.")


class StreamQuery(_KnownKeys):
    after: int | None = Field(None, ge=0)


class HistoryQuery(_KnownKeys):
    after: int = Field(0, ge=0)
    limit: int = Field(1000, ge=1, le=CAPACITY)
    format: Literal["json", "csv"] | None = Field(None, description="Overrides the Accept header.")


Body = TypeVar("Body", bound=BaseModel)


def parse_json(text: bytes | str) -> Any:
    # Unlike the standard library's parser, this one refuses NaN and Infinity, as JSON does.
    try:
        return orjson.loads(text)
    except orjson.JSONDecodeError as error:
        raise Refusal(
            f"Not valid JSON at line {error.lineno}, column {error.colno}: {error.msg}. "
            "Numbers must be finite; write null for a missing reading.",
            "invalid_json",
        ) from error


def read_definition(content: Any) -> Definition:
    body = _check(EstimatorBody, content, "invalid_request")
    return Definition(body.model, body.settings)


def read_samples(content: Any) -> list[Sample]:
    """The samples in a body that holds one, or a list of them."""
    if isinstance(content, list):
        bodies = [_check(SampleBody, item, "invalid_sample", index) for index, item in enumerate(content)]
    else:
        bodies = [_check(SampleBody, content, "invalid_sample")]
    return [Sample(body.time, body.values, body.restart) for body in bodies]


def _check(shape: type[Body], content: Any, code: str, index: int | None = None) -> Body:
    try:
        return shape.model_validate(content, strict=True)
    except ValidationError as error:
        raise Refusal(explain(error.errors()), code, index) from error
