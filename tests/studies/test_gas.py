import pytest

from examples.gas.model import build
from optimal_control import optimize


def test_one_scenario_on_two_points():
    plan = optimize(build())
    assert (plan.status, plan.solver, plan.warnings) == ("ok", "asmhe", [])
    assert plan.objective == pytest.approx(0.0089620, rel=1e-5)
    assert plan.states["p1_1"][1] == pytest.approx(51.153, abs=1e-3)
