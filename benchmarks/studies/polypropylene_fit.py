"""The polypropylene tank's rate constants, of which the data determine only two ratios."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.studies.case import Case
from benchmarks.studies.ipopt_fit import fit_with_ipopt, outcome_of
from estimator import fit
from plant_models import load_model
from service import read_experiments

STUDY = Path(__file__).parents[2] / "examples" / "polypropylene"
# An element from each sample to the next, and shorter ones while the free sites first settle.
_EDGES = 1800.0 * np.r_[0, 1e-3, 1e-2, 0.1, 1:31]


def cases(data: Path | None) -> Iterator[Case]:
    yield case_of("k_D known", "known_termination.toml")
    yield case_of("all three constants, with one direction open", "guess.toml")


def case_of(name: str, file: str) -> Case:
    model = load_model(STUDY / file)
    logs = read_experiments(model, STUDY / "log.csv")
    return Case(
        name, None, lambda: outcome_of(fit(model, logs)), lambda: fit_with_ipopt(model, logs, _EDGES, {})
    )
