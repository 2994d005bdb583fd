"""How large the variables and the objective are. Tolerances go by these, so units do not matter."""

from collections.abc import Iterator
from typing import NamedTuple

import casadi
import numpy as np

from estimator.collocation.transcription import LENGTH, START
from kkt import Term
from kkt.kernels import Floats
from optimal_control.formulating.formulation import Formulation, on_stages
from optimal_control.formulating.risk import size_of_risk

_SOLVERS_SIZE = 10.0  # of the objective. Beside that, the barrier falls from 0.1 to 1e-9.
_PROBE = 0.01  # of each variable's size
_LEAST_TRAVEL = 1e-5  # of a variable's size
_MISJUDGED = 5.0  # a factor in the objective's size
_FAR_OFF = 100.0  # and in a variable's
_NOTHING = 1e-30


class Sizes(NamedTuple):
    variables: Floats
    objective: float  # by how much it would change if each variable changed by its size
    sharpness: float = 1.0  # by which all costs weigh more than usual against the barrier
    firmness: float = 1e6  # of the equalities' penalty, over the objective's size

    @property
    def weight(self) -> float:
        return _SOLVERS_SIZE * self.sharpness / self.objective

    def differ_from(self, other: "Sizes") -> bool:
        weights = self.weight / other.weight
        variables = self.variables / other.variables
        return bool(max(weights, 1 / weights) > _MISJUDGED or max(*variables, *1 / variables) > _FAR_OFF)


class Sizer:
    def __init__(self, formulation: Formulation) -> None:
        self._formulation = formulation
        self._cost_slopes = [_slopes_of(term) for term in formulation.costs]
        steered = formulation.steered
        t, x, z, feeds = steered.plant.symbols
        unknowns = casadi.vertcat(x, z, feeds)
        limits = steered.measures(t, x, z, feeds).limits
        self._limits = casadi.Function("limits", [t, unknowns], [limits, casadi.jacobian(limits, unknowns)])

    def of(self, rows: Floats, data: Floats) -> Sizes:
        """A variable that is 0 throughout has the size that the model suggests."""
        formulation = self._formulation
        places = formulation.places
        stage = formulation.stage
        sizes = stage.nominal.copy()
        largest = np.abs(rows[:, places.end_values]).max(axis=0)
        largest = np.where(largest > _NOTHING, largest, sizes[places.end_values])
        sizes[places.own] = np.r_[largest, np.ones(formulation.steered.plant.ny)][
            formulation.transcription.copies
        ]
        sizes[places.end_values] = largest

        for at, size in zip(places.limits, self._of_limits(rows, data, sizes), strict=True):
            sizes[np.r_[at.values, at.excesses]] = size
        if places.risk:
            sizes[places.risk.variables] = size_of_risk(places.risk, rows)

        # At an optimum of a square its slope is 0, so the slopes are taken a little to one side.
        probe = rows[:, : places.size] + _PROBE * np.minimum(sizes, stage.upper - stage.lower)
        plain = formulation.unweighted(data)
        objective = sum(
            float(sizes[term.variables[0]] @ _magnitudes(on_stages(function, term, probe, plain)).sum(axis=1))
            for term, function in zip(formulation.costs, self._cost_slopes, strict=True)
        )
        return Sizes(sizes, objective or 1.0)

    def _of_limits(self, rows: Floats, data: Floats, sizes: Floats) -> Iterator[float]:
        """How far each one's expression travels, and has yet to. Its distance from 0 may mean nothing."""
        formulation = self._formulation
        places = formulation.places
        plant = formulation.steered.plant
        unknowns = np.vstack([rows[:1, places.own[: plant.nx + plant.nz]], rows[:, places.end_values]])
        travel = np.maximum(np.ptp(unknowns, axis=0), _LEAST_TRAVEL * sizes[places.end_values])
        feeds = [feed.values[0] for feed in places.feeds[: plant.nu]]
        last = np.r_[unknowns[-1], rows[-1, feeds]]
        values, slopes = self._limits(data[-1, START] + data[-1, LENGTH], last)
        reaches = _magnitudes(slopes) @ np.r_[travel, sizes[feeds]]
        found = np.nan_to_num(values.full().ravel(), posinf=0, neginf=0)
        for (_, limit), value, reach in zip(formulation.steered.limits.values(), found, reaches, strict=True):
            nearest = np.clip(value, limit.min, limit.max) if limit.equals is None else limit.equals
            yield float(reach + abs(value - nearest)) or abs(value) or 1.0


def _slopes_of(term: Term) -> casadi.Function:
    variables, data = term.function.sx_in()
    cost = term.function(variables, data)[1]
    return casadi.Function("slopes", [variables, data], [casadi.gradient(cost, variables)])


def _magnitudes(slopes: casadi.DM) -> Floats:
    return np.abs(np.nan_to_num(slopes.full(), posinf=0, neginf=0))
