"""The keys of a model's [control] table."""

import math
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from plant_models.limits import MAX_MAGNITUDE
from plant_models.records import Bounded, Constraint, Positive, Record

Number = Annotated[float, Field(ge=-MAX_MAGNITUDE, le=MAX_MAGNITUDE)]
Scale = Annotated[float, Field(ge=1 / MAX_MAGNITUDE, le=MAX_MAGNITUDE)]
Collocation = Literal["radau", "legendre"]


class Options(Record):
    horizon: Annotated[int, Field(ge=1, le=5000)] = 20
    interval: Scale | None = None
    shared_intervals: Annotated[int, Field(ge=1)] = 1
    risk_weight: Annotated[float, Field(ge=0, le=1)] = 0.0
    risk_level: Annotated[float, Field(ge=0, le=0.999999)] = 0.95
    collocation: Collocation = "radau"
    collocation_points: Annotated[int, Field(ge=1, le=9)] | None = None
    elements: Annotated[int, Field(ge=1, le=100)] = 1
    tolerance: Annotated[float, Field(ge=1e-10, le=1)] = 1e-3
    refine: bool = True
    solver: Literal["asmhe", "ipopt"] = "asmhe"
    time_limit: Annotated[float, Field(gt=0, le=86_400)] | None = None


class Duration(Record):
    """A fixed one has all three alike."""

    min: Scale
    max: Scale
    guess: Scale

    @model_validator(mode="before")
    @classmethod
    def _guess_is_between(cls, fields: dict[str, Any]) -> dict[str, Any]:
        ends = [fields.get("min"), fields.get("max")]
        if "guess" in fields or not all(isinstance(end, int | float) and end > 0 for end in ends):
            return fields
        return fields | {"guess": math.sqrt(fields["min"] * fields["max"])}

    @model_validator(mode="after")
    def _is_in_order(self) -> Self:
        if self.min > self.max:
            raise ValueError(f"has min = {self.min:g} and max = {self.max:g}. Put min below max.")
        if not self.min * (1 - 1e-12) <= self.guess <= self.max * (1 + 1e-12):
            raise ValueError(f"has guess = {self.guess:g}. Put it between min and max.")
        return self


class Control(Bounded):
    """An input that may move."""

    max_move: Scale | None = None
    move_scale: Scale | None = None
    shape: Literal["constant", "linear", "free"] = "constant"
    guess: Number | None = None


class Target(Record):
    value: Number
    scale: Scale = 1.0


class Limit(Constraint):
    at: Literal["always", "end"] = "always"
    soft_scale: Scale | None = None


class Scenario(Record):
    probability: Positive | None = None
