"""The tubular reactor's errors in variables, over more and more noisy data sets.

IPOPT cannot reweigh, so on both sides a relative sd is a share of the reading, and not of the fitted value.
Its fixed mesh adds 0.04 to the sum of squares of one set. A far larger sum is a false optimum.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.studies.case import Case
from benchmarks.studies.ipopt_fit import fit_with_ipopt, outcome_of
from estimator import fit
from examples.ldpe.run import GUESS, NOMINAL, THERMOCOUPLES, data_sets, reactor

# Elements are short wherever a peak may come to lie: (from, to, length), in m.
_STRETCHES = [(0, 60, 5), (60, 100, 1.25), (100, 700, 25), (700, 810, 5), (810, 880, 1.25), (880, 1500, 25)]
_EDGES = np.unique(np.concatenate([THERMOCOUPLES, *(np.arange(*stretch) for stretch in _STRETCHES)]))
# These are never active. A bound of 0 would be, wherever a state has not yet begun to grow.
_GUARDS = dict.fromkeys(["Q_0", "B_L", "agent_used"], (-0.1, np.inf))
_GUARDS |= dict.fromkeys(["Q_1", "Q_2", "B_S", "a_1", "b_1", "a_2", "b_2"], (-1.0, np.inf))
_GUARDS |= {"rise": (300 - 393.15, 650 - 393.15)}


def cases(data: Path | None) -> Iterator[Case]:
    for count in 1, 3, 6, 32:
        yield case_of(count)


def case_of(count: int) -> Case:
    model = reactor(GUESS)
    sets = {name: [*map(_with_sds, samples)] for name, samples in data_sets(count, noise=True).items()}
    return Case(
        f"{count} of the data sets",
        None,
        lambda: outcome_of(fit(model, sets)),
        lambda: fit_with_ipopt(model, sets, _EDGES, _GUARDS),
    )


def _with_sds(sample: tuple[float, dict[str, float]]) -> tuple[Any, ...]:
    position, values = sample
    shares = {name: each.relative_sd for name, each in NOMINAL.sensors.items() if name in values}
    return position, values, False, {name: share * values[name] for name, share in shares.items() if share}
