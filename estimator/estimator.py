"""The public face of the package."""

import reprlib
from collections.abc import Iterable, Mapping
from datetime import datetime
from numbers import Integral
from time import perf_counter
from typing import Any, Self

import numpy as np

from estimator import checkpoint as checkpoints
from estimator.answers import Answers
from estimator.collocation.unknowns import check_has_unknowns
from estimator.cycle import Cycle
from estimator.errors import SampleError, SettingsError
from estimator.estimate import Estimate, Names, Timing
from estimator.footprint import fit_to_limits
from estimator.intake.clock import Clock, Placement, Time
from estimator.intake.reader import Intake
from estimator.intake.samples import TIME
from estimator.intake.values import Given, Restarts, Sds, Values
from estimator.parts import Parts, plant_for
from estimator.phases import Answered, Empty, Outcome, Phase, Prepared, Ready, Turn, Unsolvable, samples_in
from estimator.readout.answer import Answer, LateReading
from estimator.readout.forecast import Plan
from estimator.revisions import Revisions
from estimator.settings import Settings, resolve_settings
from estimator.window.solver import log
from estimator.workers import Workers
from kkt import Pool
from kkt.kernels import Floats
from plant_models import Model

_OPEN_LOOP = "No reading in the window is usable: each is missing or rejected."
_LEAP = "The gap before this sample is beyond max_gap, so these states are back at their initial values: {}."


class Estimator:
    """A moving-horizon estimator. It is synchronous and deterministic, and serves one thread at a time."""

    def __init__(self, model: Model, /, *, workers: int | Pool = 0, **settings: object) -> None:
        """The settings override the model's own. `workers` is a number of MPI ranks to start.

        Raises SettingsError or ModelError.
        """
        if not isinstance(model, Model):
            raise TypeError(f"Estimator needs a Model, not {type(model).__name__}. Pass load_model(...).")
        check_has_unknowns(model)
        self.model = model
        self.estimate: Estimate | None = None
        self.settings: Settings
        self._phase: Phase
        self._clock: Clock
        self._answer: Answer
        self._before_restart: dict[str, Any] | None = None  # a checkpoint, for a rewind
        self._workers = Workers(workers)
        self._background_seconds = 0.0
        self._start(settings, {})

    @property
    def backend(self) -> str:
        """Where the next window will be solved: "serial" or "pool"."""
        return self._parts.solver.backend_name

    def update(
        self,
        time: Time,
        values: Values,
        *,
        restart: bool = False,
        sds: Sds | None = None,
        set: Restarts | None = None,
    ) -> Estimate:
        """Take in a sample, and return the estimate at the newest time. Raises SampleError.

        `sds` are some readings' own. `set` starts some states or parameters afresh, before the readings.
        """
        phase = self._prepared()
        started = perf_counter()
        place = self._clock.place(time, restart, bool(set))
        intake = self._reader.read(place.time, values, sds, set)
        if place.restarts:
            return self._restart(phase, place, intake, restart, started)
        if place.is_newest:
            return self._finish(self._cycle.update(phase, intake.sample), intake, place.clock, started)

        # Any doubt stands until a newer sample, which alone is judged as evidence.
        standing = self._answer._replace(late=(), notices=())
        turn = self._revisions.merge(Turn(phase, standing), intake.sample)
        if turn.answer.late:
            late = tuple(reading._replace(time=place.label) for reading in turn.answer.late)
            turn = Turn(turn.phase, turn.answer._replace(late=late))
        turn = self._revisions.merge_delayed(turn, intake)
        if turn.answer is standing and self.estimate and {*intake.notices} <= {*self.estimate.warnings}:
            return self.estimate
        return self._finish(turn, intake._replace(delayed=()), place.clock, started)

    def try_update(
        self, time: Time, values: Values, *, sds: Sds | None = None, set: Restarts | None = None
    ) -> Estimate | None:
        """As `update`, if the sensitivity step alone will do. If not, return None and change nothing."""
        started = perf_counter()
        place = self._clock.place(time, False, bool(set))
        intake = self._reader.read(place.time, values, sds, set)
        if place.restarts or intake.delayed or not place.is_newest:
            return None
        turn = self._cycle.try_update(self._phase, intake.sample)
        return turn and self._finish(turn, intake, place.clock, started)

    def prepare(self) -> None:
        """The background step. `update` runs it if nobody has."""
        self._prepared()

    def covariance(self) -> Floats:
        """Of the states and then the estimated parameters, at the newest time. Raises SampleError."""
        root = self._answers.newest_root(self._after_a_sample("covariance"))
        return self._parts.error_bars.covariance(self._answer, root)

    def forecast(self, steps: int, inputs: Plan | None = None) -> list[Estimate]:
        """The estimates that many sample times ahead, if no reading comes. Raises SampleError.

        `inputs` has a number or a list for each input, or a mapping for each step. The first acts at once.
        """
        most = self.settings.max_gap
        if isinstance(steps, bool) or not isinstance(steps, Integral) or not 1 <= steps <= most:
            raise SampleError(
                f"steps is {reprlib.repr(steps)}. Give a whole number from 1 to max_gap, which is {most:g}."
            )
        phase = self._after_a_sample("forecast")
        root = self._parts.error_bars.as_reported(self._answer, self._answers.newest_root(phase))
        window = phase.solved.window if isinstance(phase, Prepared) else phase.window
        return self._estimates(self._parts.forecaster.answers(window, self._answer, root, int(steps), inputs))

    def window(self) -> list[Estimate]:
        """The estimates at the window's samples, oldest first, each from all readings. Raises SampleError."""
        phase = self._after_a_sample("window")
        solved = self._parts.window_solver.in_full(phase.solved) if isinstance(phase, Prepared) else None
        if solved is None:
            return self._estimates([self._answer])
        first = max(len(solved.window.samples) - self.settings.horizon - 1, 0)
        fallback = phase.fallback or self._answer.fallback
        return self._estimates(self._parts.smoother.answers(solved, first, fallback, self._answer.sds))

    def rewind(self, time: float | str | datetime) -> Estimate:
        """Take back the samples after that time, and return the estimate at the newest one left.

        If none is remembered, it starts afresh at that time. `sequence` stays. Raises SampleError.
        """
        if self.estimate is None:
            raise SampleError("There is nothing to rewind, since no sample has come yet.")
        if time is None:
            raise SampleError("time is missing. Give the time of the last sample to keep.")
        started = perf_counter()
        limit = self._clock.read(time)[0] + 1e-6 * self.settings.sample_time
        sequence = self.estimate.sequence
        if limit >= self._clock.times[-1]:
            return self.estimate
        place = Clock(self.settings, self.model.seconds_per_unit).place(time, True)  # if all is forgotten
        phase = self._prepared()
        if self._before_restart and limit < self._before_restart["restarted_at"]:
            self._resume(self._before_restart)
            phase = self._prepared()
        turn = None if isinstance(phase, Empty) else self._revisions.rewind(phase, limit)
        if turn and isinstance(turn.phase, Outcome):
            clock = self._clock.ending_with(self._cycle.window_of(turn.phase).samples[:, TIME])
        else:
            log.warning(
                "%s: no sample up to %s is remembered, so it starts afresh there.", self.model.name, time
            )
            turn = self._cycle.update(Empty(phase.inputs), self._reader.read(place.time, {}).sample)
            clock = place.clock
            self._before_restart = None
        self._reader.held = {}
        estimate = self._publish(turn, clock, started)
        estimate.sequence = sequence
        return estimate

    def validate(self, samples: Iterable[tuple[Any, ...]]) -> None:
        """Raise the SampleError that these (time, values, restart, sds, set) would meet. Change nothing."""
        self.prepare()
        clock = self._clock
        for index, sample in enumerate(samples):
            time, values, restart, sds, set = Given(*sample)
            try:
                place = clock.place(time, restart, bool(set))
                clock = place.clock
                self._reader.read(place.time, values, sds, set)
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
        self._start({key: value for key, value in overrides.items() if value is not None}, checkpoint)
        self._resume(checkpoint)

    def checkpoint(self) -> dict[str, Any]:
        """All that `restore` needs to carry on from here, as plain data for JSON. Settings are not in it."""
        earlier = {"before_restart": self._before_restart} if self._before_restart else {}
        return self._own_checkpoint() | earlier

    def _own_checkpoint(self) -> dict[str, Any]:
        phase = self._prepared()
        checkpoint: dict[str, Any] = {"version": checkpoints.VERSION, "names": self._name_lists()}
        if isinstance(phase, Empty):
            return checkpoint
        window = phase.solved.window if isinstance(phase, Prepared) else phase.window
        is_solved = isinstance(phase, Prepared)
        answer = self._answer
        memory = checkpoints.Memory(window, is_solved, answer, self._clock.times, self._answers.last_late_use)
        origin = self._clock.origin
        return checkpoint | {
            "estimate": {
                key: getattr(self.estimate, key) for key in ("sequence", "time", "status", "reason", "step")
            },
            "late": [list(reading) for reading in answer.late],
            "notices": list(answer.notices),
            "origin": origin and origin.isoformat(),
            "behind": self._clock.behind,
            "incident": phase.fallback,
            "unknowns": self._parts.plant.nx,
            "epochs": checkpoints.plain_epochs(self._parts.schedule.epochs),
            "memory": checkpoints.to_plain(memory, self._parts),
        }

    def restore(self, checkpoint: Mapping[str, Any]) -> None:
        """Carry on from a checkpoint of the same model, before any sample. Raises SettingsError."""
        if self.estimate:
            raise SettingsError("This estimator has had samples. Restore into a new one.")
        if checkpoint.get("version") not in checkpoints.READABLE_VERSIONS:
            raise SettingsError(
                f"The checkpoint's version is {checkpoint.get('version')}, not {checkpoints.VERSION}. "
                "Upgrade asmhe."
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

    def _prepared(self) -> Ready:
        phase = self._phase
        if not isinstance(phase, Ready):
            started = perf_counter()
            if isinstance(phase, Answered):  # apart, so that the last window's memory is free for the rest
                self._phase = phase = self._cycle.solve_with(phase)
            phase = self._cycle.prepare(phase)
            self._enter(phase)
            self._background_seconds += perf_counter() - started
        return phase

    def _after_a_sample(self, wanted: str) -> Prepared | Unsolvable:
        phase = self._prepared()
        if isinstance(phase, Empty):
            raise SampleError(f"There is no {wanted}, since no sample has come yet. Send one first.")
        return phase

    def _enter(self, phase: Phase) -> None:
        self._phase = phase
        if isinstance(phase, Answered):
            return
        if self._has_history:
            self._forget_before(self._clock.times[0])
        # A fallback or a jump can shorten the window.
        if not self._parts.archive.is_needed and (count := samples_in(phase)) < len(self._clock.times):
            self._clock = self._clock.keeping(count)

    def _forget_before(self, time: float) -> None:
        if isinstance(self._phase, Prepared):
            self._parts.horizon.forget_before(time, self._phase.solved.window)

    def _restart(
        self, phase: Ready, place: Placement, intake: Intake, is_asked: bool, started: float
    ) -> Estimate:
        """A gap that is too long restarts only the states, if the sample sets any."""
        self._before_restart = (
            self._own_checkpoint() | {"restarted_at": place.time} if self._clock.times else None
        )
        if is_asked or isinstance(phase, Empty):
            phase = Empty(phase.inputs, phase.fallback)
        else:
            phase = self._revisions.leap(phase, place.time)
            restarts = intake.sample[self._parts.rows.restarts]
            if unset := [
                name for name, value in zip(self.model.states, restarts, strict=False) if np.isnan(value)
            ]:
                notice = _LEAP.format(", ".join(unset[:5]))
                intake = intake._replace(notices=(*intake.notices, notice))
        return self._finish(self._cycle.update(phase, intake.sample), intake, place.clock, started)

    def _finish(self, turn: Turn, intake: Intake, clock: Clock, started: float) -> Estimate:
        """Add whatever else came with the sample."""
        if intake.delayed:
            turn = self._revisions.merge_delayed(turn, intake)
        if intake.notices:
            turn = Turn(turn.phase, turn.answer._replace(notices=intake.notices + turn.answer.notices))
        if intake.held is not None:
            self._reader.held = intake.held
        return self._publish(turn, clock, started)

    def _publish(self, turn: Turn, clock: Clock, started: float) -> Estimate:
        answer = turn.answer
        if self._parts.error_bars.has_more:
            answer = self._parts.error_bars.completed(answer, self._answers.newest_root(turn.phase))
        if answer.late:
            late = [
                each if isinstance(each.time, str) else each._replace(time=clock.label(each.time))
                for each in answer.late
            ]
            answer = answer._replace(late=tuple(late))
        if clock.behind and (warning := clock.warning()):
            answer = answer._replace(notices=(warning, *answer.notices))
            if not self._clock.warning():
                log.warning("%s: %s", self.model.name, warning)
        self._answer = answer
        self._clock = clock
        self._enter(turn.phase)
        sequence = self.estimate.sequence + 1 if self.estimate else 1
        timing = Timing(perf_counter() - started, self._background_seconds)
        self._background_seconds = 0.0
        self.estimate = self._estimate(answer, sequence, clock.newest, timing)
        return self.estimate

    def _estimate(self, answer: Answer, sequence: int, time: float | str, timing: Timing) -> Estimate:
        if answer.fallback:
            return Estimate(
                sequence, time, "degraded", answer.fallback, answer.step, timing, self._names, answer
            )
        if answer.is_open_loop:
            return Estimate(sequence, time, "open_loop", _OPEN_LOOP, answer.step, timing, self._names, answer)
        return Estimate(sequence, time, "ok", None, answer.step, timing, self._names, answer)

    def _estimates(self, answers: list[Answer]) -> list[Estimate]:
        """For other times than the newest. They have its sequence number."""
        assert self.estimate
        sequence = self.estimate.sequence
        return [
            self._estimate(answer, sequence, self._clock.label(answer.sample.item(TIME)), Timing(0.0, 0.0))
            for answer in answers
        ]

    def _start(self, overrides: dict[str, object], checkpoint: Mapping[str, Any]) -> None:
        """Build all that is needed to carry on from the checkpoint, which may be empty."""
        settings = resolve_settings(self.model, overrides)
        if self.estimate and settings.time_origin != self.settings.time_origin:
            raise SettingsError(
                "setting time_origin cannot change once samples have come. Make a new estimator."
            )
        epochs = checkpoints.epochs_of(checkpoint, settings.parameters)
        plant = plant_for(self.model, settings, epochs)
        if checkpoint.get("unknowns", plant.nx) != plant.nx:
            raise SettingsError(
                "These settings change how many steps a delayed state must be kept. Give its dead time a "
                "max, keep sample_time, or make a new estimator."
            )
        settings = fit_to_limits(plant, settings)
        self._parts = parts = Parts(plant, settings, self._workers, epochs)
        self.settings = settings
        self._overrides = overrides
        self._names = Names.of(plant, parts.rows)
        self._reader = parts.reader
        self._has_history = parts.archive.is_needed or not plant.channels.is_plain
        self._answers = Answers(parts, settings)
        self._cycle = Cycle(parts, self._answers, settings)
        self._revisions = Revisions(parts, self._cycle, self._answers)
        self._phase = Empty(plant.default_inputs)
        self._clock = Clock(settings, self.model.seconds_per_unit)

    def _resume(self, checkpoint: Mapping[str, Any]) -> None:
        """Carry on from an estimator of the same model, whose settings may differ."""
        if "memory" not in checkpoint:
            return
        parts = self._parts
        epochs = checkpoints.epochs_of(checkpoint, self.settings.parameters)
        if epochs != parts.schedule.epochs or checkpoint.get("unknowns", parts.plant.nx) != parts.plant.nx:
            self._start(self._overrides, checkpoint)
        memory = checkpoints.recall(checkpoint["memory"], checkpoint["version"], self._parts)
        newest = checkpoint["estimate"]
        origin = checkpoint["origin"] and datetime.fromisoformat(checkpoint["origin"])
        times = memory.times[-self.settings.latest - 1 :]
        self._clock = self._clock._replace(
            times=times, origin=origin, newest=newest["time"], behind=checkpoint.get("behind", 0)
        )
        self._before_restart = checkpoint.get("before_restart")
        self._answers.last_late_use = memory.last_late_use
        self._enter(self._cycle.resume(memory.window, memory.is_solved, checkpoint["incident"]))
        self._answer = memory.answer._replace(
            step=newest["step"],
            is_open_loop=newest["status"] == "open_loop",
            fallback=newest["reason"] if newest["status"] == "degraded" else None,
            late=tuple(LateReading(*reading) for reading in checkpoint.get("late", ())),
            notices=tuple(checkpoint.get("notices", ())),
        )
        self.estimate = self.estimate or self._estimate(
            self._answer, newest["sequence"], newest["time"], Timing(0.0, 0.0)
        )

    def _name_lists(self) -> list[list[str]]:
        names = self._names
        groups = names.states, names.parameters, names.algebraics, names.sensors, self.model.inputs
        return [list(group) for group in groups]
