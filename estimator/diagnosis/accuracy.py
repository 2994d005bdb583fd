"""Collocation error: the estimator, given no readings, against SUNDIALS."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from estimator.diagnosis.findings import Finding
from estimator.diagnosis.plain_model import UNSTATED_SD
from estimator.diagnosis.start import Start
from estimator.estimator import Estimator
from estimator.settings import Settings
from kkt.kernels import Floats
from plant_models import Model, ModelError, Simulator

_SAMPLES = 3
_TOLERATED = 1.0  # times the noise, for the worst variable at the worst moment of a transient


class _Error(NamedTuple):
    ratio: float
    description: str


def check_collocation(model: Model, start: Start, settings: Settings) -> Iterator[Finding]:
    try:
        # A plant at rest has no error to show.
        trial = _Trial(model, start.disturbed(np.random.default_rng(0)), settings)
    except ModelError as failure:
        cause = str(failure).removeprefix(f"{model.source}: ")
        yield Finding("warning", f"collocation error is unknown, because from a disturbed start {cause}")
        return
    if not trial.noises:
        return
    try:
        error = trial.error()
    except ModelError:  # The scaled copy is guarded twice over, so it is larger than the model itself.
        yield Finding("note", "collocation error is unknown, because the model is too large for that check.")
        return
    if error.ratio <= _TOLERATED:
        yield Finding("note", f"{error.description}.")
    else:
        yield Finding(
            "warning", f"{error.description}. Look for a discontinuity, or use a shorter sample_time."
        )


class _Trial:
    """A few sample times of the true plant. `noises` holds the sd of each state and sensor that has one."""

    def __init__(self, model: Model, start: Start, settings: Settings) -> None:
        self._settings = settings
        self._model = start.solved().scaled_model()
        self._sizes = dict(zip(model.states, start.sizes, strict=False))
        self.noises = {
            **{("states", name): r.process_sd for name, r in model.states.items() if r.process_sd},
            **{("sensors", name): r.sd for name, r in model.sensors.items() if r.sd and r.sd < UNSTATED_SD},
        }
        plant = Simulator(self._model, settings.sample_time, noise=False)
        self._truth = []
        for _ in range(_SAMPLES):
            plant.advance()
            self._truth.append(self._judged(plant.states, plant.read()))

    def error(self) -> _Error:
        """The worst, as a multiple of its noise."""
        settings: dict[str, Any] = self._settings.model_dump() | {"horizon": 1, "parameters": {}}
        errors = []
        with Estimator(self._model, **settings) as estimator:
            estimator.update(None, {})
            for truth in self._truth:
                estimate = estimator.update(None, {})
                if estimate.step == "prediction" or estimate.status == "degraded":
                    return _Error(np.inf, f"the collocation equations were not solved ({estimate.reason})")
                states = {name: state.value for name, state in estimate.states.items()}
                readings = {name: reading.predicted for name, reading in estimate.sensors.items()}
                errors.append(np.abs(self._judged(states, readings) - truth))
        worst = np.max(errors, axis=0)
        ratios = worst / [*self.noises.values()]
        i = int(ratios.argmax())
        table, name = [*self.noises][i]
        return _Error(
            ratios[i],
            f"the largest collocation error is {worst[i]:.2g} in {table}.{name}, {ratios[i]:.2g} times its "
            f"{'process_sd' if table == 'states' else 'sd'}",
        )

    def _judged(self, states: dict[str, float], readings: dict[str, float]) -> Floats:
        values = {"states": {name: states[name] * self._sizes[name] for name in states}, "sensors": readings}
        return np.array([values[table][name] for table, name in self.noises])
