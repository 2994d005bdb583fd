"""The conditional value at risk: the mean cost of the worst scenarios (Rockafellar and Uryasev, 2000).

    the least over v of   v + sum over scenarios of their probability times max(cost - v, 0) / (1 - level)

The chain carries the *threshold* v, which its first stage chooses, and what each scenario has *spent*. A
scenario's last stage chooses its *excess*, which is at least 0, and leaves a *margin* over cost - v.
"""

from typing import NamedTuple

import numpy as np
from casadi import SX

from kkt.kernels import Floats
from optimal_control.formulating.places import Places, RiskPlaces
from plant_models.control_records import Options


class Share(NamedTuple):
    """One stage's."""

    values: dict[int, SX]  # of the variables that it defines
    cost: SX
    idle: SX  # the cost that holds a choice which is not used


def share_of_risk(options: Options, places: Places, at: RiskPlaces, s: SX, data: SX, spending: SX) -> Share:
    """`spending` is the stage's own cost, which the result replaces."""
    begins = data[at.begins_chain]
    ends = data[places.ends_horizon]
    size = data[at.size]
    threshold = s[at.threshold_before] + begins * s[at.choice]
    spent = s[at.spent_before] + spending
    margin = ends * (s[at.excess] + threshold - spent) + (1 - ends) * size
    tail = ends * (threshold + s[at.excess] / (1 - options.risk_level))
    return Share(
        {at.threshold: threshold, at.spent: (1 - ends) * spent, at.margin: margin},
        (1 - options.risk_weight) * spending + options.risk_weight * tail,
        (1 - begins) * (s[at.choice] / size) ** 2 + (1 - ends) * (s[at.excess] / size - 1) ** 2,
    )


def start_risk(at: RiskPlaces, spending: Floats, rows: Floats) -> None:
    """Fill in a start that is well within the bounds. The arrays are by scenario, and then by element."""
    spent = spending.cumsum(axis=1)
    size = np.abs(spent).max() or 1.0
    threshold = spent[:, -1].max()
    rows[..., [at.threshold_before, at.threshold]] = threshold
    rows[0, 0, [at.threshold_before, at.choice]] = 0.0, threshold
    rows[:, 1:, at.spent_before] = rows[:, :-1, at.spent] = spent[:, :-1]
    rows[..., [at.excess, at.margin]] = size
    rows[:, -1, at.margin] += threshold - spent[:, -1]


def with_idle_risk(places: Places, at: RiskPlaces, data: Floats, rows: Floats) -> Floats:
    """A start in which what is not used rests where it is held, since that follows the size."""
    rows = rows.copy()
    idle = np.flatnonzero(data[:, places.ends_horizon] == 0)[:, None]
    rows[idle, [at.excess, at.margin]] = data[idle, at.size]
    return rows


def size_of_risk(at: RiskPlaces, rows: Floats) -> float:
    """That of the costs."""
    return float(np.abs(rows[:, [at.threshold, at.spent]]).max()) or 1.0
