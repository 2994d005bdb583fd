"""A change of grade in the polypropylene tank."""

from collections.abc import Iterator
from pathlib import Path

from benchmarks.studies.case import Case
from benchmarks.studies.plans import plan_case
from plant_models import load_model

TRANSITION = Path(__file__).parents[2] / "examples/polypropylene/transition.toml"


def cases(data: Path | None) -> Iterator[Case]:
    yield plan_case("30 intervals", 1199.28, load_model(TRANSITION))
