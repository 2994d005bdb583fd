"""One simulated run, and the errors that an estimator or the reference filter makes on it."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.extended_kalman import ExtendedKalmanFilter
from estimator import Estimator
from plant_models import Model, Scenario, Simulator, load_model, load_scenario
from service.simulation import simulate_samples


class Track(NamedTuple):
    """Arrays by step and state."""

    values: np.ndarray
    errors: np.ndarray
    sds: np.ndarray


class Trial:
    def __init__(self, model: Model, plant: Simulator, scenario: Scenario) -> None:
        self._model = model
        self._run = list(simulate_samples(plant, scenario))

    @classmethod
    def named(cls, plant: str, scenario: str, seed: int, steps: int | None = None) -> "Trial":
        """The run that `asmhe simulate --scenario` writes."""
        model = load_model(plant)
        return cls(model, Simulator(model, seed=seed), load_scenario(scenario, model, seed, steps))

    def estimate(self, **settings: object) -> Track:
        with Estimator(self._model, **settings) as estimator:
            estimates = (estimator.update(sample.time, sample.values) for sample, _ in self._run)
            return self._track([np.transpose([*estimate.states.values()]) for estimate in estimates])

    @cached_property
    def reference(self) -> Track:
        """An extended Kalman filter that is told which readings are bad, and skips them."""
        kalman, rows = ExtendedKalmanFilter(self._model), []
        with threadpool_limits(1):
            for sample, truth in self._run:
                kalman.correct(
                    {name: sample.values[name] for name in sample.values.keys() - truth.bad_sensors}
                )
                rows.append((kalman.mean, kalman.covariance.diagonal() ** 0.5))
                kalman.predict()
        return self._track(rows)

    def squared_error(self, track: Track) -> float:
        """The thesis' sum for the reactor. The column's bounds are too wide to serve as a scale."""
        if self._model.name == "column":
            return np.mean((track.errors / self.reference.sds) ** 2)
        spans = [state.max - state.min for state in self._model.states.values()]
        return np.sum((track.errors / spans) ** 2)

    def _track(self, rows: list) -> Track:
        values, sds = np.swapaxes(rows, 0, 1)
        return Track(values, values - [[*truth.states.values()] for _, truth in self._run], sds)


def squared_errors(plant: str, scenario: str, seeds: int, steps: int | None = None) -> np.ndarray:
    """Return two rows by seed: the estimator with its built-in settings, and the reference filter."""
    trials = (Trial.named(plant, scenario, seed, steps) for seed in range(seeds))
    return np.transpose([[t.squared_error(t.estimate()), t.squared_error(t.reference)] for t in trials])
