"""What a model declares about each variable and sensor. The fields are the model file's keys."""

import math
import reprlib
from collections.abc import Mapping
from typing import Annotated, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator, model_validator

from plant_models.errors import ModelError
from plant_models.limits import MAX_MAGNITUDE
from plant_models.suggestions import did_you_mean

NonNegative = Annotated[float, Field(ge=0, le=MAX_MAGNITUDE)]
Positive = Annotated[float, Field(gt=0, le=MAX_MAGNITUDE)]

REQUIREMENTS = {
    "float_type": "a number",
    "finite_number": "a finite number",
    "greater_than": "above 0",
    "greater_than_equal": "0 or more",
    "less_than_equal": f"at most {MAX_MAGNITUDE:g}",
    "bool_type": "true or false",
    "string_type": "text in quotes",
    "too_short": "one or more numbers",
}


class Record(BaseModel):
    model_config = ConfigDict(frozen=True, strict=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    unit: str = ""

    @classmethod
    def from_fields(cls, place: str, fields: Mapping[str, object], other_keys: tuple[str, ...] = ()) -> Self:
        """Validate `fields`. `other_keys` are handled by the caller and only offered as suggestions."""
        for key in fields:
            if key not in cls.model_fields:
                hint = did_you_mean(key, [*other_keys, *cls.model_fields])
                raise ModelError(f'{place} has the unknown key "{key}".{hint}')
        try:
            return cls.model_validate(fields)
        except ValidationError as error:
            fault = error.errors()[0]
        if not fault["loc"]:
            raise ModelError(f"{place} {fault['ctx']['error']}")
        key = str(fault["loc"][0])
        if fault["type"] == "missing":
            raise ModelError(f'{place} has no {key}. Add "{key} = ...".')
        requirement = REQUIREMENTS.get(fault["type"], "valid")
        raise ModelError(f"{place}.{key} must be {requirement}, not {reprlib.repr(fault['input'])}.")


class Bounded(Record):
    min: float = -math.inf
    max: float = math.inf

    @model_validator(mode="after")
    def _bounds_leave_room(self) -> Self:
        if self.min >= self.max:
            raise ValueError(f"has min = {self.min:g} and max = {self.max:g}. Put min below max.")
        return self

    def check_start(self, place: str, start: float) -> None:
        if not math.isfinite(start):
            raise ModelError(f"{place} comes to {start}. Make it a finite number.")
        if abs(start) > MAX_MAGNITUDE:
            raise ModelError(f"{place} is {start:g}, and the limit is {MAX_MAGNITUDE:g}. Use a larger unit.")
        if not self.min <= start <= self.max:
            raise ModelError(
                f"{place} is {start:g}, outside the bounds [{self.min:g}, {self.max:g}]. "
                "Set it within them, or widen them."
            )


class State(Bounded):
    initial_sd: NonNegative | None = None
    process_sd: NonNegative = 0.0


class Input(Record):
    default: float = 0.0
    sd: Positive | None = None
    column: str | None = None


class Parameter(Bounded):
    value: float
    estimate: bool = False
    per_experiment: bool = False
    initial_sd: NonNegative | None = None
    process_sd: NonNegative = 0.0

    @model_validator(mode="after")
    def _uncertainty_is_not_ignored(self) -> Self:
        if (self.initial_sd or self.process_sd) and "estimate" not in self.model_fields_set:
            raise ValueError('has an sd but is not estimated. Add "estimate = true", or remove the sd.')
        return self


class Algebraic(Bounded):
    guess: float = 0.0


class Sensor(Bounded):
    sd: Positive | None = None
    loss: str | None = None
    loss_constants: Annotated[tuple[float, ...], Field(min_length=1)] | None = None
    column: str | None = None

    @model_validator(mode="after")
    def _precision_is_finite(self) -> Self:
        if self.sd and self.sd < 1 / MAX_MAGNITUDE:
            raise ValueError(f"has sd = {self.sd:g}, and the least is {1 / MAX_MAGNITUDE:g}. Raise it.")
        return self

    @field_validator("loss_constants", mode="before")
    @classmethod
    def _one_or_many(cls, value: object) -> object:
        if value is None:
            return None
        return tuple(value) if isinstance(value, list | tuple) else (value,)
