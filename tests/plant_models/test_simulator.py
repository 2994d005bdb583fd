import math

import casadi
import numpy as np
import pytest
from pytest import approx

from plant_models import Model, ModelError, Simulator, load_model


def simulator(seed=0, noise=True, **tables):
    document = {
        "states": {"x": {"initial": 1}},
        "inputs": {"u": {}},
        "derivatives": {"x": "u"},
        "sensors": {"y": {"measures": "x"}},
        "estimator": {"sample_time": 0.5},
    }
    return Simulator(load_model(document | tables), seed=seed, noise=noise)


def test_time_and_held_inputs():
    plant = simulator(derivatives={"x": "u + cos(t)"}, sensors={"y": {"measures": "x + 10 * u"}})
    plant.advance()
    plant.set_inputs({"u": 2})
    plant.advance(1.25)
    assert plant.time == 1.75
    assert plant.read() == approx({"y": 1 + math.sin(1.75) + 2.5 + 20}, abs=1e-8)


def test_algebraics_follow_every_change():
    plant = simulator(algebraics={"z": {"guess": 3, "equation": "z^3 - x - u"}}, derivatives={"x": "-z^3"})
    assert plant.algebraics["z"] == approx(1)
    plant.set_states({"x": 8})
    assert plant.algebraics["z"] == approx(2)
    plant.set_inputs({"u": 19})
    assert plant.algebraics["z"] == approx(3)
    plant.advance(3)
    assert plant.algebraics["z"] == approx(3 / math.e, abs=1e-8)


@pytest.mark.parametrize(
    ("equation", "guess", "root"),
    [("1e-14 * (z^2 - 2)", 1, 2**0.5), ("z^2 - 2e18", 1e9, 2e18**0.5), ("atan(z - 1)", 4, 1)],
)
def test_awkward_algebraics(equation, guess, root):
    plant = simulator(algebraics={"z": {"guess": guess, "equation": equation}})
    assert plant.algebraics["z"] == approx(root, rel=1e-9)


def test_discrete_model():
    plant = simulator(derivatives={}, updates={"x": "z + t"}, algebraics={"z": {"equation": "z - 2 * x"}})
    plant.advance(1.5)
    assert (plant.states, plant.algebraics) == (approx({"x": 10}), approx({"z": 20}))
    with pytest.raises(ModelError, match=r"multiple of its sample time, 0\.5"):
        plant.advance(0.7)


def test_noise_levels_and_their_scaling_with_duration():
    plant = simulator(
        states={"x": {"process_sd": 0.1}},
        parameters={
            "drifting": {"value": 0, "estimate": True, "process_sd": 3},
            "known": {"value": 1, "estimate": False, "process_sd": 3},
        },
        sensors={"y": {"measures": "x", "sd": 0.7}},
    )
    rows = []
    for _ in range(1000):
        plant.advance(2)
        rows.append((plant.states["x"], plant.parameters["drifting"], plant.read()["y"] - plant.states["x"]))
    x, drifting, errors = np.transpose(rows)
    assert [np.diff(x).std(), np.diff(drifting).std(), errors.std()] == approx([0.2, 6, 0.7], rel=0.08)
    assert plant.parameters["known"] == 1


def test_seed_and_noise_switch():
    def reading(**options):
        plant = simulator(
            states={"x": {"process_sd": 1}}, sensors={"y": {"measures": "x", "sd": 1}}, **options
        )
        plant.advance()
        return plant.read()["y"]

    assert reading(seed=1) == reading(seed=1) != reading(seed=2)
    assert reading(noise=False) == 0


def test_disturbed_values_are_clipped_just_inside_their_bounds():
    plant = simulator(states={"x": {"process_sd": 1e6, "min": 0, "max": 1}})
    seen = set()
    for _ in range(20):
        plant.advance()
        seen.add(plant.states["x"])
    assert (seen, plant.clipped) == ({1e-6, 1 - 1e-6}, 20)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"derivatives": {"x": "x^2"}}, r"integration from t = 0 to 5 failed \(CV_"),
        ({"derivatives": {"x": "-1 + log(x)"}}, "integration from t = 0 to 5 failed"),
        ({"derivatives": {"x": "log(-x)"}}, "derivatives.x comes to nan at t = 0"),
        ({"derivatives": {}, "updates": {"x": "1 / (x - 1)"}}, "updates.x comes to inf"),
        (
            {"derivatives": {"x": -1}, "algebraics": {"z": {"guess": 1, "equation": "z^2 - x"}}},
            r"integration from t = 0 to 5 failed \(IDA_",
        ),
    ],
)
def test_failed_advance_is_explained_quiet_and_harmless(capfd, tables, message):
    plant = simulator(**tables)
    with pytest.raises(ModelError, match=message):
        plant.advance(5)
    assert (plant.time, plant.states) == (0, {"x": 1})
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("equation", ["z^2 + 1", "log(z - 5)"])
def test_unsolvable_algebraics(capfd, equation):
    with pytest.raises(ModelError, match="algebraics z could not be solved at t = 0"):
        simulator(algebraics={"z": {"guess": 0.3, "equation": equation}})
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: simulator(estimator={}), "has no sample time"),
        (lambda: simulator(estimator={"sample_time": "1"}), "sample_time must be a number above 0"),
        (lambda: simulator(algebraics={"z": {"equation": "x - 1"}}), "cannot determine the algebraics"),
        (lambda: simulator().advance(0), "duration must be a number above 0"),
        (lambda: simulator().set_inputs({"U": 1}), '"U" is not one of the inputs. Did you mean "u"'),
        (lambda: simulator().set_states({"x": math.nan}), "states.x must be a finite number"),
        (lambda: simulator(sensors={"y": {"measures": "sqrt(-x)"}}).read(), "sensors.y comes to nan"),
    ],
)
def test_errors(mistake, message):
    with pytest.raises(ModelError, match=message):
        mistake()


def test_a_tank_runs_dry_and_refills():
    model = Model("tank")
    level = model.state("level", 1.0, min=0)
    model.derivative(level, model.input("inflow") - 0.5 * casadi.sqrt(level))
    model.sensor("level", level)
    tank = Simulator(model, sample_time=10, noise=False)
    tank.advance()
    assert tank.states["level"] == pytest.approx(0, abs=1e-9)
    tank.set_inputs({"inflow": 0.5})
    tank.advance(200)
    assert tank.states["level"] == pytest.approx(1)


def test_an_estimated_parameter_takes_a_true_value():
    rate = {"value": 1, "estimate": True, "initial_sd": 1, "min": 0}
    model = simulator(parameters={"rate": rate}, derivatives={"x": "rate"}).model
    plant = Simulator(model, parameters={"rate": 4})
    plant.advance()
    assert (plant.states["x"], plant.parameters["rate"]) == approx((3, 4))
    assert model.parameters["rate"].value == 1
    with pytest.raises(ModelError, match=r": parameters\.rate is -1, outside the bounds"):
        Simulator(model, parameters={"rate": -1})
