import numpy as np
import pytest
from pytest import approx
from scipy.optimize import minimize

from estimator import Estimator, fit
from plant_models import load_model


def mixture(**constraint):
    """Two constant parameters, which are read apart."""
    return load_model(
        {
            "states": {"clock": {"initial_sd": 0}},
            "parameters": {name: {"value": 0.5, "estimate": True, "initial_sd": 1} for name in "ab"},
            "derivatives": {"clock": "1"},
            "sensors": {name: {"measures": name, "sd": 0.2} for name in "ab"},
            "outputs": {"square": "(a - 0.5)^2", "undefined": "log(-clock - 1)"},
            "constraints": {"rule": constraint},
            "estimator": {"sample_time": 1, "loss": "least_squares"},
        }
    )


READINGS = np.random.default_rng(0).normal([0.9, 0.6], 0.2, (100, 2))
SAMPLES = [(time, {"a": a, "b": b}) for time, (a, b) in enumerate(READINGS)]


@pytest.mark.parametrize(
    ("constraint", "kind", "function"),
    [
        ({"expression": "a^2 + b^2", "equals": 1}, "eq", lambda p: p @ p - 1),
        ({"expression": "a + b", "equals": 1}, "eq", lambda p: p.sum() - 1),
        ({"expression": "a + b", "max": 1.2}, "ineq", lambda p: 1.2 - p.sum()),
        ({"expression": "a * b", "min": 0.7, "max": 5}, "ineq", lambda p: p.prod() - 0.7),
        ({"expression": "a + b", "max": 9}, "ineq", lambda p: 9 - p.sum()),
    ],
)
def test_parameters_keep_a_constraint_and_go_on_learning(constraint, kind, function):
    def cost(p):
        return (np.square(READINGS - p).sum() / 0.04 + np.square(p - 0.5).sum()) / 1000

    exact = minimize(cost, [0.9, 0.6], constraints={"type": kind, "fun": function}, tol=1e-12).x
    model = mixture(**constraint)
    fitted = fit(model, {"run": SAMPLES})
    assert [each.value for each in fitted.parameters.values()] == approx(exact, abs=2e-5)
    assert fitted.identifiable

    estimator = Estimator(model)
    for sample in SAMPLES:
        estimate = estimator.update(*sample)
        values, sds = np.transpose([*estimate.parameters.values()])
        assert estimate.status == "ok"
        assert function(values) == approx(0, abs=1e-5) if kind == "eq" else function(values) > -1e-6
    assert values == approx(exact, abs=0.01)  # half an sd
    assert np.linalg.norm(sds) == approx(0.02 if kind == "eq" else 0.0283, rel=0.1)


def test_an_equality_that_cannot_be_met_is_reported():
    estimator = Estimator(mixture(expression="clock", equals=0))
    last = [estimator.update(*sample) for sample in SAMPLES[:4]][-1]
    assert (last.status, last.reason.split()[0]) == ("degraded", "constraints.rule")


def test_an_sd_does_not_vanish_where_a_slope_does():
    """At a = 1, b = 0 on the circle, a is 1 - b^2 / 2."""
    estimator = Estimator(mixture(expression="a^2 + (b - 0.5)^2", equals=1))
    estimate = estimator.update(0, {"a": 1, "b": 0.5})
    assert estimate.parameters["a"].sd == approx(3**0.5 / 2 * estimate.parameters["b"].sd ** 2, rel=0.01)
    outputs = Estimator(mixture(expression="a", max=9)).update(0, {}).to_dict()["outputs"]
    assert outputs["square"] == approx({"value": 0, "sd": 3**0.5}, abs=1e-6)
    assert outputs["undefined"] == {"value": None, "sd": None}


def test_readings_that_pull_against_a_bound_do_not_make_the_estimate_forget():
    """The filters of a search ignore the bound, and so seem to find a better branch."""
    for seed in range(5):
        estimator = Estimator(mixture(expression="a * b", min=0.7))
        for time, (a, b) in enumerate(np.random.default_rng(seed).normal([0.9, 0.6], 0.2, (100, 2))):
            estimate = estimator.update(time, {"a": a, "b": b})
            assert estimate.status == "ok"
        assert estimate.parameters["a"].sd == approx(0.02, rel=0.02)


def test_a_wild_start_does_not_lift_a_bound():
    """The same curved bound is active at every sample, so some on-line steps are enormous."""
    for seed in range(40):
        estimator = Estimator(mixture(expression="a * b", min=0.7, max=5))
        for time, (a, b) in enumerate(np.random.default_rng(seed).normal([0.9, 0.6], 0.2, (15, 2))):
            found = estimator.update(time, {"a": a, "b": b}).parameters
            assert found["a"].value * found["b"].value > 0.7 - 1e-5
