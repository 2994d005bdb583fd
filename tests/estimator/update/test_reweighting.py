import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import huber

from estimator import Estimator
from tests.estimator.linear import SPRING, Linear

SHAPES = [(2, 60), (12, 40), (12, 9)]  # states and sensors


def watched(states, sensors):
    mixtures = np.random.default_rng(0).normal(size=(sensors, states))
    ones = np.ones(states)
    return Linear(-0.1 * np.eye(states), [[]] * states, mixtures, [[]] * sensors, ones, 0.1 * ones)


def test_many_sensors_with_some_missing_give_the_kalman_answer():
    mixtures = np.random.default_rng(0).normal(size=(200, 2))
    plant = Linear(SPRING["A"], SPRING["B"], mixtures, np.zeros((200, 1)), [1, 2], [0.05, 0.1])
    samples = plant.stream(0.5 * np.arange(10), seed=0, present=0.6)
    estimator = Estimator(plant.model())
    for sample, expected in zip(samples, plant.kalman(samples), strict=True):
        estimate = estimator.update(*sample)
        assert estimate.step == "sensitivity"
        np.testing.assert_allclose(plant.read(estimate), expected, rtol=0, atol=1e-6)


@pytest.mark.parametrize(("states", "sensors"), SHAPES)
def test_the_robust_step_is_the_minimum_and_its_sds_follow_the_weights(states, sensors):
    plant = watched(states, sensors)
    readings = plant.C @ plant.initial + np.random.default_rng(1).uniform(-0.8, 0.8, sensors)
    readings[0] += 1.0
    estimator = Estimator(plant.model(), loss="huber", loss_constants=[0.1])
    estimate = estimator.update(0, dict(zip(plant.sensors, readings.tolist(), strict=True)))

    jacobian = plant.C / plant.sd

    def cost(x):
        residuals = readings / plant.sd - jacobian @ x
        move = x - plant.initial
        return move @ move / 2 + huber(0.1, residuals).sum(), move - residuals.clip(-0.1, 0.1) @ jacobian

    best = minimize(cost, plant.initial, jac=True, tol=1e-12).x
    weights = np.minimum(1, 0.1 / abs(readings / plant.sd - jacobian @ best))
    covariance = np.linalg.inv(np.eye(states) + jacobian.T * weights @ jacobian)
    assert estimate.step == "sensitivity" and weights.min() < 1
    np.testing.assert_allclose(plant.read(estimate), [best, covariance.diagonal() ** 0.5], atol=1e-5)
