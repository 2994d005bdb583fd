"""The keys of a domain, and those that a field has beside a state's or an algebraic's."""

from itertools import pairwise
from typing import Annotated, Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, field_validator, model_validator

from plant_models.control_records import Number
from plant_models.limits import MAX_NODES
from plant_models.records import Positive, Record

Lean = Literal["backward", "forward", "central"]
Side = Literal["left", "right"]
SIDES: tuple[Side, Side] = "left", "right"
_USUAL_ELEMENTS = 20


class Extent(Record):
    start: Number = 0.0
    end: Number = 1.0
    elements: Annotated[int, Field(ge=1, le=MAX_NODES)] = _USUAL_ELEMENTS
    mesh: tuple[Number, ...] | None = None
    scheme: Literal["backward", "forward", "central", "radau", "legendre"] = "central"
    points: Annotated[int, Field(ge=1, le=9)] = 3
    ends: Literal["mirror", "one_sided"] = "mirror"

    @property
    def is_collocated(self) -> bool:
        return self.scheme in ("radau", "legendre")

    @property
    def edges(self) -> NDArray:
        """Of the elements."""
        return np.array(self.mesh) if self.mesh else np.linspace(self.start, self.end, self.elements + 1)

    @model_validator(mode="before")
    @classmethod
    def _points_are_a_count(cls, fields: dict[str, object]) -> dict[str, object]:
        if isinstance(fields.get("points"), list | tuple):
            raise ValueError('has a list as points, which counts collocation points. Give it as "mesh".')
        return fields

    @field_validator("mesh", mode="before")
    @classmethod
    def _any_sequence(cls, value: object) -> object:
        value = value.tolist() if isinstance(value, np.ndarray) else value
        return tuple(value) if isinstance(value, list) else value

    @model_validator(mode="after")
    def _makes_a_mesh(self) -> Self:
        given = self.model_fields_set
        if self.mesh is not None:
            if not 2 <= len(self.mesh) <= MAX_NODES:
                raise ValueError(f"has a mesh of {len(self.mesh)} points. Give from 2 to {MAX_NODES}.")
            implied = {"start": self.mesh[0], "end": self.mesh[-1], "elements": len(self.mesh) - 1}
            for key in given & implied.keys():
                if getattr(self, key) != implied[key]:
                    raise ValueError(f"has a mesh whose {key} would be {implied[key]:g}. Remove {key}.")
        if any(right - left < 1e-50 for left, right in pairwise(self.edges.tolist())):
            raise ValueError("does not run upwards. Put start below end, and a mesh in increasing order.")
        if "points" in given and not self.is_collocated:
            raise ValueError('has points, which only "radau" and "legendre" use. Give elements, or a mesh.')
        if "ends" in given and self.is_collocated:
            raise ValueError("has ends, which only finite differences use. Remove that.")
        return self


class Spread(Record):
    over: str
    scheme: Lean | None = None
    correlation_length: Positive | None = None
