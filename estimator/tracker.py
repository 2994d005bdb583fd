"""The advanced-step cycle: answer a sample from the expectation, and then prepare the next expectation."""

from typing import NamedTuple

import numpy as np

from estimator.background.covariance import posterior_root
from estimator.background.ladder import Ladder
from estimator.background.late import LateSamples
from estimator.background.lockout import LockoutGuard
from estimator.background.outlook import Outlook
from estimator.background.smoother import Smoother
from estimator.background.solved import Guess
from estimator.background.window import JITTER, Gaussian, Mesher, Window
from estimator.checkpoint import Memory
from estimator.health import MEASURED, WEIGHT, SensorHealth
from estimator.intake.clock import Placement
from estimator.intake.samples import TIME, SampleRows
from estimator.losses import REJECTED_WEIGHT
from estimator.modelling.plant import Plant
from estimator.modelling.transcription import Transcription
from estimator.online.step import Belief, Expectation, OnlineStep
from estimator.settings import Settings, sensor_losses
from estimator.workers import Workers
from kkt.compiled import Floats


class Answer(NamedTuple):
    belief: Belief
    report: Floats
    step: str
    open_loop: bool


class Tracker:
    def __init__(self, plant: Plant, rows: SampleRows, settings: Settings, workers: Workers) -> None:
        self._plant, self._rows, self._y = plant, rows, len(plant.lower)
        self._ahead, self._horizon, self._is_full = (
            settings.sample_time,
            settings.horizon,
            settings.method == "full",
        )
        shapes, self._transcription = (
            sensor_losses(plant.model, settings),
            Transcription(plant, settings.collocation_points),
        )
        self._mesher, stages = (
            Mesher(self._transcription, rows, settings),
            (settings.horizon + 1) * settings.elements,
        )
        self.solver = workers.solver(self._transcription.stage, settings.time_limit, stages)
        self.ladder = Ladder(self._transcription, self._mesher, self.solver, shapes, settings.horizon)
        self._health = SensorHealth(plant, shapes, settings.sensors_off)
        self._online = OnlineStep(plant, settings.sample_time, self._health, shapes)
        guard = LockoutGuard(plant, rows, self.ladder, self._health)
        self.smoother = Smoother(self._transcription, rows, self.ladder, guard, settings.horizon)
        self.late = LateSamples(plant, rows, self.smoother, self._health, settings.sample_time)

        self._inputs = plant.default_inputs
        self._answer: Answer | None = None
        self._expected: Expectation | None = None
        self._window_in_use = False  # whether any reading counts, of those that the next sample will leave
        self.arrived: Floats | None = None  # a sample that has been answered, but is not yet in the window

    @property
    def needs_preparing(self) -> bool:
        return self.arrived is not None or (self._expected is None and self.smoother.solved is not None)

    def prepare(self) -> None:
        """The background step: solve with the newest sample, and predict the next."""
        if self.arrived is not None:
            self._join_window()
            self.smoother.solve(self._ahead)
        if self.smoother.solved is not None:
            self.smoother.review()
        self._look_ahead()

    def try_append(self, sample: Floats) -> Answer | None:
        """The on-line step, for a sample newer than all others. None, changing nothing, if it will not do."""
        if self._expected is None or self.arrived is not None or self._is_full or not self._is_near(sample):
            return None
        expected = self._expectation_for(sample, restart=False)
        if not self._online.answer(expected, sample[self._rows.readings]):
            return None
        self._expected, self.arrived = expected, sample
        return self._conclude(sample, expected, expected.belief, "sensitivity")

    def append(self, sample: Floats, restart: bool) -> Answer:
        """The same, with whatever solves it takes."""
        step = "sensitivity"
        if restart:
            self.smoother.solved, self._expected, self._window_in_use = None, None, False
        elif self._expected is not None and not self._is_near(sample):
            step = "solve"
            self.smoother.solve(sample.item(TIME) - self.smoother.window.samples.item(-1, TIME))
            self._look_ahead()
        expected = self._expected = self._expectation_for(sample, restart)
        self.arrived, belief = sample, expected.belief
        if not self._online.answer(expected, sample[self._rows.readings]) or self._is_full:
            self._join_window()
            belief, step = self._read_window(self.smoother.solve(self._ahead))
        return self._conclude(sample, expected, belief, step)

    def merge(self, sample: Floats, place: Placement) -> Answer:
        """For a sample at or between the window's times."""
        assert self._answer is not None
        smoother, report = self.smoother, self._answer.report.copy()
        is_solved = self.late.merge(sample, place, report)
        self._expected, self._inputs = None, smoother.window.samples[-1, self._rows.inputs]
        belief, step = self._read_window(is_solved)
        report[MEASURED], report[WEIGHT] = smoother.window.samples[-1, self._rows.readings], belief.weights
        self._answer = Answer(belief, report, step, not self._is_in_use(self._horizon + 1))
        return self._answer

    def memory(self) -> Memory:
        """Call only when prepared, and after the first sample."""
        assert self._answer is not None
        smoother, solved, (belief, report, *_) = self.smoother, self.smoother.solved, self._answer
        window, start = (solved.window, solved.start) if solved else (smoother.window, smoother.guess)
        chain = window.samples, *window.arrival, np.array(solved is not None), *start, *smoother.prior
        sensors = report, self._health.record, *smoother.guard.memory()
        anchor = np.empty(0) if window.anchor is None else window.anchor
        return Memory(*chain, belief.values, belief.sds, *sensors, np.array(self._mesher.origin), anchor)

    def recall(self, memory: Memory) -> None:
        """Carry on from another tracker of the same model, whose settings may differ."""
        smoother, rows = self.smoother, memory.start_rows
        if rows.shape[1] != self._transcription.stage.layout.end:
            rows = np.array([self._transcription.fresh_stage(row) for row in rows])
        anchor = memory.anchor if memory.anchor.size and len(memory.samples) <= self._horizon + 1 else None
        smoother.window = Window(
            memory.samples, Gaussian(memory.arrival_mean, memory.arrival_covariance), anchor
        )
        smoother.guess = Guess(memory.start_times, rows)
        smoother.prior = Gaussian(memory.prior_values, memory.prior_covariance)
        smoother.guard.recall(memory.past_samples, memory.lockout_counters)
        belief = Belief(memory.values, memory.sds, memory.report[WEIGHT])
        self._answer, self._inputs = (
            Answer(belief, memory.report, "solve", False),
            memory.samples[-1, self._rows.inputs],
        )
        self._health.record, self._mesher.origin = memory.sensor_record.copy(), float(memory.step_origin)
        if memory.is_solved:
            smoother.solve(self._ahead)
        self._look_ahead()

    def _look_ahead(self) -> None:
        solved = self.smoother.solved
        self._window_in_use, self._expected = self._is_in_use(self._horizon), None
        if solved is not None:
            outlook = Outlook.after(solved, self._transcription)
            self._expected = self._online.expect(outlook, self._inputs, solved.node_values(-1)[self._y :])

    def _is_in_use(self, samples: int) -> bool:
        solved = self.smoother.solved
        return solved is not None and solved.spread.samples_since_use < samples

    def _is_near(self, sample: Floats) -> bool:
        """Whether the outlook can be stretched to the sample's time."""
        assert self._expected is not None
        expected, time = self._expected.outlook.time, sample.item(TIME)
        if self._plant.model.discrete:
            return self._mesher.steps_between(expected, time) == 0
        return abs(time - expected) <= JITTER * self._mesher.element

    def _expectation_for(self, sample: Floats, restart: bool) -> Expectation:
        time, inputs_hold = sample.item(TIME), self._rows.hold_inputs(sample, self._inputs)
        if self._expected is None:
            last = self._answer.belief.values[self._y :] if self._answer else np.zeros(self._plant.ny)
            return self._online.expect(
                self._outlook_without_window(time, restart), sample[self._rows.inputs], last
            )
        if inputs_hold and time == self._expected.outlook.time:
            return self._expected
        return self._online.adjust(self._expected, time, sample[self._rows.inputs])

    def _outlook_without_window(self, time: float, restart: bool) -> Outlook:
        plant, smoother = self._plant, self.smoother
        if restart or self._answer is None:
            self._mesher.origin = time
            return Outlook.at_rest(time, plant.initial_point, plant.initial_covariance)
        # The model could not cross this interval, so hold the state and trust it less.
        noise = np.diag(self._mesher.noise_rates * (time - smoother.window.samples[-1, TIME]))
        point = self._answer.belief.values[: self._y].clip(plant.lower, plant.upper)
        return Outlook.at_rest(time, point, plant.initial_covariance + smoother.prior.covariance + noise)

    def _conclude(self, sample: Floats, expected: Expectation, belief: Belief, step: str) -> Answer:
        readings, (values, _, weights) = sample[self._rows.readings], belief
        report = self._health.judge(readings, expected.line.values, expected.screening, values, weights)
        in_use = self._window_in_use or weights.max() > REJECTED_WEIGHT
        self._answer = Answer(belief, report, step, not in_use)
        return self._answer

    def _join_window(self) -> None:
        expected, sample, self._expected, self.arrived = self._expected, self.arrived, None, None
        assert expected is not None and sample is not None
        sample[self._rows.uses], self._inputs = expected.screening[0], sample[self._rows.inputs]
        join = self.smoother.advance if self.smoother.solved else self.smoother.begin
        join(
            sample,
            Gaussian(expected.line.values, expected.outlook.spread),
            expected.belief.values,
            expected.force,
        )

    def _read_window(self, is_solved: bool) -> tuple[Belief, str]:
        """The newest node of the solution, or else the prediction for it."""
        solved, newest = self.smoother.solved, self.smoother.window.samples[-1]
        if is_solved and solved:
            step, values = "solve", solved.node_values(-1).copy()
            root, weights = solved.spread.newest_root, solved.spread.weights[-1]
        else:
            step, (values, covariance), weights = "prediction", self.smoother.prior, np.zeros(self._plant.ny)
            root = posterior_root(covariance, np.empty((0, self._plant.nx)), np.empty(0))
        sds = self._online.deviations(root, values, newest[TIME], newest[self._rows.inputs])
        return Belief(values, sds, weights), step
