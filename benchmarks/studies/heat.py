"""The rod as the thesis' section 5.1 poses it: a square system on 20 elements of 3 Radau points."""

import tomllib
from collections.abc import Iterator
from pathlib import Path

from benchmarks.studies.case import Case
from benchmarks.studies.plans import plan_case
from plant_models import load_model

ROD = Path(__file__).parents[2] / "examples" / "heat" / "rod.toml"
# A plan needs an input. This one does nothing, and rests at 0.
_CONTROL = {
    "horizon": 20,
    "duration": 2,
    "refine": False,
    "inputs": {"idle": {}},
    "running_cost": "idle^2",
    "final_cost": "at(u, 0.4)",
}


def cases(data: Path | None) -> Iterator[Case]:
    rod = tomllib.loads(ROD.read_text(encoding="utf-8")) | {"inputs": {"idle": {}}, "control": _CONTROL}
    for elements, scheme, value in (
        (25, "central", 0.12871540),
        (100, "central", 0.12871171),
        (10, "legendre", 0.1287115),
    ):
        model = load_model(rod | {"domains": {"x": {"elements": elements, "scheme": scheme}}})
        yield plan_case(f"u(0.4, 2) on {elements} {scheme} elements", value, model)
