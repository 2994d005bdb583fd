"""The gas pipeline under uncertain demand (the thesis' section 5.4)."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import casadi
import numpy as np
from casadi import SX

from benchmarks.studies.case import Case, Outcome
from benchmarks.studies.plans import plan_with_asmhe
from examples.gas import model as gas
from examples.gas.run import PLANS
from plant_models.goal import with_control

OPTIMA = [0.0089620, 0.0092105, 0.0095212, 0.0097599, 0.0098953]
_TIMES = 48
_SHARED = 20
_WEIGHT = 1000.0  # The objective is small and flat.
_OPTIONS = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-9, "mumps_pivtol": 1e-2}}


def cases(data: Path | None) -> Iterator[Case]:
    for (points, peaks, risk, solver), optimum in zip(PLANS, OPTIMA, strict=True):
        model = with_control(gas.build(points, peaks), {"risk_weight": risk, "solver": solver})
        name = f"{points} points, {len(peaks)} scenario(s), risk_weight {risk:g}"
        yield Case(name, optimum, partial(plan_with_asmhe, model), partial(_with_ipopt, points, peaks, risk))


class _Tree:
    """The problem written directly: the scenarios share their variables until they part."""

    def __init__(self, points: int) -> None:
        self._points = points
        self.variables: list[tuple[SX, float, float, float]] = []  # each with its guess and bounds
        self.constraints: list[tuple[SX, float, float]] = []

    def variable(self, count: int, guess: float, lower: float, upper: float) -> SX:
        self.variables.append((SX.sym("v", count), guess, lower, upper))
        return self.variables[-1][0]

    def require(self, values: SX, lower: float = 0.0, upper: float = 0.0) -> None:
        self.constraints.append((casadi.vec(values), lower, upper))

    def step(self, before: SX | None, demand: float) -> tuple[SX, SX]:
        """The fields, as [point, pressure of each pipe and then flow], and the cost of this time."""
        p = casadi.reshape(self.variable(12 * self._points, 50, 10, 100), -1, 12)
        f = casadi.reshape(self.variable(12 * self._points, 42, 1, 100), -1, 12)
        boosts = self.variable(10, 10, 0, 100).T
        fields = casadi.horzcat(p, f)
        rates = 0 * fields if before is None else (fields - before) / gas.STEP
        per_metre = casadi.diag((self._points - 1) / np.array(gas.LENGTHS))
        friction = gas.FRICTION * f[:-1, :] ** 2 / p[:-1, :]
        self.require(rates[:-1, :12] + gas.STORAGE * casadi.diff(f, 1, 0) @ per_metre)
        self.require((rates[:-1, 12:] + gas.PUSH * casadi.diff(p, 1, 0) @ per_metre + friction) / 3600)
        self.require(p[0, :] - casadi.horzcat(gas.SUPPLY_PRESSURE, p[-1, :10] + boosts, p[-1, 10]))
        self.require(f[-1, :11] - f[0, 1:])
        powers = gas.WORK * f[0, 1:11] * ((1 + boosts / p[-1, :10]) ** gas.EXPONENT - 1)
        self.require(powers / 3000, -np.inf, 1)
        self.require(p[0, 1:11], -np.inf, 70)
        self.require(p[-1, :11], 34, 70)
        self.require(p[-1, 11], 39, 41)
        return fields, 1e-7 * gas.STEP * casadi.sum2(powers) + (f[-1, 11] - demand) ** 2

    def minimise(self, objective: SX) -> Outcome:
        x, x0, lbx, ubx = _stacked(self.variables)
        g, lbg, ubg = _stacked(self.constraints)
        solver = casadi.nlpsol("gas", "ipopt", {"x": x, "f": objective, "g": g}, _OPTIONS)
        result = solver(x0=x0, lbx=lbx, ubx=ubx, lbg=lbg, ubg=ubg)
        statistics = solver.stats()
        if not statistics["success"]:
            raise RuntimeError(statistics["return_status"])
        return Outcome(float(result["f"]) / _WEIGHT, x.numel(), statistics["iter_count"], "ipopt")


def _stacked(entries: list) -> list:
    symbols, *numbers = zip(*entries, strict=True)
    counts = [each.numel() for each in symbols]
    return [casadi.vertcat(*symbols), *(np.repeat(each, counts) for each in numbers)]


def _with_ipopt(points: int, peaks: tuple[float, ...], risk: float) -> Outcome:
    tree = _Tree(points)
    trunk = [tree.step(None, gas.DEMAND)]
    while len(trunk) < _SHARED:
        trunk.append(tree.step(trunk[-1][0], gas.DEMAND))
    costs = []
    for peak in peaks:
        steps = list(trunk)
        for k in range(_SHARED, _TIMES):
            steps.append(tree.step(steps[-1][0], gas.DEMAND * (peak if k < _SHARED + 9 else 1)))
        costs.append(_WEIGHT * (sum(cost for _, cost in steps) + casadi.sumsqr(steps[-1][0] - steps[0][0])))
    objective = sum(costs) / len(costs)
    if risk:
        threshold = tree.variable(1, 10, -np.inf, np.inf)
        excesses = tree.variable(len(costs), 1, 0, np.inf)
        tree.require(excesses + threshold - casadi.vertcat(*costs), 0, np.inf)
        objective = (1 - risk) * objective + risk * (threshold + casadi.sum1(excesses) / len(costs) / 0.05)
    return tree.minimise(objective)
