"""Optima that are not the answer, and errors that a total or a slope would hide."""

import numpy as np
from pytest import approx
from scipy.optimize import least_squares

from estimator import fit
from plant_models import load_model

TIMES = np.linspace(0, 6, 25)


def noise(seed, sd):
    return np.random.default_rng(seed).normal(0, sd, len(TIMES))


def log_of(readings, **inputs):
    return [(t, {"y": y} | (inputs if t == 0 else {})) for t, y in zip(TIMES, readings, strict=True)]


def curve(measures, sd, **parameters):
    estimated = {name: {"estimate": True} | keys for name, keys in parameters.items()}
    return load_model({"parameters": estimated, "sensors": {"y": {"measures": measures, "sd": sd}}})


def test_a_sharp_peak_gets_past_the_reading_that_holds_it_back():
    def plant(centre):
        return 5 * np.exp(-(((TIMES - centre) / 0.08) ** 2)) + np.exp(-((TIMES - centre) ** 2))

    model = curve(
        "5 * exp(-((t - c) / 0.08)^2) + exp(-(t - c)^2)", 0.04, c={"value": 2.9, "per_experiment": True}
    )
    centres = {"before": 2.95, "after": 3.05}
    found = fit(model, {name: log_of(plant(centre) + noise(0, 0.04)) for name, centre in centres.items()})
    assert [each.value for each in found.parameters.values()] == approx([2.95, 3.05], abs=0.005)
    assert found.starts == 1


def test_an_optimum_that_noise_has_made_in_a_flat_valley_is_undetermined():
    model = curve("rate * t / (K + t)", 0.01, rate={"value": 1e5, "min": 0}, K={"value": 1e5, "min": 0})
    bent = fit(model, {"run": log_of(TIMES - 0.001 * TIMES**2 + noise(0, 0.01))})
    assert bent.parameters["K"].value < 1e4
    assert "do not determine a combination" in bent.undetermined[0]

    clearly_bent = fit(model, {"run": log_of(TIMES - 0.005 * TIMES**2 + noise(0, 0.01))})
    assert clearly_bent.identifiable


def test_one_poor_experiment_among_many_is_named():
    logs = {f"run {seed}": log_of(TIMES + noise(seed, 0.25 if seed == 7 else 0.1)) for seed in range(12)}
    [warning] = fit(curve("slope * t", 0.1, slope={"value": 2}), logs).warnings
    assert warning.startswith("The residuals of run 7 are 2.")


def test_a_guess_of_zero_that_is_right_is_determined():
    found = fit(curve("t + offset", 0.1, offset={"value": 0}), {"run": log_of(TIMES + 1e-9)})
    assert found.parameters["offset"].sd == approx(0.1 / 5)


def test_a_state_that_grows_from_zero_to_a_large_value_is_not_unstable():
    model = load_model(
        {
            "states": {"exponent": {"initial_sd": 0}, "product": {"initial_sd": 0}},
            "parameters": {"k": {"value": 0.9, "estimate": True}},
            "derivatives": {"exponent": "k + 1e8 * (t > 5)", "product": "k * exp(-exponent) * (1 < t < 5)"},
            "sensors": {"y": {"measures": "product", "sd": 0.01}},
        }
    )
    found = fit(model, {"run": log_of(np.exp(-1) - np.exp(-TIMES.clip(1, 5)))})
    assert found.parameters["k"].value == approx(1, rel=1e-5)
    assert found.slack == 0


def test_inputs_that_are_logged_once_are_reconciled_as_in_closed_form():
    logged = np.array([1.05, 1.9, 3.1])
    readings = np.array([feed * (1 - np.exp(-TIMES / 2)) + noise(feed, 0.05) for feed in (1, 2, 3)])

    def residuals(unknowns):
        gain, rate, *feeds = unknowns
        fitted = gain * np.outer(feeds, 1 - np.exp(-rate * TIMES))
        return np.r_[(readings - fitted).ravel() / 0.05, (logged - feeds) / 0.1]

    exact = least_squares(residuals, [1, 1, *logged], xtol=1e-14, ftol=1e-14)
    model = load_model(
        {
            "states": {"x": {"initial_sd": 0}},
            "inputs": {"feed": {"sd": 0.1}},
            "parameters": {name: {"value": 0.8, "estimate": True} for name in ("gain", "rate")},
            "derivatives": {"x": "rate * (gain * feed - x)"},
            "sensors": {"y": {"measures": "x", "sd": 0.05}},
        }
    )
    found = fit(model, {str(feed): log_of(y, feed=feed) for feed, y in zip(logged, readings, strict=True)})
    assert found.sum_of_squares == approx(2 * exact.cost)
    assert found.covariance == approx(np.linalg.inv(exact.jac.T @ exact.jac)[:2, :2], rel=1e-4)
    assert [run.inputs["feed"][-1] for run in found.experiments.values()] == approx(exact.x[2:])
