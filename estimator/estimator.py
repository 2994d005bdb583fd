"""The public face of the package."""

import functools
from collections.abc import Iterable, Mapping
from time import perf_counter
from typing import Self

import numpy as np

from estimator.errors import SampleError
from estimator.estimate import Estimate, Names, Timing
from estimator.intake.clock import Clock, Time
from estimator.intake.samples import SampleRows
from estimator.modelling.plant import Plant
from estimator.settings import resolve_settings
from estimator.tracker import Tracker
from estimator.workers import Workers
from kkt import Pool
from plant_models import Model

Values = Mapping[str, float | None]

_OPEN_LOOP = "No reading in the window is usable, so this is the model's prediction."


class Estimator:
    """A moving-horizon estimator. It is synchronous and deterministic, and serves one thread at a time."""

    def __init__(self, model: Model, /, *, workers: int | Pool = 0, **settings: object) -> None:
        """The settings override the model's own. `workers` is a number of MPI ranks to start.

        Raises SettingsError or ModelError.
        """
        if not isinstance(model, Model):
            raise TypeError(f"Estimator needs a Model, not {type(model).__name__}. Pass load_model(...).")
        self.model = model
        self.settings = resolve_settings(model, settings)
        self.estimate: Estimate | None = None
        self._plant = Plant(model)
        self._names, self._rows = Names.of(self._plant), SampleRows(model)
        self._clock = Clock(self.settings, model.seconds_per_unit)
        if model is not _rehearsal_model():
            _rehearse()
        self._workers = Workers(workers)
        self._tracker = Tracker(self._plant, self._rows, self.settings, self._workers)
        self._background_seconds = 0.0

    @property
    def backend(self) -> str:
        """Where the next window will be solved: "serial" or "pool"."""
        return self._tracker.solver.backend_name

    def update(self, time: Time, values: Values, *, restart: bool = False) -> Estimate:
        """Take in a sample, and return the estimate at the newest time. Raises SampleError."""
        self.prepare()
        started, tracker = perf_counter(), self._tracker
        place, clock = self._clock.place(time, restart)
        sample = self._rows.read(place.time, values)
        if place.merges and self.estimate and tracker.repeats(sample, place.position):
            return self.estimate
        if place.restarts or place.position == len(self._clock.times):
            belief, report, step, open_loop = tracker.append(sample, place.restarts)
        else:
            belief, report, step, open_loop = tracker.merge(sample, place)
        self._clock = clock
        self._follow_window()

        incident = tracker.take_incident()
        status, reason = (
            ("degraded", incident) if incident else ("open_loop", _OPEN_LOOP) if open_loop else ("ok", None)
        )
        within_bounds = np.minimum(
            np.maximum(belief.values[: len(belief.sds)], self._plant.lower), self._plant.upper
        )
        sequence = self.estimate.sequence + 1 if self.estimate else 1
        timing = Timing(perf_counter() - started, self._background_seconds)
        self._background_seconds = 0.0
        self.estimate = Estimate(
            sequence,
            clock.newest,
            status,
            reason,
            step,
            timing,
            self._names,
            within_bounds,
            belief.sds,
            report,
        )
        return self.estimate

    def prepare(self) -> None:
        """The background step. `update` runs it if nobody has."""
        if self._tracker.needs_preparing:
            started = perf_counter()
            self._tracker.prepare()
            self._follow_window()
            self._background_seconds += perf_counter() - started

    def validate(self, samples: Iterable[tuple[Time, Values, bool]]) -> None:
        """Raise the SampleError that these (time, values, restart) would meet in order. Change nothing."""
        self.prepare()
        clock = self._clock
        for index, (time, values, restart) in enumerate(samples):
            try:
                place, clock = clock.place(time, restart)
                self._rows.read(place.time, values)
            except SampleError as error:
                error.index = index
                raise

    def close(self) -> None:
        """Stop the ranks, if any."""
        self._workers.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _follow_window(self) -> None:
        """A fallback or a jump can shorten the window."""
        window = self._tracker.window
        if window is not None and len(window.samples) < len(self._clock.times):
            self._clock = self._clock.keeping(len(window.samples))


@functools.cache
def _rehearsal_model() -> Model:
    model = Model("rehearsal")
    level = model.state("level", 1.0, process_sd=0.1, min=0.0)
    model.derivative(level, -level)
    model.sensor("level", level, sd=0.1)
    return model


@functools.cache
def _rehearse() -> None:
    """Run every kernel once, so that no real sample waits for one to be compiled or loaded."""
    estimator = Estimator(_rehearsal_model(), sample_time=1.0)
    for time in (0.0, 1.01, 2.0):
        estimator.update(time, {"level": 0.0})
