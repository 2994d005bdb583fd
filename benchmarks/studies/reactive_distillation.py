"""The most ethyl acetate from a batch column (Cervantes and Biegler, 2000). The values are -P, in kmol."""

from collections.abc import Iterator
from pathlib import Path

from benchmarks.studies.case import Case
from benchmarks.studies.plans import plan_case
from examples.reactive_distillation.model import build
from plant_models.goal import with_control

# By trays, intervals and elements in each.
OPTIMA = {
    (8, 5, 1): 5.517011,
    (15, 5, 1): 5.725298,
    (24, 5, 1): 5.768580,
    (8, 5, 2): 5.514371,
    (8, 20, 1): 5.538087,
}


def cases(data: Path | None) -> Iterator[Case]:
    for (trays, horizon, elements), collected in OPTIMA.items():
        model = with_control(build(trays), {"horizon": horizon, "elements": elements})
        yield plan_case(f"{trays} trays, {horizon} x {elements} elements", -collected, model)
