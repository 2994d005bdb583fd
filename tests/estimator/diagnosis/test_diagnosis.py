import re
from pathlib import Path

import pytest

from estimator import SettingsError
from estimator.diagnosis import diagnose
from plant_models import load_model

HEATER = Path(__file__).parents[3] / "examples" / "heater.toml"
STATE = {"initial": 1, "initial_sd": 0.1, "process_sd": 0.01}


def model(rates, measures="x", table="derivatives", **tables):
    return load_model(
        {
            "states": dict.fromkeys(rates, STATE),
            table: rates,
            "sensors": {"y": {"measures": measures, "sd": 0.01}},
            "estimator": {"sample_time": 0.1},
        }
        | tables
    )


def estimated(**values):
    return {name: {"value": value, "estimate": True} for name, value in values.items()}


def algebraics(**equations):
    return {name: {"guess": 1, "equation": equation} for name, equation in equations.items()}


def problems(model, **settings):
    return [f"{kind}: {message}" for kind, message in diagnose(model, **settings) if kind != "note"]


@pytest.mark.parametrize("source", ["cstr", "column", "tclab", HEATER])
def test_sound_models_raise_no_alarm(source):
    assert problems(load_model(source)) == []


def test_unused_names_are_listed():
    found = problems(
        model(
            {"x": "-x if x > limit else used"},
            states={"x": STATE | {"initial": "start"}},
            inputs={"u": {}},
            parameters={"start": 1, "limit": 0, "spare": 2},
            definitions={"used": "2 * x", "idle": "3 * x"},
        )
    )
    assert [line.split()[1] for line in found] == ["inputs.u", "parameters.spare", "definitions.idle"]


def test_a_model_for_fitting_is_told_what_estimation_needs():
    timing, noise = problems(model({"x": "-x"}, sensors={"y": {"measures": "x"}}, estimator={}))
    assert timing.startswith("warning: estimator.sample_time is missing")
    assert noise.startswith("warning: sensors.y: no sd")


def test_settings_are_checked_even_without_a_sample_time():
    with pytest.raises(SettingsError, match="horizon"):
        diagnose(model({"x": "-x"}, estimator={}), horizn=3)


@pytest.mark.parametrize(
    ("rate", "expected"),
    [
        ("x / u", "comes to inf at the start, where x = 1 and u = 0"),
        ("sqrt(x - 2)", "comes to nan at the start, where x = 1"),
        ("atan2(x - 1, u)", "has no finite slope in states.x"),
    ],
)
def test_what_is_not_finite_is_an_error(rate, expected):
    assert problems(model({"x": rate}, inputs={"u": {}}))[-1].startswith(f"error: derivatives.x {expected}")


def test_a_tank_may_start_empty():
    tank = model({"x": "0.1 - 0.2 * sqrt(x)"}, states={"x": STATE | {"initial": 0, "min": 0}})
    assert problems(tank) == []


def test_a_constraint_on_states_that_no_algebraic_can_keep_is_named():
    [found] = problems(model({"x": "a"}, algebraics=algebraics(a="a - x", b="x - 1")))
    assert found.startswith("error: algebraics.b.equation cannot determine b, whatever the values")


@pytest.mark.parametrize("scale", [1, 1e-14, 1e14])
def test_dependent_equations_are_named_at_any_scale(scale):
    sound = algebraics(a=f"a + {scale} * b - 2 * x", b=f"{scale} * (a - {scale} * b)", c="c - a")
    sound["b"]["guess"] = 1 / scale
    assert problems(model({"x": "-c"}, algebraics=sound)) == []
    repeated = sound | algebraics(b=f"{scale} * (a + {scale} * b - 1)")
    [found] = problems(model({"x": "-c"}, algebraics=repeated))
    assert found.startswith("error: algebraics.a.equation and algebraics.b.equation cannot determine")
    assert "index is above 1" in found


def test_a_singular_guess_is_not_blamed_on_the_index():
    [found] = problems(model({"x": "-a"}, algebraics={"a": {"equation": "a**2 - x"}}))
    assert "Change the guess" in found and "index" not in found


def test_an_equation_with_no_root_is_an_error():
    [found] = problems(model({"x": "-a"}, algebraics=algebraics(a="a**2 + 2 * x")))
    assert found.startswith("error: the equations of algebraics a could not be solved")


def test_a_root_outside_the_bounds_is_a_warning():
    root = {"a": {"guess": 0.5, "max": 0.6, "equation": "a**2 - x"}}
    [found] = problems(model({"x": "-a"}, algebraics=root))
    assert found.startswith("warning: algebraics.a: its guess leads to the root 1,")


def test_a_state_downstream_of_the_sensors_is_hidden_unless_known():
    rates = {"x": "-x", "total": "x"}
    [found] = problems(model(rates))
    assert found.startswith("warning: states.total: not observable, because no chain")
    assert problems(model(rates, states={"x": STATE, "total": {"initial_sd": 0}})) == []


def test_sight_follows_the_equation_that_fixes_an_algebraic():
    swapped = algebraics(a="b - w", b="a - x")
    [found] = problems(model({"x": "-x", "w": "-2 * w"}, "a", algebraics=swapped))
    assert found.startswith("warning: states.w: not observable, because no chain")


def test_a_parameter_is_seen_through_a_known_start():
    states = {"x": {"initial": "2 * dose", "initial_sd": 0}}
    assert problems(model({"x": "-x"}, states=states, parameters=estimated(dose=3))) == []


@pytest.mark.parametrize("scale", [1, 1e-9, 1e9])
@pytest.mark.parametrize("table", ["derivatives", "updates"])
def test_a_hidden_product_is_named_at_any_scale(scale, table):
    parameters = estimated(a=0.25 * scale, b=2 / scale, c=1)
    [found] = problems(model({"x": "c - a * b * x"}, table=table, parameters=parameters))
    assert found.startswith("warning: parameters.a and parameters.b: not observable separately")
    assert f"a +1 and b {-8 / scale**2:.3g} " in found


def test_a_hidden_combination_may_move_with_the_state():
    tables = {"parameters": estimated(gain=2, feed=3), "algebraics": algebraics(shown="shown - gain * x")}
    [found] = problems(model({"x": "feed - x"}, "shown", **tables))
    assert "x +1, gain -2 and feed +3 " in found


def test_separate_combinations_are_reported_apart():
    found = problems(model({"x": "a + b - c * d * x"}, parameters=estimated(a=1, b=2, c=1, d=2)))
    assert len(found) == 2 and "a +1 and b -1 " in found[0] and "c +1 and d -2 " in found[1]


def test_a_long_chain_and_a_stiff_plant_are_observable():
    chain = {f"x{i}": f"x{i - 1} - x{i}" if i else "-x0" for i in range(10)}
    assert problems(model(chain, "x9")) == []
    assert problems(model({"x": "1e6 * (w - x)", "w": "1e-3 * (v - w)", "v": "-1e-4 * v"})) == []


def test_what_only_the_default_inputs_hide_is_a_note():
    findings = diagnose(model({"x": "gain * u - x"}, inputs={"u": {}}, parameters=estimated(gain=2)))
    assert {finding.severity for finding in findings} == {"note"}
    assert re.match(r"parameters\.gain: .* default inputs", findings[0].message)


def test_a_saturated_sensor_points_to_the_start():
    [found] = problems(model({"x": "1 - x"}, "min(x, 0.5)"))
    assert found.startswith("warning: states.x: not observable") and "initial values" in found


def test_a_fast_oscillation_needs_no_advice_on_elements():
    spring = model({"x": "10 * v", "v": "-10 * (x - 1)"}, states={"x": STATE, "v": STATE | {"initial": 0}})
    assert problems(spring, sample_time=1) == []


def test_a_fault_far_from_the_start_is_found_by_a_trial_run():
    filling = model({"x": "0.1"}, states={"x": {"initial": 1, "initial_sd": 0, "max": 4}})
    [found] = problems(filling, sample_time=1)
    assert re.search(r"trial run was degraded at t = 31.*states\.x through its bound", found)


def test_a_plant_that_blows_up_is_a_warning():
    [found] = problems(model({"x": "x**2"}), sample_time=5)
    assert found.startswith("warning: collocation error is unknown")


def test_a_check_of_observability_that_runs_out_of_time_says_so(monkeypatch):
    monkeypatch.setattr("estimator.diagnosis.observability._MOST_SECONDS", 0.0)
    findings = diagnose(model({"x": "c - x"}, parameters=estimated(c=2)))
    assert findings[0].severity == "note" and "parameters.c: observability is unknown" in findings[0].message
