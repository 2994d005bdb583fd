import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from estimator import Estimator
from plant_models import load_model
from tests.estimator.linear import PLANTS

METHODS = ["advanced", "full"]


@pytest.mark.parametrize("horizon", [1, 5, 20])
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", PLANTS)
def test_every_estimate_is_the_kalman_filters(name, method, horizon):
    plant = PLANTS[name]
    samples = plant.stream(0.5 * np.arange(45), seed=horizon)
    estimator = Estimator(plant.model(), method=method, horizon=horizon)
    for sample, expected in zip(samples, plant.kalman(samples), strict=True):
        estimate = estimator.update(*sample)
        assert (estimate.status, estimate.step) == ("ok", "solve" if method == "full" else "sensitivity")
        np.testing.assert_allclose(plant.read(estimate), expected, rtol=0, atol=1e-6)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", ["two states", "discrete"])
def test_gaps_and_missing_values_keep_the_kalman_answer(name, method):
    plant = PLANTS[name]
    samples = plant.stream(0.5 * np.cumsum([1, 1, 2, 1, 40, 1, 1, 3, 1, 1, 1, 7, 1]), seed=0, present=0.6)
    estimator = Estimator(plant.model(), method=method, horizon=3)
    for sample, expected in zip(samples, plant.kalman(samples), strict=True):
        np.testing.assert_allclose(plant.read(estimator.update(*sample)), expected, rtol=1e-6, atol=1e-6)


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(seed=st.integers(0, 10**6), method=st.sampled_from(METHODS), horizon=st.sampled_from([3, 5, 8, 16]))
def test_an_untidy_stream_ends_at_the_kalman_answer_for_the_ordered_one(seed, method, horizon):
    plant, random = PLANTS["two states"], np.random.default_rng(seed)
    samples = plant.stream(np.cumsum(random.uniform(0.05, 2, 25)), seed, present=0.7)
    pieces = [
        (k + random.uniform(0, horizon - 1) * (k > 0), time, piece)
        for k, (time, values) in enumerate(samples)
        for piece in ({}, *({name: value} for name, value in values.items()), values)
        if piece == values or random.random() < 0.4
    ]
    estimator = Estimator(plant.model(), method=method, horizon=horizon)
    for _, time, values in sorted(pieces, key=lambda piece: piece[0]):
        estimator.update(time, values)
    # One more on time, since a sample that is just off time is answered to second order only.
    samples.append((samples[-1][0] + 0.5, {"y0": 0.0}))
    *_, expected = plant.kalman(samples)
    np.testing.assert_allclose(plant.read(estimator.update(*samples[-1])), expected, rtol=0, atol=1e-6)


def test_jitter_is_a_sensitivity_and_leaves_no_trace():
    plant = PLANTS["two states"]
    times = 0.5 * (np.arange(30) + np.random.default_rng(0).uniform(-0.02, 0.02, 30))
    samples = plant.stream([*times, times[-1] + 0.5], seed=0)
    estimator = Estimator(plant.model())
    for sample, expected in zip(samples, plant.kalman(samples), strict=True):
        estimate = estimator.update(*sample)
        assert estimate.step == "sensitivity"
        np.testing.assert_allclose(plant.read(estimate), expected, rtol=0, atol=2e-5)
    np.testing.assert_allclose(plant.read(estimate), expected, rtol=0, atol=1e-7)


@pytest.mark.parametrize("method", METHODS)
def test_algebraics_and_a_start_that_depends_on_a_parameter(method):
    model = load_model(
        {
            "states": {"x": {"initial": "2 * p", "initial_sd": 0}},
            "parameters": {"p": {"value": 1, "estimate": True, "initial_sd": 0.5}},
            "inputs": {"u": {}},
            "algebraics": {"z": {"equation": "z - 3 * x - u"}},
            "derivatives": {"x": "0"},
            "sensors": {"y": {"measures": "z", "sd": 3}},
            "estimator": {"sample_time": 1, "loss": "least_squares"},
        }
    )
    estimator = Estimator(model, method=method)
    first = estimator.update(0, {"y": 13, "u": 1})  # z is 7 +- 3 beforehand
    assert first.sensors["y"].predicted == pytest.approx(7)
    assert first.algebraics["z"] == pytest.approx((10, 3 / 2**0.5))
    assert first.parameters["p"] == pytest.approx((1.5, 0.5 / 2**0.5))
    assert estimator.update(1, {"u": 5}).algebraics["z"] == pytest.approx((14, 3 / 2**0.5))
