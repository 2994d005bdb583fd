"""Fields against exact solutions."""

import json
import math

import casadi
import numpy as np
import pytest
from scipy.linalg import expm

from estimator import Estimator, fit
from estimator.diagnosis import diagnose
from optimal_control import optimize
from plant_models import Model, ModelError, Simulator, load_model
from plant_models.snapshot import from_snapshot, to_snapshot
from plant_models.values import with_values


def plant(domain, states, derivatives, *measures, **tables):
    sensors = {f"y{i}": {"measures": text, "sd": 0.01} for i, text in enumerate(measures or ["at(u, 1)"])}
    fields = {name: {"over": "x"} | keys for name, keys in states.items()}
    document = {"domains": {"x": domain}, "states": fields, "derivatives": derivatives, "sensors": sensors}
    return load_model(document | {"estimator": {"sample_time": 0.1}} | tables)


def after(model, time):
    simulator = Simulator(model, noise=False)
    simulator.advance(time)
    return np.array([*simulator.read().values()])


def rod(**tables):
    state = {"left": "u - heater", "right": "diff(u, x)", "initial_sd": 0.1, "correlation_length": 0.5}
    tables = {"inputs": {"heater": {}}, "parameters": {"k": 1}} | tables
    return plant({"elements": 4}, {"u": state}, {"u": "k * diff(u, x, 2)"}, **tables)


@pytest.mark.parametrize(
    ("domain", "order"),
    [
        ({"scheme": "backward"}, 1),
        ({"scheme": "central"}, 2),
        ({"scheme": "radau", "points": 2}, 3),
        ({"scheme": "legendre", "points": 2}, 4),
    ],
)
@pytest.mark.parametrize("is_leftward", [False, True])
def test_plug_flow_converges_at_the_schemes_order(domain, order, is_leftward):
    inlet, outlet, sign, far = ("right", 0, "", "(1 - x)") if is_leftward else ("left", 1, "-", "x")
    if is_leftward and domain["scheme"] == "backward":
        domain = {"scheme": "forward"}
    if is_leftward and domain["scheme"] == "radau":
        order = 2  # Its points are not symmetric.
    state = {"initial": f"sin(-2 * {far}) * exp(-{far})", inlet: "u - sin(2 * t)"}
    errors = []
    for elements in (16, 32):
        model = plant(
            domain | {"elements": elements}, {"u": state}, {"u": f"{sign}diff(u, x) - u"}, f"at(u, {outlet})"
        )
        errors.append(abs(after(model, 1.5)[0] - math.sin(1) / math.e))
    assert math.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.35)


@pytest.mark.parametrize(
    ("domain", "tolerance"),
    [
        ({"scheme": "backward", "elements": 80}, 5e-3),
        ({"scheme": "central", "elements": 80}, 1e-4),
        ({"scheme": "central", "mesh": (np.linspace(0, 1, 81) ** 1.5).tolist()}, 3e-4),
        ({"scheme": "radau", "elements": 10, "points": 4}, 1e-4),
        ({"scheme": "legendre", "elements": 6}, 1e-6),
    ],
)
def test_a_tube_with_dispersion_has_danckwerts_outlet(domain, tolerance):
    state = {"left": "u - 0.1 * diff(u, x) - 1", "right": "diff(u, x)"}
    model = plant(domain, {"u": state}, {"u": "0.1 * diff(u, x, 2) - diff(u, x) - 2 * u"})
    a = math.sqrt(1.8)
    exact = 4 * a * math.exp(5) / ((1 + a) ** 2 * math.exp(5 * a) - (1 - a) ** 2 * math.exp(-5 * a))
    assert after(model, 10)[0] == pytest.approx(exact, abs=tolerance)


@pytest.mark.parametrize("scheme", ["central", "radau", "legendre"])
def test_the_flux_crosses_a_change_of_material(scheme):
    model = plant(
        {"scheme": scheme, "mesh": [0, 0.1, 0.3, 0.6, 1]},
        {"u": {"left": "u - 1", "right": "u"}},
        {"u": "diff(k * diff(u, x), x)"},
        "at(u, 0.3)",
        "at(k * diff(u, x), 0.9)",
        definitions={"k": "1 if x < 0.3 else 10"},
    )
    assert after(model, 5) == pytest.approx([0.07 / 0.37, -1 / 0.37])


def test_a_condition_on_the_slope_reaches_a_nonlinear_flux():
    """All that enters stays: the flux of u^2 is 2 u u'."""
    state = {"initial": "1 + x^2", "left": "diff(u, x)", "right": "2 * u * diff(u, x) - 3"}
    model = plant({"elements": 8}, {"u": state}, {"u": "diff(u^2, x, 2)"}, "integral(u, x)")
    assert after(model, 2) - after(model, 1) == pytest.approx([3])


@pytest.mark.parametrize(
    ("domain", "own", "tolerance"),
    [
        ({"scheme": "backward", "elements": 50}, {"scheme": "forward"}, 6e-3),
        ({"scheme": "radau", "elements": 4}, {}, 1e-4),
    ],
)
def test_a_counter_current_exchanger(domain, own, tolerance):
    states = {"u": {"left": "u - 1"}, "v": {"right": "v"} | own}
    rates = {"u": "-diff(u, x) + 2 * (v - u)", "v": "2 * diff(v, x) + 2 * (u - v)"}
    effectiveness = (1 - math.exp(-1)) / (1 - math.exp(-1) / 2)
    assert after(plant(domain, states, rates), 20)[0] == pytest.approx(1 - effectiveness, abs=tolerance)


def test_a_string_and_a_ring():
    states = {"u": {"initial": "sin(pi * x)", "left": "u", "right": "u"}, "v": {}}
    string = plant(
        {"scheme": "legendre", "elements": 4}, states, {"u": "v", "v": "diff(u, x, 2)"}, "at(u, 0.5)"
    )
    assert after(string, 0.8)[0] == pytest.approx(math.cos(0.8 * math.pi), abs=1e-4)
    state = {"initial": "sin(2 * pi * x)", "left": "u - at(u, 1)"}
    ring = plant({"scheme": "radau", "elements": 8}, {"u": state}, {"u": "-diff(u, x)"}, "at(u, 0.3)")
    assert after(ring, 1.2)[0] == pytest.approx(math.sin(0.2 * math.pi), abs=2e-3)


def test_an_algebraic_field_and_a_moving_probe():
    model = load_model(
        {
            "domains": {"x": {"scheme": "legendre", "elements": 3}},
            "states": {"place": {}},
            "algebraics": {"u": {"over": "x", "equation": "diff(u, x, 2) + 2", "left": "u", "right": "u"}},
            "derivatives": {"place": 1},
            "sensors": {"y": {"measures": "at(u, place)"}},
            "outputs": {"slope": "diff(u, x)"},
        }
    )
    simulator = Simulator(model, 0.4)
    simulator.advance()
    assert simulator.read()["y"] == pytest.approx(0.4 * 0.6)
    assert [*simulator.outputs.values()] == pytest.approx(1 - 2 * model.space.grids["x"].nodes)


def test_python_builds_the_same_model():
    model = Model("rod")
    x = model.domain("x", elements=4)
    u = model.state("u", over=x, initial=0 * casadi.sin(x))
    model.boundary(u, left=u - model.input("heater"), right=model.diff(u, x))
    model.derivative(u, model.diff(u, x, 2))
    end = model.at(u, 1)
    model.sensor("y0", end)
    pair = [Simulator(each, 0.1, noise=False) for each in (model, rod())]
    for simulator in pair:
        simulator.set_inputs({"heater": 1})
        simulator.advance(0.3)
    assert pair[0].states == pytest.approx(pair[1].states)
    model.sensor("later", end - model.at(u, 1.0))
    assert Simulator(model, 1).read()["later"] == 0


def test_the_estimator_is_a_kalman_filter_with_correlated_nodes():
    positions = np.arange(1, 5) / 4
    covariance = 0.01 * np.exp(-np.abs(positions[:, None] - positions) / 0.5)
    laplacian = 16 * (np.eye(4, k=1) + np.eye(4, k=-1) - 2 * np.eye(4))
    laplacian[3, 2] = 32
    transition = expm(0.1 * laplacian)
    with Estimator(rod(), loss="least_squares", elements=4) as estimator:
        for step in range(2):
            covariance = transition @ covariance @ transition.T if step else covariance
            covariance -= np.outer(covariance[3], covariance[3]) / (covariance[3, 3] + 1e-4)
            estimator.update(None, {"y0": 0.05})
        assert estimator.covariance() == pytest.approx(covariance, rel=1e-3)


def test_a_fit_finds_a_diffusivity():
    truth = Simulator(rod(parameters={"k": 0.7}), noise=False)
    truth.set_inputs({"heater": 1})
    log = []
    for _ in range(8):
        log.append((truth.time, truth.read() | {"heater": 1}))
        truth.advance()
    found = fit(rod(parameters={"k": {"value": 1, "estimate": True}}), {"run": log})
    assert found.parameters["k"].value == pytest.approx(0.7, rel=1e-4)


def test_a_stored_model_is_planned_for_with_a_limit_at_every_node():
    control = {
        "horizon": 5,
        "inputs": {"heater": {"min": 0, "max": 5}},
        "targets": {"end": {"expression": "at(u, 1)", "value": 3}},
        "limits": {"u": {"max": 2}},
    }
    model = from_snapshot(json.loads(json.dumps(to_snapshot(rod(control=control)))))
    plan = optimize(model)
    assert plan.status == "ok" and plan.inputs["heater"] == pytest.approx(2, abs=1e-4)
    assert plan.targets["end"] == pytest.approx(plan.states["u_4"])


def test_a_file_of_values_changes_a_field_or_one_node():
    model = with_values(rod(), {"states": {"u": {"process_sd": 0.2}, "u_2": {"process_sd": 0.3}}}, "values")
    assert [state.process_sd for state in model.states.values()] == [0.2, 0.3, 0.2, 0.2]


@pytest.mark.parametrize(("scheme", "severity"), [("backward", "warning"), ("radau", "note")])
def test_check_measures_the_error_in_space(scheme, severity):
    state = {"left": "u - feed", "initial_sd": 0.1, "process_sd": 0.01}
    model = plant(
        {"scheme": scheme, "elements": 3},
        {"u": state},
        {"u": "-0.1 * diff(u, x) - 0.3 * u"},
        inputs={"feed": {}},
    )
    assert [each.severity for each in diagnose(model) if "in space" in each.message] == [severity]


BOTH = {"left": "u", "right": "diff(u, x)"}


@pytest.mark.parametrize(
    ("domain", "state", "rate", "expected"),
    [
        ({"scheme": "backward"}, BOTH, "diff(u, x, 2)", "leaves u undetermined"),
        ({"scheme": "forward"}, BOTH, "diff(u, x, 2)", "next to the right end"),
        ({"scheme": "radau", "points": 1}, BOTH, "diff(u, x, 2)", "no second derivative"),
        ({}, {"left": "u"}, "diff(u, x, 2)", 'Add "right"'),
        ({}, {}, "-diff(u, x)", "needs 1 boundary condition"),
        ({}, BOTH, "-diff(u, x)", "takes 1 boundary condition"),
        ({"scheme": "forward"}, {"left": "u"}, "-diff(u, x)", "nothing determines them"),
        ({"scheme": "backward"}, {"left": "u"}, "diff(u, x)", "flows from the right"),
        ({}, {"right": "u"}, "-diff(u, x)", "enter on the left"),
        ({}, {"left": 1}, "-diff(u, x)", 'write "u - value"'),
        ({}, {"left": "u == 1"}, "-diff(u, x)", "kept at 0"),
        ({}, BOTH, "diff(u, x, 3)", "neither a first nor a second"),
        ({}, BOTH, "diff(u, t)", "not a domain"),
        ({}, {}, "at(u, 2)", "from 0 to 1"),
        ({}, {}, "delay(u, 1)", "varies along x"),
        ({}, {"initial": "1 / x"}, "-u", "no finite start at x = 0"),
        ({}, {"over": "z"}, "-u", "not a domain"),
        ({"mesh": [0, 1, 0.5]}, {}, "-u", "increasing order"),
        ({"points": [0, 1]}, {}, "-u", 'Give it as "mesh"'),
        ({"elements": 5000}, {}, "-u", "limit is 2000"),
    ],
)
def test_what_cannot_work_is_refused_with_the_reason(domain, state, rate, expected):
    with pytest.raises(ModelError, match=expected):
        plant(domain, {"u": state}, {"u": rate})


def test_a_sensor_measures_one_number_and_the_operators_take_no_name_away():
    with pytest.raises(ModelError, match=r"sensors.y0.measures varies along x.*at\("):
        plant({}, {"u": {}}, {"u": "-u"}, "u")
    model = plant({}, {"u": {"initial": "at"}}, {"u": 0}, "at(diff * u, 0)", parameters={"at": 2, "diff": 3})
    assert after(model, 1) == pytest.approx([6])


def test_waves_that_run_both_ways_are_refused_on_radaus_points():
    states = {"u": {"left": "u"}, "v": {"right": "v"}}
    with pytest.raises(ModelError, match="waves both ways"):
        plant({"scheme": "radau"}, states, {"u": "-diff(v, x)", "v": "-diff(u, x)"})


def test_a_population_balance_in_its_own_units_is_simulated_with_noise():
    state = {"initial": "5e13 * exp(-x / 7.2e-5)", "process_sd": 1e10, "left": "2e-8 * u - 1e6"}
    domain = {"end": 1e-3, "elements": 6, "scheme": "legendre"}
    simulator = Simulator(
        plant(domain, {"u": state}, {"u": "-2e-8 * diff(u, x) - u / 3600"}, "integral(u, x)"), 600
    )
    simulator.advance(24_000)
    assert simulator.read()["y0"] == pytest.approx(3.6e9, rel=0.01)
