"""The advanced-step method (the thesis' section 2.2.2)."""

import numpy as np

from estimator.answers import Answers, how_reached
from estimator.intake.samples import TIME, SampleRows
from estimator.parts import Parts
from estimator.phases import Answered, Empty, Outcome, Phase, Prepared, Ready, Turn, Unsolvable, WithSolution
from estimator.sensors.evidence import improbability
from estimator.settings import Settings
from estimator.update.prediction import Prediction
from estimator.update.step import ROUNDING, Step
from estimator.window.horizon import Newcomer
from estimator.window.solver import Solved
from estimator.window.square_roots import Gaussian
from estimator.window.undetermined import with_undetermined
from estimator.window.window import Window
from kkt.kernels import Floats, Vector, entry


class Cycle:
    """Takes a phase and returns the next. With k the newest sample and N the horizon:

    `update`, at t_k, corrects the prediction x_{k|k-1} with the readings and the gains, and answers x_{k|k}.

    `prepare`, between t_k and t_{k+1}, moves sample k-N-1 into the arrival cost and solves the NLP of samples
    k-N .. k. It predicts x_{k+1|k}, factors the KKT matrix, and backsolves for the next gains.
    """

    def __init__(self, parts: Parts, answers: Answers, settings: Settings) -> None:
        self._plant = parts.plant
        self._rows = parts.rows
        self._schedule = parts.schedule
        self._archive = parts.archive
        self._mesher = parts.mesher
        self._horizon = parts.horizon
        self._recovery = parts.recovery
        self._parameter_jumps = parts.parameter_jumps
        self._predictor = parts.predictor
        self._sensitivity = parts.sensitivity
        self._answers = answers
        self._settings = settings
        self._always_solves = settings.method == "full"

    def prepare(self, phase: Phase) -> Ready:
        """The background step."""
        ahead = self._settings.sample_time
        if isinstance(phase, Answered):
            phase = self.solve_with(phase)
        if isinstance(phase, Solved):
            phase = phase.moved_to(self._recovery.review(phase.solved))
        if isinstance(phase, Outcome):
            return self._predict(phase, ahead)
        return phase

    def update(self, phase: Ready, sample: Floats) -> Turn:
        """The on-line step, for a sample newer than all others. It solves only if it must."""
        how = "sensitivity"
        revised = self._schedule.record(sample)
        if isinstance(phase, Prepared) and not self._is_as_expected(phase, sample, revised):
            window = self._horizon.reopened(self.window_of(phase), revised)
            ahead = sample.item(TIME) - window.samples.item(-1, TIME)
            phase = self._solve_and_predict(window, ahead, phase.fallback)
            how = "solve"
        answered = Answered(phase, sample, self._step_for(phase, sample))
        if self._step_will_do(answered) and not self._always_solves:
            return Turn(answered, self._answers.to_sample(answered, None, how, phase.fallback))

        outcome = self.solve_with(answered)
        if isinstance(outcome, Solved):
            outcome = outcome.moved_to(self._recovery.heed_rivals(outcome.solved))
        node = self._answers.newest_node(outcome)
        answer = self._answers.to_sample(
            answered, node, how_reached(outcome), outcome.fallback or phase.fallback
        )
        return Turn(outcome._replace(fallback=None), answer)

    def try_update(self, phase: Phase, sample: Floats) -> Turn | None:
        """As `update`, but None, with nothing changed, if that would take a solve."""
        if self._always_solves or not isinstance(phase, Prepared):
            return None
        if self._is_as_expected(phase, sample, self._schedule.record(sample)):
            answered = Answered(phase, sample, self._step_for(phase, sample))
            if self._step_will_do(answered):
                return Turn(answered, self._answers.to_sample(answered, None, "sensitivity", phase.fallback))
        self._schedule.drop_after(phase.solved.time)
        return None

    def resume(self, window: Window, is_solved: bool, fallback: str | None) -> Prepared | Unsolvable:
        """Carry on from a stored window."""
        if not is_solved:
            return Unsolvable(window, window.samples[-1, self._rows.inputs], fallback)
        return self._solve_and_predict(self._horizon.adapt(window), self._settings.sample_time, fallback)

    def window_of(self, phase: Prepared | Unsolvable | Outcome) -> Window:
        return self._horizon.window_of(phase.solved) if isinstance(phase, WithSolution) else phase.window

    def _step_will_do(self, answered: Answered) -> bool:
        """Take the sensitivity step. False if it only serves to start a solve."""
        jumps = self._parameter_jumps
        is_accurate = self._sensitivity.take(answered.step, answered.sample)
        return is_accurate and not (jumps.is_needed and jumps.may_explain(answered.step.screened))

    def solve_with(self, answered: Answered) -> Outcome:
        """The first half of `prepare`."""
        outcome = self._horizon.solve(self._window_with(answered), self._settings.sample_time)
        if isinstance(outcome, Solved):
            return outcome.moved_to(self._parameter_jumps.follow(outcome.solved))
        return outcome

    def _solve_and_predict(self, window: Window, ahead: float, fallback: str | None) -> Prepared | Unsolvable:
        outcome = self._horizon.solve(window, ahead)
        return self._predict(outcome._replace(fallback=outcome.fallback or fallback), ahead)

    def _predict(self, outcome: Outcome, ahead: float) -> Prepared | Unsolvable:
        """Make the step for the next sample ready."""
        solved = (
            outcome.solved if isinstance(outcome, Solved) else self._horizon.restart(outcome.window, ahead)
        )
        if solved is None:
            window = self.window_of(outcome)
            return Unsolvable(window, window.samples[-1, self._rows.inputs], outcome.fallback)
        if self._archive.is_needed:
            self._archive.note(solved)
        prediction, inputs = self._predictor.predict(solved)
        step, model = self._sensitivity.prepare(prediction, self._schedule.expected(prediction.time, inputs))
        reach = self._recovery.rivals_reach(solved, model)
        if reach:
            step = self._sensitivity.with_rivals(step, reach.farthest)
        least_sds = with_undetermined(reach.least_sds if reach else None, solved)
        return Prepared(solved, step, least_sds, inputs, outcome.fallback)

    def _is_as_expected(self, phase: Prepared, sample: Floats, revised: float) -> bool:
        """Whether the interval that was solved ahead serves. The inputs were `revised` from that time on."""
        solved = phase.solved
        time = sample.item(TIME)
        expected = phase.step.time
        if revised < time or abs(time - expected) <= ROUNDING * solved.ahead:
            return revised == time
        if not self._schedule.may_stretch(expected, time):
            return False
        return self._mesher.can_stretch(solved.mesh, phase.inputs, expected, time, solved.window.origin)

    def _step_for(self, phase: Ready, sample: Floats) -> Step:
        """Fill in the sample's inputs in force, and return the step for those, its time and its readings."""
        time = sample.item(TIME)
        inputs_hold = self._rows.hold_inputs(sample, phase.inputs)
        if isinstance(phase, Prepared) and not sample.item(self._rows.is_unusual):
            if inputs_hold and time == phase.step.time:
                return phase.step
            return self._sensitivity.adjust(phase.step, sample, inputs_hold)

        plant = self._plant
        if isinstance(phase, Prepared):
            return self._sensitivity.prepare_for(sample, phase.step.prediction.delayed(time))
        if isinstance(phase, Empty):
            prior = phase.leap.prior if phase.leap else Gaussian(plant.initial_point, plant.initial_root)
            return self._sensitivity.prepare_for(sample, Prediction.at_rest(time, *prior, np.zeros(plant.ny)))
        intervals = (time - phase.window.samples[-1, TIME]) / self._settings.sample_time
        held = self._horizon.held(phase.window, intervals)
        prediction = Prediction.at_rest(time, held.mean[: -plant.ny], held.root, held.mean[-plant.ny :])
        return self._sensitivity.prepare_for(sample, prediction)

    def _window_with(self, answered: Answered) -> Window:
        """The next window to solve. The on-line answer is its start for the new sample."""
        sample = answered.sample
        newcomer = _newcomer(self._rows, sample, answered.step)
        before = answered.before
        if isinstance(before, Prepared):
            return self._horizon.shift(before.solved, newcomer)
        if isinstance(before, Empty):
            return self._horizon.open(newcomer, before.leap.origin if before.leap else sample.item(TIME))
        return self._horizon.open(newcomer, before.window.origin)


@entry
def _newcomer(rows: SampleRows, sample: Vector, step: Step) -> Newcomer:
    sample[rows.improbability] = improbability(step.screened)
    prediction = Gaussian(step.model.values, step.prediction.root)
    return Newcomer(sample, prediction, step.correction.values, step.correction.multipliers)
