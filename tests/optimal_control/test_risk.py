"""The conditional value at risk, against a direct search."""

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

from optimal_control import Controller, optimize
from plant_models import load_model

GAINS = np.array([0.5, 1.0, 3.0])
CHANCES = np.array([0.2, 0.7, 0.1])


def tank(weight, level, unit=1.0):
    """One shared flow, whose gain is in doubt."""
    control = {
        "horizon": 1,
        "interval": 1,
        "elements": 2,
        "inputs": {"u": {"min": -5, "max": 5}},
        "running_cost": f"{unit} * 0.1 * u^2",
        "final_cost": f"{unit} * ((x - 1)^2 - 2)",
        "scenarios": [
            {"probability": p, "parameters": {"k": k}}
            for k, p in zip(GAINS.tolist(), CHANCES.tolist(), strict=True)
        ],
        "risk_weight": weight,
        "risk_level": level,
    }
    tables = {"states": {"x": {}}, "inputs": {"u": {}}, "parameters": {"k": 1}, "derivatives": {"x": "k * u"}}
    return load_model(tables | {"control": control})


def best(weight, level, start=0.0):
    def objective(u):
        costs = 0.1 * u**2 + (start + GAINS * u - 1) ** 2 - 2
        tail = min(v + CHANCES @ np.maximum(costs - v, 0) / (1 - level) for v in costs)
        return (1 - weight) * CHANCES @ costs + weight * tail

    return minimize_scalar(objective, bounds=(-5, 5), method="bounded", options={"xatol": 1e-10})


@pytest.mark.parametrize(
    ("weight", "level", "unit", "solver"),
    [(0.2, 0.95, 1, "asmhe"), (0.5, 0.5, 1e-9, "asmhe"), (1, 0.95, 1e9, "asmhe"), (0.9, 0.75, 1, "ipopt")],
)
def test_the_plan_is_the_best_also_where_two_scenarios_tie_for_the_worst(weight, level, unit, solver):
    plan = optimize(tank(weight, level, unit), solver=solver)
    expected = best(weight, level)
    assert plan.status == "ok"
    assert plan.objective / unit == pytest.approx(expected.fun, rel=1e-6)
    assert plan.inputs["u"][0] == pytest.approx(expected.x, abs=1e-4)


def test_a_controller_weighs_risk_at_every_move():
    controller = Controller(tank(0.6, 0.85))
    for x in 0.0, 0.6, 0.75, 1.1, 0.9:
        moves = controller.move({"x": x})
        assert moves.status == "ok"
        assert moves["u"] == pytest.approx(best(0.6, 0.85, x).x, abs=0.01)
        controller.prepare()
