"""The public face of the package."""

import functools
from collections.abc import Iterable, Mapping
from datetime import datetime
from time import perf_counter
from typing import Any, Self

from estimator.checkpoint import VERSION, Memory
from estimator.errors import SampleError, SettingsError
from estimator.estimate import Estimate, Names, Timing
from estimator.footprint import fit_to_limits
from estimator.intake.clock import Clock, Time
from estimator.intake.samples import TIME, SampleRows
from estimator.modelling.plant import Plant
from estimator.settings import resolve_settings
from estimator.tracker import Answer, Tracker
from estimator.workers import Workers
from kkt import Pool
from plant_models import Model

Values = Mapping[str, float | None]

_OPEN_LOOP = "No reading in the window is usable: each is missing or rejected."


class Estimator:
    """A moving-horizon estimator. It is synchronous and deterministic, and serves one thread at a time."""

    def __init__(self, model: Model, /, *, workers: int | Pool = 0, **settings: object) -> None:
        """The settings override the model's own. `workers` is a number of MPI ranks to start.

        Raises SettingsError or ModelError.
        """
        if not isinstance(model, Model):
            raise TypeError(f"Estimator needs a Model, not {type(model).__name__}. Pass load_model(...).")
        self.model = model
        self.estimate: Estimate | None = None
        self._rows, self._workers, self._background_seconds = SampleRows(model), Workers(workers), 0.0
        self._start(settings)
        self._clock = Clock(self.settings, model.seconds_per_unit)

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
        if place.merges and self.estimate and tracker.late.is_repeat(sample, place.position):
            return self.estimate
        if place.restarts or place.position == len(self._clock.times):
            return self._publish(tracker.append(sample, place.restarts), clock, started)
        return self._publish(tracker.merge(sample, place), clock, started)

    def try_update(self, time: Time, values: Values) -> Estimate | None:
        """As `update`, if the sensitivity step alone will do. If not, return None and change nothing."""
        started = perf_counter()
        place, clock = self._clock.place(time, False)
        sample = self._rows.read(place.time, values)
        answer = self._tracker.try_append(sample) if place.position == len(self._clock.times) else None
        return answer and self._publish(answer, clock, started)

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

    def configure(self, /, **settings: object) -> None:
        """Change settings and keep the state. None goes back to the model's value. Raises SettingsError."""
        overrides = {**self._overrides, **settings}
        if (
            "loss_constants" not in settings
            and settings.get("loss", self.settings.loss) != self.settings.loss
        ):
            overrides.pop("loss_constants", None)
        checkpoint = self.checkpoint()
        self._start({key: value for key, value in overrides.items() if value is not None})
        self._resume(checkpoint)

    def checkpoint(self) -> dict[str, Any]:
        """All that `restore` needs to carry on from here, as plain data for JSON. Settings are not in it."""
        self.prepare()
        checkpoint: dict[str, Any] = {"version": VERSION, "names": self._name_lists()}
        if self.estimate:
            origin = self._clock.origin
            checkpoint |= {
                "estimate": {
                    key: getattr(self.estimate, key)
                    for key in ("sequence", "time", "status", "reason", "step")
                },
                "origin": origin and origin.isoformat(),
                "incident": self._tracker.ladder.fallback,
                "memory": self._tracker.memory().to_plain(),
            }
        return checkpoint

    def restore(self, checkpoint: Mapping[str, Any]) -> None:
        """Carry on from a checkpoint of the same model, before any sample. Raises SettingsError."""
        if self.estimate:
            raise SettingsError("This estimator has had samples. Restore into a new one.")
        if checkpoint.get("version") != VERSION:
            raise SettingsError(
                f"The checkpoint's version is {checkpoint.get('version')}, not {VERSION}. Upgrade asmhe."
            )
        if checkpoint.get("names") != self._name_lists():
            raise SettingsError(
                f"The checkpoint's variables are not those of {self.model.source}. Use its own model."
            )
        self._resume(checkpoint)

    def close(self) -> None:
        """Stop the ranks, if any."""
        self._workers.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _publish(self, answer: Answer, clock: Clock, started: float) -> Estimate:
        ((values, sds, _), report, step, open_loop), tracker, self._clock = answer, self._tracker, clock
        if tracker.arrived is None:
            self._follow_window()

        incident, tracker.ladder.fallback = tracker.ladder.fallback, None
        status, reason = (
            ("degraded", incident) if incident else ("open_loop", _OPEN_LOOP) if open_loop else ("ok", None)
        )
        sequence = self.estimate.sequence + 1 if self.estimate else 1
        timing, self._background_seconds = Timing(perf_counter() - started, self._background_seconds), 0.0
        self.estimate = Estimate(
            sequence, clock.newest, status, reason, step, timing, self._names, values, sds, report
        )
        return self.estimate

    def _start(self, overrides: dict[str, object]) -> None:
        settings = resolve_settings(self.model, overrides)
        plant = Plant(self.model, settings.sensor_sd, settings.process_sd)
        settings = fit_to_limits(plant, settings)
        if self.model is not _rehearsal_model():
            _rehearse()
        self._tracker = Tracker(plant, self._rows, settings, self._workers)
        self.settings, self._overrides, self._names = settings, overrides, Names.of(plant)

    def _resume(self, checkpoint: Mapping[str, Any]) -> None:
        self._clock = Clock(self.settings, self.model.seconds_per_unit)
        if "memory" not in checkpoint:
            return
        memory, newest, origin = (
            Memory.from_plain(checkpoint["memory"]),
            checkpoint["estimate"],
            checkpoint["origin"],
        )
        self._tracker.recall(memory)
        self._tracker.ladder.fallback = self._tracker.ladder.fallback or checkpoint["incident"]
        times = tuple(memory.samples[:, TIME].tolist())
        self._clock = self._clock._replace(
            times=times, origin=origin and datetime.fromisoformat(origin), newest=newest["time"]
        )
        self._follow_window()
        self.estimate = self.estimate or Estimate(
            **newest,
            timing=Timing(0.0, 0.0),
            _names=self._names,
            _values=memory.values,
            _sds=memory.sds,
            _report=memory.report,
        )

    def _name_lists(self) -> list[list[str]]:
        return [list(names) for names in (*self._names[:4], self.model.inputs)]

    def _follow_window(self) -> None:
        """A fallback or a jump can shorten the window."""
        window = self._tracker.smoother.window
        if len(window.samples) < len(self._clock.times):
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
