"""What a model declares about each variable and sensor. The fields are the model file's keys."""

import math
import reprlib
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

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
    "greater_than_equal": "{ge:g} or more",
    "less_than_equal": "at most {le:g}",
    "int_type": "a whole number",
    "bool_type": "true or false",
    "string_type": "text in quotes",
    "too_short": "one or more numbers",
}


def as_table(place: str, value: object) -> dict[str, Any]:
    if not isinstance(value, Mapping) or not all(isinstance(key, str) for key in value):
        raise ModelError(f"{place} must be a table, {{ key = value, ... }}, not {reprlib.repr(value)}.")
    return dict(value)


class Record(BaseModel):
    model_config = ConfigDict(frozen=True, strict=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    unit: str = ""
    description: str = ""

    @classmethod
    def from_fields(cls, place: str, fields: Mapping[str, object], other_keys: tuple[str, ...] = ()) -> Self:
        """Validate `fields`. `other_keys` are handled by the caller and only offered as suggestions."""
        for key in fields:
            if key not in cls.model_fields:
                hint = did_you_mean(key, [*other_keys, *cls.model_fields])
                raise ModelError(f'{place} has the unknown key "{key}".{hint}')
        try:
            return cls.model_validate(dict(fields))
        except ValidationError as error:
            fault = error.errors()[0]
        if not fault["loc"]:
            raise ModelError(f"{place} {fault['ctx']['error']}")
        key = str(fault["loc"][0])
        if fault["type"] == "missing":
            raise ModelError(f'{place} has no {key}. Add "{key} = ...".')
        requirement = REQUIREMENTS.get(fault["type"], "valid").format_map(fault.get("ctx", {}))
        if fault["type"] == "literal_error":
            requirement = fault["ctx"]["expected"].replace("'", '"')
        raise ModelError(f"{place}.{key} must be {requirement}, not {reprlib.repr(fault['input'])}.")


class Bounded(Record):
    min: float = -math.inf
    max: float = math.inf

    @model_validator(mode="after")
    def _bounds_leave_room(self) -> Self:
        if self.min >= self.max:
            equality = ', or for an equality use [constraints] with "equals"' if self.min == self.max else ""
            raise ValueError(f"has min = {self.min:g} and max = {self.max:g}. Put min below max{equality}.")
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


class Input(Bounded):
    default: float = 0.0
    sd: Positive | None = None
    shape: Literal["constant", "linear", "impulse"] = "constant"
    column: str | None = None

    @model_validator(mode="after")
    def _default_suits(self) -> Self:
        if self.shape == "impulse" and self.default:
            raise ValueError("is an impulse, which does not hold, so it has no default. Remove that.")
        if self.shape != "impulse" and not self.min <= self.default <= self.max:
            raise ValueError(
                f"has default = {self.default:g}, outside [{self.min:g}, {self.max:g}]. "
                "Give a default within that range."
            )
        return self


class Parameter(Bounded):
    value: float
    estimate: bool = False
    per_experiment: bool = False
    initial_sd: NonNegative | None = None
    process_sd: NonNegative = 0.0
    jump_sd: NonNegative = 0.0

    @model_validator(mode="after")
    def _uncertainty_is_not_ignored(self) -> Self:
        if (self.initial_sd or self.process_sd or self.jump_sd) and "estimate" not in self.model_fields_set:
            raise ValueError('has an sd but is not estimated. Add "estimate = true", or remove the sd.')
        return self


class Algebraic(Bounded):
    guess: float = 0.0


class Sensor(Bounded):
    sd: Positive | None = None
    loss: str | None = None
    loss_constants: Annotated[tuple[float, ...], Field(min_length=1)] | None = None
    column: str | None = None
    relative_sd: NonNegative = 0.0
    period: Positive | None = None
    floor: float = -math.inf
    ceiling: float = math.inf
    delay: NonNegative = 0.0
    repeats: Literal["fault", "held", "real"] = "fault"

    @property
    def has_noise(self) -> bool:
        """Whether the model says how large its noise is."""
        return bool(self.sd or self.relative_sd)

    @model_validator(mode="before")
    @classmethod
    def _noise_may_be_all_relative(cls, fields: dict[str, Any]) -> dict[str, Any]:
        return fields | {"sd": None} if fields.get("relative_sd") and fields.get("sd") == 0 else fields

    @model_validator(mode="after")
    def _scale_makes_sense(self) -> Self:
        if self.floor >= self.ceiling:
            raise ValueError(f"has floor = {self.floor:g} and ceiling = {self.ceiling:g}. Put floor lower.")
        if self.period and (self.relative_sd or math.isfinite(self.floor) or math.isfinite(self.ceiling)):
            raise ValueError("has a period, so its scale has no ends. Remove relative_sd, floor and ceiling.")
        return self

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


class Output(Record):
    pass


class Constraint(Bounded):
    equals: float | None = None

    @model_validator(mode="before")
    @classmethod
    def _equal_bounds_are_an_equality(cls, fields: dict[str, Any]) -> dict[str, Any]:
        if "equals" in fields or "min" not in fields or fields["min"] != fields.get("max"):
            return fields
        others = {key: value for key, value in fields.items() if key not in ("min", "max")}
        return others | {"equals": fields["min"]}

    @model_validator(mode="after")
    def _is_of_one_kind(self) -> Self:
        if (self.equals is None) != (math.isfinite(self.min) or math.isfinite(self.max)):
            raise ValueError('needs either "equals", or "min" and "max" (one or both). Give one kind.')
        return self
