"""The first problem of the Tennessee Eastman plant's controller."""

from collections.abc import Iterator
from pathlib import Path

from benchmarks.studies.case import Case
from benchmarks.studies.plans import plan_case
from plant_models import load_model

PRESSURE_CHANGE = Path(__file__).parents[2] / "examples/tennessee_eastman/pressure_change.toml"


def cases(data: Path | None) -> Iterator[Case]:
    yield plan_case("pressure change", 23.1279, load_model(PRESSURE_CHANGE), starts_at_rest=True)
