"""Carry the estimate and its covariance forward, as samples with planned inputs and no readings would."""

import reprlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from estimator.collocation.instant import InstantModel
from estimator.collocation.plant import Plant
from estimator.errors import SampleError
from estimator.intake.reader import SampleReader
from estimator.intake.samples import TIME, SampleRows
from estimator.intake.schedule import Schedule
from estimator.intake.values import finite_number, named
from estimator.readout.answer import Answer
from estimator.readout.error_bars import ErrorBars
from estimator.sensors.health import SensorHealth
from estimator.window.recovery.hypotheses import FilterBank, Hypothesis
from estimator.window.square_roots import Gaussian
from estimator.window.window import Window
from kkt.kernels import Floats

# For each input a number, or one for each step; or for each step the inputs that change.
Plan = Mapping[str, float | Sequence[float | None] | None] | Sequence[Mapping[str, float | None]]


class Forecaster:
    def __init__(
        self,
        plant: Plant,
        rows: SampleRows,
        reader: SampleReader,
        schedule: Schedule,
        instant: InstantModel,
        bank: FilterBank,
        error_bars: ErrorBars,
        health: SensorHealth,
    ) -> None:
        self._plant = plant
        self._rows = rows
        self._reader = reader
        self._schedule = schedule
        self._instant = instant
        self._bank = bank
        self._error_bars = error_bars
        self._health = health

    def answers(
        self, window: Window, newest: Answer, root: Floats, steps: int, plan: Plan | None
    ) -> list[Answer]:
        """`root` is that of the newest estimate. Raises SampleError."""
        plant = self._plant
        samples = self._samples(window.samples[-1], self._by_step(plan, steps))
        point = newest.values[: plant.nx + plant.nz].clip(plant.lower, plant.upper)
        state = Gaussian(point[: plant.nx], root).restarted(
            samples[0, self._rows.restarts], samples[0, self._rows.restart_sds]
        )
        course = Hypothesis(samples.item(0, TIME), state, point[plant.nx :], 0.0)
        answers = []
        with self._schedule.supposing(course.time):
            for sample in samples:
                self._schedule.record(sample)
            for step in range(1, len(samples)):
                course = course.without_history()
                is_defined = self._bank.filtered(
                    window._replace(samples=samples[step - 1 : step + 1]), [course]
                )
                if not (is_defined and (answer := self._answer(course, samples[step], newest))):
                    raise SampleError(
                        f"The model cannot be carried through step {step} of the forecast. Ask for fewer "
                        "steps, and look for a state that grows without limit or leaves a function's domain."
                    )
                answers.append(answer)
        return answers

    def _answer(self, course: Hypothesis, sample: Floats, newest: Answer) -> Answer | None:
        known = np.r_[sample[TIME], self._schedule.at(sample)]
        model = self._instant.linearise(np.r_[course.state.mean, course.algebraics], known)
        sds = self._error_bars.sds(course.state.root, np.r_[course.state.mean, course.algebraics], sample)
        if model is None or not np.isfinite(sds).all():
            return None
        report = self._health.report(sample[self._rows.measured], model.values, np.zeros(self._plant.sensors))
        answer = Answer(sample, model.values, sds, report, "prediction", newest.is_open_loop, newest.fallback)
        return self._error_bars.completed(answer, course.state.root)

    def _samples(self, newest: Floats, plan: list[dict[str, float]]) -> Floats:
        """The newest time and those ahead. A step's inputs come at its start, but a ramp's at its end."""
        rows = self._rows
        inputs = self._plant.model.inputs
        given: list[dict[str, float]] = [{} for _ in range(len(plan) + 1)]
        for step, planned in enumerate(plan):
            for name, value in planned.items():
                given[step + (inputs[name].shape == "linear")][name] = value
        for (name, record), now in zip(inputs.items(), newest[rows.inputs].tolist(), strict=True):
            if record.shape == "linear" and any(name in values for values in given):
                given[0][name] = now
            elif record.shape == "impulse":
                given[0][name] = given[0].get(name, 0.0) + now

        samples = []
        for step, values in enumerate(given):
            time = newest.item(TIME) + step * self._plant.conditions.sample_time
            samples.append(self._reader.planned(time, values))
            rows.hold_inputs(samples[-1], (samples[-2] if step else newest)[rows.inputs])
        return np.array(samples)

    def _by_step(self, plan: Any, steps: int) -> list[dict[str, float]]:
        inputs = self._plant.model.inputs
        if isinstance(plan, list | tuple):
            listed = plan
        else:
            columns = {
                name: list(values) if isinstance(values, list | tuple | np.ndarray) else [values]
                for name, values in named("inputs", {} if plan is None else plan, inputs, "an input").items()
            }
            listed = [
                {name: values[step] for name, values in columns.items() if step < len(values)}
                for step in range(max(map(len, columns.values()), default=0))
            ]
        if len(listed) > steps:
            raise SampleError(f"inputs has values for {len(listed)} steps. Give at most {steps}, one a step.")
        by_step: list[dict[str, float]] = [{} for _ in range(steps)]
        for values, checked in zip(listed, by_step, strict=False):
            for name, given in named("inputs", values, inputs, "an input").items():
                if given is not None:
                    checked[name] = finite_number(f"inputs.{name}", given, "or null for no change")
                    record = inputs[name]
                    if not record.min <= checked[name] <= record.max and (given or record.shape != "impulse"):
                        raise SampleError(
                            f"inputs.{name} is {reprlib.repr(given)}. Plan one within "
                            f"[{record.min:g}, {record.max:g}]."
                        )
        return by_step
