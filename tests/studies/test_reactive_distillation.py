"""The batch column against values that IDAS and IPOPT gave for another implementation."""

import pytest
from pytest import approx

from examples.reactive_distillation.model import build
from optimal_control import optimize
from plant_models import Simulator

# By time and stage: M, the fractions of acid, ethanol and ester, T and V.
COURSE = {
    0.1: {
        0: (0.743923, 0.064094, 0.414176, 0.401833, 354.30759),
        4: (0.319724, 0.192074, 0.288763, 0.283673, 359.96158, 19.47876),
        9: (20.170468, 0.264382, 0.237687, 0.239615, 362.71624, 19.49734),
    },
    1: {
        0: (0.654840, 0.000004, 0.469793, 0.529663, 350.83046),
        4: (0.255584, 0.000924, 0.498288, 0.486522, 351.11130, 20.05012),
        9: (19.814172, 0.289541, 0.206104, 0.211645, 364.41054, 19.46672),
    },
}


def test_an_hour_at_a_reflux_ratio_of_20():
    plant = Simulator(build(), noise=False)
    start = plant.algebraics | plant.outputs
    expected = {"T_4": 362.056334, "V_1": 19.50272, "V_9": 19.50145, "D": 3.32771, "Q_C": 700.418}
    assert {name: start[name] for name in expected} == approx(expected, rel=2e-6)
    for time, stages in COURSE.items():
        plant.advance(time - plant.time)
        found = plant.states | plant.algebraics
        for stage, values in stages.items():
            for name, value in zip(("M", "acid", "ethanol", "ester", "T", "V"), values, strict=False):
                assert found[f"{name}_{stage}"] == approx(value, abs=1e-5 if name in "TV" else 1e-6)
    assert (found["P"], found["P_E"] / found["P"]) == approx((0.969683, 0.485526), abs=1e-6)


@pytest.mark.parametrize(
    ("reflux_ratio", "activity", "collected", "purity"),
    [(2, 0.01, 6.704598, 0.454365), (20, 1, 0.997131, 0.553140), (2, 1, 6.912990, 0.541152)],
)
def test_other_reflux_ratios_and_the_published_rate(reflux_ratio, activity, collected, purity):
    model = build()
    model.parameters["a"] = model.parameters["a"].model_copy(update={"value": activity})
    plant = Simulator(model, noise=False)
    plant.set_inputs({"R": reflux_ratio})
    plant.advance(1)
    states = plant.states
    assert (states["P"], states["P_E"] / states["P"]) == approx((collected, purity), abs=1e-6)


def test_the_optimum_on_five_elements_which_are_too_few_for_the_holdups():
    plan = optimize(build(), refine=False)
    assert (plan.solver, plan.elements) == ("asmhe", 5)
    assert plan.objective == approx(-5.517011, abs=1e-6)
    assert plan.inputs["R"] == approx([20.291, 2, 2, 2, 2, 2], abs=1e-3)
    assert plan.status == "degraded" and "a simulation differs" in plan.reason


def test_the_refined_plan_is_pure_enough_in_a_simulation():
    model = build()
    plan = optimize(model)
    assert (plan.status, plan.solver, plan.warnings) == ("ok", "asmhe", [])
    plant = Simulator(model, noise=False)
    for reflux_ratio in plan.inputs["R"][:-1]:
        plant.set_inputs({"R": reflux_ratio})
        plant.advance(0.2)
    assert plant.states["P"] == approx(-plan.objective, rel=1e-5)
    assert plant.states["P_E"] / plant.states["P"] == approx(0.48, abs=1e-6)
