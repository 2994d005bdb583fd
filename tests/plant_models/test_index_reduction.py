"""DAEs of higher index against the same plants in minimal coordinates."""

import json
import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from estimator import Estimator, fit
from estimator.diagnosis import diagnose
from optimal_control import optimize
from plant_models import ModelError, Simulator, load_model
from plant_models.snapshot import from_snapshot, to_snapshot


def dae(starts, derivatives, equations, **tables):
    return load_model(
        {
            "states": {
                name: start if isinstance(start, dict) else {"initial": start}
                for name, start in starts.items()
            },
            "algebraics": {name: {"equation": text, "guess": 1} for name, text in equations.items()},
            "derivatives": derivatives,
            "sensors": {"y": {"measures": next(iter(starts)), "sd": 0.01}},
            "estimator": {"sample_time": 0.1},
        }
        | tables
    )


def crane(**tables):
    """A load under a trolley, whose acceleration is the input."""
    return dae(
        {"x": 0, "h": "-rope", "vx": 0, "vh": 0, "s": 0, "vs": 0},
        {"x": "vx", "h": "vh", "vx": "-pull * (x - s)", "vh": "-pull * h - 9.81", "s": "vs", "vs": "push"},
        {"pull": "(x - s)^2 + h^2 - rope^2"},
        **{"inputs": {"push": {}}, "parameters": {"rope": 1}} | tables,
    )


def swing(rope, pushes, interval):
    """The load's x after each interval."""
    state = np.zeros(4)
    for push in pushes:

        def rates(_, y, push=push):
            return y[1], -(9.81 * math.sin(y[0]) + push * math.cos(y[0])) / rope, y[3], push

        state = solve_ivp(rates, (0, interval), state, rtol=1e-11, atol=1e-12).y[:, -1]
        yield state[2] + rope * math.sin(state[0])


def test_a_crane_is_simulated_with_another_rope_after_it_was_stored():
    model = from_snapshot(json.loads(json.dumps(to_snapshot(crane()))))
    plant = Simulator(model, noise=False, parameters={"rope": 2})
    plant.set_inputs({"push": 3})
    plant.advance(5)
    assert plant.states["x"] == pytest.approx(next(swing(2, [3], 5)), abs=1e-7)
    assert len(model.constraints) == 2


def test_a_crane_is_planned_for():
    limits = {
        name: {"equals": value, "at": "end"} for name, value in {"x": 1, "s": 1, "vx": 0, "vs": 0}.items()
    }
    control = {
        "horizon": 6,
        "interval": 0.5,
        "inputs": {"push": {}},
        "running_cost": "push^2",
        "limits": limits,
    }
    plan = optimize(crane(control=control))
    assert plan.status == "ok"
    assert [*swing(1, plan.inputs["push"][:-1], 0.5)] == pytest.approx(plan.states["x"][1:], abs=1e-3)


def test_a_ropes_length_is_fitted():
    log = [(0.2 * k, {"y": x, "push": 1}) for k, x in enumerate([0, *swing(1.3, [1] * 12, 0.2)])]
    model = crane(parameters={"rope": {"value": 1, "estimate": True}})
    for name, state in model.states.items():
        model.states[name] = state.model_copy(update={"initial_sd": 0.0})
    assert fit(model, {"run": log}).parameters["rope"].value == pytest.approx(1.3, rel=1e-4)


def test_a_constraint_through_other_algebraics_and_time():
    """A vessel's pressure is held on a ramp, and the outflow is whatever does that."""
    model = dae({"n": 2, "T": 1}, {"n": "1 - out", "T": "-T"}, {"p": "p + p^3 - n * T", "out": "p - 1 - t"})
    plant = Simulator(model)
    plant.advance(1)
    assert plant.states["n"] == pytest.approx(10 * math.e)
    assert plant.algebraics == pytest.approx({"p": 2, "out": 1 - 23 * math.e})
    assert any("has index 2" in finding.message for finding in diagnose(model))


def test_a_start_gives_way_where_it_is_in_doubt_and_that_is_said(caplog):
    starts = {"x": {"initial": 0.6, "initial_sd": 0}, "h": -1, "vx": 0, "vh": 0}
    rates = {"x": "vx", "h": "vh", "vx": "-pull * x", "vh": "-pull * h - 9.81"}
    plant = Simulator(dae(starts, rates, {"pull": "x^2 + h^2 - 1"}))
    assert (plant.states["x"], plant.states["h"]) == pytest.approx((0.6, -0.8))
    assert "h from -1 to -0.8" in caplog.text
    with pytest.raises(ModelError, match=r"no states near those at t = 0 meet algebraics\.pull\.equation"):
        dae(starts, rates, {"pull": "x^2 + h^2 + 1"})


@pytest.mark.parametrize(
    ("rate", "equation", "expected"),
    [
        ("z", "x - u", 'ties the states to "u"'),
        ("-x", "x - 1", "differentiated too often"),
        ("1", "x - t", "can never determine"),
    ],
)
def test_what_cannot_be_reduced_is_explained(rate, equation, expected):
    model = dae({"x": 1}, {"x": rate}, {"z": equation}, inputs={"u": {}})
    assert expected in diagnose(model)[-1].message
    with pytest.raises(ModelError, match=expected):
        Simulator(model)


@pytest.mark.parametrize("is_reduced_by_hand", [False, True])
def test_an_undisturbed_double_pendulum_is_estimated_with_honest_sds(is_reduced_by_hand):
    """Its invariants hold by themselves, and so say nothing new at each sample."""
    starts = {name: {"initial": 0, "initial_sd": 0.05} for name in "XYxyuvUV"}
    starts["x"]["initial"], starts["X"]["initial"] = 1, 2
    rates = {"x": "u", "y": "v", "u": "b * (X - x) - a * x", "v": "b * (Y - y) - a * y - 9.81"}
    rates |= {"X": "U", "Y": "V", "U": "b * (x - X)", "V": "b * (y - Y) - 9.81"}
    model = dae(starts, rates, {"a": "x^2 + y^2 - 1", "b": "(X - x)^2 + (Y - y)^2 - 1"})
    plant = Simulator(model, 0.05)
    if is_reduced_by_hand:
        model = from_snapshot(to_snapshot(model) | {"invariants": {}})
    with Estimator(model, sample_time=0.05) as estimator:
        for _ in range(50):
            found = estimator.update(plant.time, plant.read())
            assert found.status == "ok"
            assert all(
                abs(each.value - plant.states[name]) < 4.5 * each.sd for name, each in found.states.items()
            )
            plant.advance()
    assert found.states["Y"].sd < 0.05


@pytest.mark.parametrize(
    ("starts", "expected"),
    [
        ({"a": {"initial": 2, "initial_sd": 0}, "b": {"initial": 1, "initial_sd": 0}}, "initial_sd is 0"),
        ({"a": {"initial": 2, "min": 1.9}, "b": {"initial": 1}}, "outside its bounds"),
    ],
)
def test_a_start_that_cannot_give_way_is_refused(starts, expected):
    with pytest.raises(ModelError, match=expected):
        dae(starts, {"a": "-flow", "b": "flow"}, {"flow": "a - b"})
