"""The moving window: take in samples, keep it solved, and survive a window that cannot be."""

from typing import NamedTuple

import numpy as np

from estimator.background.covariance import posterior_root
from estimator.background.escape import escape_bounds
from estimator.background.ladder import Ladder, log
from estimator.background.lockout import LockoutGuard
from estimator.background.outlook import Outlook
from estimator.background.solved import Guess, SolvedWindow
from estimator.background.window import JITTER, Gaussian, Mesher, Window
from estimator.checkpoint import Memory
from estimator.health import MEASURED, REJECTED_WEIGHT, WEIGHT, SensorHealth, screen
from estimator.intake.clock import Placement
from estimator.intake.samples import TIME, UNUSED, SampleRows
from estimator.losses import array_loss
from estimator.modelling.plant import Plant
from estimator.modelling.transcription import Transcription
from estimator.online.step import Belief, Expectation, OnlineStep
from estimator.settings import Settings, sensor_losses
from estimator.workers import Workers
from kkt import SolveError
from kkt.compiled import Floats


class Answer(NamedTuple):
    belief: Belief
    report: Floats
    step: str
    open_loop: bool


class Tracker:
    """Between samples, `solved` is the solution of `window`, or None if there is none yet."""

    def __init__(self, plant: Plant, rows: SampleRows, settings: Settings, workers: Workers) -> None:
        self._plant, self._rows, self._settings = plant, rows, settings
        shapes = sensor_losses(plant.model, settings)
        self._transcription = Transcription(plant, settings.collocation_points)
        self._mesher = Mesher(self._transcription, rows, settings)
        self.solver = workers.solver(
            self._transcription.stage, settings.time_limit, (settings.horizon + 1) * settings.elements
        )
        self._ladder = Ladder(self._transcription, self._mesher, self.solver, shapes, settings.horizon)
        self._health = SensorHealth(plant, shapes, settings.sensors_off)
        self._online = OnlineStep(plant, settings.sample_time, self._health, shapes)
        self._guard = LockoutGuard(plant, rows, self._ladder, self._health)
        self._y = plant.nx + plant.nz
        self._initial_point = np.concatenate([plant.initial_mean, plant.algebraic_guesses])

        self.window: Window | None = None
        self.solved: SolvedWindow | None = None
        self._guess: Guess
        self._answer: Answer
        self._prior: Gaussian  # of the newest state, before its readings
        self._expected: Expectation | None = None
        self._kept: Window | None = None  # what will be left of the window when the next sample comes
        self._kept_in_use = False  # whether any of its readings counts
        self._arrived: Floats | None = None  # a sample that has been answered, but is not yet in the window
        self._inputs, self._is_full = plant.default_inputs, settings.method == "full"

    @property
    def is_behind(self) -> bool:
        """Whether the newest sample has yet to join the window."""
        return self._arrived is not None

    @property
    def needs_preparing(self) -> bool:
        return self._arrived is not None or (self.solved is not None and self._expected is None)

    def memory(self) -> Memory:
        """Call only when prepared, and after the first sample."""
        assert self.window is not None
        window, start = (self.solved.window, self.solved.start) if self.solved else (self.window, self._guess)
        belief, report = self._answer.belief, self._answer.report
        return Memory(
            window.samples,
            *window.arrival,
            np.array(self.solved is not None),
            *start,
            *self._prior,
            belief.values,
            belief.sds,
            report,
            self._health.record,
            *self._guard.memory(),
            np.array(self._mesher.origin),
        )

    def recall(self, memory: Memory) -> None:
        """Carry on from another tracker of the same model, whose settings may differ."""
        rows = memory.start_rows
        if rows.shape[1] != self._transcription.stage.layout.end:
            rows = np.array([self._transcription.fresh_stage(row) for row in rows])
        self.window = Window(memory.samples, Gaussian(memory.arrival_mean, memory.arrival_covariance))
        self._guess, self._prior = (
            Guess(memory.start_times, rows),
            Gaussian(memory.prior_values, memory.prior_covariance),
        )
        self._answer = Answer(
            Belief(memory.values, memory.sds, memory.report[WEIGHT]), memory.report, "solve", False
        )
        self._health.record, self._mesher.origin = memory.sensor_record.copy(), float(memory.step_origin)
        self._guard.recall(memory.past_samples, memory.lockout_counters)
        self._inputs = memory.samples[-1, self._rows.inputs]
        if memory.is_solved:
            self._solve(self._settings.sample_time)
        if self.solved is not None:
            self._look_ahead()

    @property
    def incident(self) -> str | None:
        """What fallback, if any, has answered since this was last cleared."""
        return self._ladder.fallback

    @incident.setter
    def incident(self, incident: str | None) -> None:
        self._ladder.fallback = incident

    def prepare(self) -> None:
        """The background step: solve with the newest sample, and predict the next."""
        if self._arrived is not None:
            self._solve(self._settings.sample_time)
        if self.solved is not None and self._expected is None:
            self._adopt(self._guard.review(escape_bounds(self.solved, self._plant, self._ladder)))
            self._look_ahead()

    def try_append(self, sample: Floats) -> Answer | None:
        """The on-line step, for a sample newer than all others. None, with nothing changed, if it will not
        do.
        """
        if (
            self._expected is None
            or self._arrived is not None
            or self._is_full
            or not self._is_near(sample.item(TIME))
        ):
            return None
        expected = self._expectation_for(sample, restart=False)
        if not self._online.answer(expected, sample[self._rows.readings]):
            return None
        self._expected, self._arrived = expected, sample
        return self._conclude(sample, expected, expected.belief, "sensitivity")

    def append(self, sample: Floats, restart: bool) -> Answer:
        """The same, with whatever solves it takes."""
        time, step = sample.item(TIME), "sensitivity"
        if self.solved is not None and not restart and not self._is_near(time):
            step = "solve"
            self._solve(time - self.solved.window.samples.item(-1, TIME))
            if self.solved is not None:
                self._look_ahead()
        expected = self._expectation_for(sample, restart)
        if restart or self._expected is None:
            self._kept, self._kept_in_use = None, False
        self._expected, self._arrived, belief = expected, sample, expected.belief
        if not self._online.answer(expected, sample[self._rows.readings]) or self._is_full:
            belief, step = self._solve_and_read()
        return self._conclude(sample, expected, belief, step)

    def _expectation_for(self, sample: Floats, restart: bool) -> Expectation:
        time, inputs_hold = sample.item(TIME), self._rows.hold_inputs(sample, self._inputs)
        if restart or self._expected is None:
            last = np.zeros(self._plant.ny) if self.window is None else self._answer.belief.values[self._y :]
            return self._online.expect(
                self._outlook_without_window(time, restart), sample[self._rows.inputs], last
            )
        if inputs_hold and time == self._expected.outlook.time:
            return self._expected
        return self._online.adjust(self._expected, time, sample[self._rows.inputs])

    def _conclude(self, sample: Floats, expected: Expectation, belief: Belief, step: str) -> Answer:
        readings, (values, _, weights) = sample[self._rows.readings], belief
        report = self._health.judge(readings, expected.line.values, expected.screening, values, weights)
        self._answer = Answer(
            belief, report, step, not (self._kept_in_use or weights.max() > REJECTED_WEIGHT)
        )
        return self._answer

    def repeats(self, sample: Floats, index: int) -> bool:
        assert self.window is not None
        new, old = (row[1 : self._rows.given.stop] for row in (sample, self.window.samples[index]))
        return bool((np.isnan(new) | (new == old)).all())

    def merge(self, sample: Floats, place: Placement) -> Answer:
        """Take in a sample at or between the window's times, and solve again."""
        assert self.window is not None
        rows, index, values = self._rows, place.position, slice(1, self._rows.given.stop)
        if place.merges:
            samples = self.window.samples.copy()
        else:
            samples = np.insert(self.window.samples, index, sample, axis=0)
        readings = sample[rows.readings].copy()
        if place.merges:
            readings[readings == samples[index, rows.readings]] = np.nan
        new = ~np.isnan(readings)
        samples[index, values] = np.where(np.isnan(sample[values]), samples[index, values], sample[values])
        samples[index, rows.uses][new] = UNUSED
        for k in range(index, len(samples)):
            rows.hold_inputs(samples[k], samples[max(k - 1, 0), rows.inputs])
        self.window = self.window._replace(samples=samples)

        # New readings are judged against the solution without them, as they would have been on time.
        from_end, report = index - len(samples), self._answer.report.copy()
        belief, step = self._solve_and_read()
        if new.any() and step == "solve":
            belief, step, late_report = self._admit(readings, from_end)
            if from_end == -1:
                report[:, new] = late_report[:, new]
        report[MEASURED], report[WEIGHT] = samples[-1, rows.readings], belief.weights
        weights = (
            belief.weights
            if self.solved is None
            else self.solved.spread.weights[-self._settings.horizon - 1 :]
        )
        self._answer = Answer(belief, report, step, weights.max() <= REJECTED_WEIGHT)
        return self._answer

    def _admit(self, readings: Floats, sample: int) -> tuple[Belief, str, Floats]:
        assert self.solved is not None
        solved, y, ahead = self.solved, self._y, self._settings.sample_time
        predicted, new = solved.node_values(sample)[y:], ~np.isnan(readings)
        slopes = solved.reading_slopes(sample)
        variances = ((slopes @ solved.spread.priors[sample]) * slopes).sum(axis=1) / self._plant.sensor_sds**2
        screening = np.empty((3, len(readings)))
        screen(
            self._health.facts,
            self._health.record,
            readings,
            predicted,
            np.sqrt(1 + abs(variances)),
            screening,
        )
        samples = solved.window.samples.copy()
        samples[sample, self._rows.uses][new] = screening[0, new]
        self.window = solved.window._replace(samples=samples)
        if (self._ladder.redescends & new).any():
            weights = array_loss(screening[2], *self._ladder.shapes)[1]
            self._guess = self._ladder.pilot(self.window, self._guess, ahead, sample, new, weights)
        belief, step = self._solve_and_read()
        if step != "solve":
            sample = -1
        fitted, weights = belief.values[y:], belief.weights
        if self.solved is not None:
            fitted, weights = self.solved.node_values(sample)[y:], self.solved.spread.weights[sample]
        return belief, step, self._health.judge(readings, predicted, screening, fitted, weights)

    def _is_near(self, time: float) -> bool:
        """Whether the outlook can be stretched to `time`."""
        assert self._expected is not None
        if self._plant.model.discrete:
            return self._mesher.steps_between(self._expected.outlook.time, time) == 0
        return abs(time - self._expected.outlook.time) <= JITTER * self._mesher.element

    def _look_ahead(self) -> None:
        assert self.solved is not None
        solved, horizon = self.solved, self._settings.horizon
        outlook = Outlook.after(solved, self._transcription)
        self._expected = self._online.expect(outlook, self._inputs, solved.node_values(-1)[self._y :])
        self._kept = solved.latest(horizon)
        self._kept_in_use = solved.spread.weights[-horizon:].max() > REJECTED_WEIGHT

    def _outlook_without_window(self, time: float, restart: bool) -> Outlook:
        plant, point, covariance = self._plant, self._initial_point, self._plant.initial_covariance
        if restart:
            self._mesher.origin = time
        else:  # The model could not cross this interval, so hold the state and trust it less.
            assert self.window is not None
            noise = self._mesher.noise_rates * (time - self.window.samples[-1, TIME])
            point = self._answer.belief.values[: self._y].clip(plant.lower, plant.upper)
            covariance = covariance + self._prior.covariance + np.diag(noise)
        return Outlook.at_rest(time, point, covariance)

    def _extend(self, kept: Window | None, sample: Floats, values: Floats, force: Floats) -> None:
        """Add the sample to what is kept of the window, with the on-line answer as its starting point."""
        row, links = self._transcription.fresh_stage(values), self._transcription.columns.links
        row[links : links + len(force)] = force
        if kept is None or self.window is None:
            self._guard.forget()
            arrival = Gaussian(self._prior.mean[: len(force)].copy(), self._prior.covariance)
            self.window, self._guess = Window(sample[None], arrival), Guess(sample[:1], row[None])
        else:
            self._guard.remember(self.window.samples[: -len(kept.samples)])
            self.window = Window(np.concatenate((kept.samples, sample[None])), kept.arrival)
            self._guess = self._guess.followed_by(sample[TIME], row)
        self.solved = None

    def _solve(self, ahead: float) -> bool:
        """False if no solver could, and the window has started anew."""
        if self._arrived is not None and self._expected is not None:
            expected, sample, self._arrived = self._expected, self._arrived, None
            sample[self._rows.uses] = expected.screening[0]
            self._prior = Gaussian(expected.line.values, expected.outlook.spread)
            self._extend(self._kept, sample, expected.belief.values, expected.force)
        assert self.window is not None
        self._expected, self._inputs = None, self.window.samples[-1, self._rows.inputs]
        try:
            self._adopt(self._ladder.solve(self.window, self._guess, ahead))
        except SolveError as error:
            self._give_up(str(error), ahead)
            return False
        return True

    def _solve_and_read(self) -> tuple[Belief, str]:
        if self._solve(self._settings.sample_time) and self.solved:
            step, spread = "solve", self.solved.spread
            values, root, weights = self.solved.node_values(-1).copy(), spread.newest_root, spread.weights[-1]
        else:
            step, (values, covariance), weights = "prediction", self._prior, np.zeros(self._plant.ny)
            root = posterior_root(covariance, np.empty((0, self._plant.nx)), np.empty(0))
        assert self.window is not None
        newest = self.window.samples[-1]
        return Belief(
            values, self._online.deviations(root, values, newest[TIME], newest[self._rows.inputs]), weights
        ), step

    def _adopt(self, solved: SolvedWindow) -> None:
        self.solved, self.window, self._guess = (
            solved,
            solved.latest(self._settings.horizon + 1),
            solved.guess(),
        )

    def _give_up(self, cause: str, ahead: float) -> None:
        """The last rung: start a new window from the model's prediction."""
        assert self.window is not None
        plant, sample = self._plant, self.window.samples[-1].copy()
        sample[self._rows.uses] = UNUSED
        values = self._prior.mean.copy()
        values[: self._y] = values[: self._y].clip(plant.lower, plant.upper)
        self._prior = Gaussian(values, self._prior.covariance)
        self._extend(None, sample, values, np.zeros(plant.nx))
        solved = self._ladder.attempt(self.window, self._guess, ahead, self._ladder.shapes)
        if solved is None:  # If the state itself is what the model cannot bear, go back to the model's start.
            start = self._transcription.fresh_stage(np.concatenate([self._initial_point, values[self._y :]]))
            window = Window(sample[None], Gaussian(plant.initial_mean, plant.initial_covariance))
            solved = self._ladder.attempt(window, Guess(sample[:1], start[None]), ahead, self._ladder.shapes)
        if solved is not None:
            self._adopt(solved)
        self._ladder.fallback = f"The model's prediction answered, because no solver could: {cause}."
        log.warning("%s: %s", plant.model.name, self._ladder.fallback)
