"""The states at which a DAE of higher index meets its invariants, and the nearest of them to any others."""

from typing import TYPE_CHECKING

import casadi
import numpy as np
from casadi import SX
from numpy.typing import NDArray

from plant_models.errors import ModelError

if TYPE_CHECKING:
    from plant_models.model import Model

_MOST_STEPS = 50
_SETTLED = 1e-11  # of a variable's size
_FIRMEST = 1e-5  # of its size: the doubt of a start that is said to be exact, since something has to give


class Manifold:
    def __init__(self, model: "Model") -> None:
        self._model = model
        t, x, z, u, p = model.equations().sx_in()
        residuals = model.equations()(t, x, z, u, p)[1]
        constraints = dict(zip(model.constraints, model.derived()(t, x, z, u, p)[1].elements(), strict=True))
        invariants = casadi.vertcat(
            *(constraints[name] - model.constraints[name].equals for name in model.invariants)
        )
        rows, self._algebraics = _needed_by(invariants, residuals, z)
        gaps = casadi.vertcat(residuals[rows, 0], invariants)
        slopes = [casadi.jacobian(gaps, by) for by in (x, z[self._algebraics, 0])]
        self._linearised = casadi.Function("gaps", [t, x, z, p], [gaps, *slopes])

    def descent(self, variances: NDArray) -> casadi.Function:
        """(t, x, z, p) -> the sum of the steps of x that would each meet one invariant, at least variance."""
        arguments = self._linearised.sx_in()
        gaps, by_x, by_z = self._linearised(*arguments)
        count = len(self._algebraics)
        slopes = by_x[count:, :]
        if count:
            slopes -= by_z[count:, :] @ casadi.solve(by_z[:count, :], by_x[:count, :])
        directions = slopes @ casadi.diag(casadi.DM(variances))
        effects = casadi.densify(casadi.sum2(directions * slopes))
        return casadi.Function(
            "descent", arguments, [casadi.densify(-directions.T @ (gaps[count:] / effects))]
        )

    def start(self, p: NDArray) -> NDArray:
        """The model's own, moved least by the measure of its `initial_sd`. Raises ModelError."""
        model = self._model
        x = model.initial_state()(p).full().ravel()
        sizes = np.maximum(np.abs(x), 1.0)
        stated = np.array([record.initial_sd for record in model.states.values()], float)
        sds = np.where(np.isnan(stated), sizes, np.maximum(stated, _FIRMEST * sizes))
        guesses = np.array([record.guess for record in model.algebraics.values()])
        return self.nearest(0.0, x, guesses, p, sds)

    def nearest(self, time: float, x: NDArray, z: NDArray, p: NDArray, scales: NDArray) -> NDArray:
        """By Newton steps of least norm in x over its `scales`. `z` is a guess. Raises ModelError."""
        z = z.copy()
        count = len(self._algebraics)
        for _ in range(_MOST_STEPS):
            gaps, by_x, by_z = (part.full() for part in self._linearised(time, x, z, p))
            table = np.hstack([by_x * scales, gaps])
            if not (np.isfinite(table).all() and np.isfinite(by_z).all()):
                break
            following = np.linalg.lstsq(by_z[:count], -table[:count])[0]
            table = table[count:] + by_z[count:] @ following
            norms = np.linalg.norm(table[:, :-1], axis=1, keepdims=True)
            if not norms.all():
                break
            step = np.linalg.lstsq(table[:, :-1] / norms, -table[:, -1] / norms[:, 0])[0]
            z_step = following @ np.append(step, 1.0)
            x = x + scales * step
            z[self._algebraics] += z_step
            sizes = np.abs(np.r_[x, z[self._algebraics]]) + np.r_[scales, np.ones(count)]
            is_met = (np.abs(table[:, -1:]) <= _SETTLED * norms * (sizes[: len(x)] / scales).max()).all()
            if is_met and (np.abs(np.r_[scales * step, z_step]) <= _SETTLED * sizes).all():
                return x
        places = dict.fromkeys(self._model.invariants.values())
        raise ModelError(
            f"{self._model.source}: no states near those at t = {time:g} meet {', '.join(places)}. "
            "Give a start that meets it, and whose rates keep to it."
        )


def start_of(model: "Model", p: NDArray) -> NDArray:
    """The states' start, which must meet any invariants whatever the parameters. Raises ModelError."""
    if model.invariants:
        return Manifold(model).start(p)
    return np.asarray(model.initial_state()(p).full().ravel())


def _needed_by(invariants: SX, residuals: SX, z: SX) -> tuple[list[int], list[int]]:
    """The equations and the algebraics without which the invariants cannot be evaluated."""
    pattern = casadi.jacobian_sparsity(residuals, z)
    uses = np.array(casadi.DM.ones(pattern), bool)
    _, row_order, column_order, *_ = pattern.btf()
    rows = np.array(row_order)[np.argsort(column_order)]  # of each algebraic's own equation
    is_needed = np.array(casadi.which_depends(invariants, z, 1, False), bool)
    while ((more := is_needed | uses[rows[is_needed]].any(axis=0)) != is_needed).any():
        is_needed = more
    return rows[is_needed].tolist(), np.flatnonzero(is_needed).tolist()
