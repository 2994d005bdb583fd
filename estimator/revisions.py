"""What breaks the cycle's usual round: a late sample, a rewind, and a new batch after a long gap."""

import numpy as np

from estimator.answers import Answers, at_least
from estimator.cycle import Cycle
from estimator.intake.reader import SAME_SAMPLE, Intake
from estimator.intake.samples import TIME
from estimator.parts import Parts
from estimator.phases import Empty, Leap, Prepared, Turn, Unsolvable
from estimator.sensors.health import HEALTH_NAMES
from estimator.sensors.losses import REJECTED_WEIGHT
from estimator.window.solver import Solved
from estimator.window.square_roots import Gaussian
from kkt.kernels import Floats

_OUT_OF_REACH = (
    "Some values are not used, because the estimate cannot be traced back to their time. It lies before the "
    "first sample, a restart, a jump or a failed solve."
)


class Revisions:
    def __init__(self, parts: Parts, cycle: Cycle, answers: Answers) -> None:
        self._parts = parts
        self._cycle = cycle
        self._answers = answers
        self._sample_time = parts.plant.conditions.sample_time

    def merge_delayed(self, turn: Turn, intake: Intake) -> Turn:
        for earlier in intake.delayed:
            turn = self.merge(turn, earlier, SAME_SAMPLE)
        return turn

    def merge(self, turn: Turn, sample: Floats, closeness: float = 1e-6) -> Turn:
        """Add a sample that is not newer than the turn's answer. That stays if it brings nothing new."""
        phase = self._cycle.prepare(turn.phase)
        assert not isinstance(phase, Empty)
        before = phase.solved if isinstance(phase, Prepared) else None
        merged = self._parts.late.merge(self._cycle.window_of(phase), before, sample, closeness)
        if merged is None:
            return Turn(phase, turn.answer)
        last = self._answers.with_late_readings(turn.answer, sample.item(TIME), merged)
        outcome = merged.outcome
        if outcome is None:
            return Turn(phase, last._replace(notices=(*last.notices, _OUT_OF_REACH)))

        if isinstance(outcome, Solved) and (merged.new.any() or sample[TIME] < last.sample[TIME]):
            report = merged.report[merged.new]
            is_surprising = (report["health"] != HEALTH_NAMES.index("ok")).any()
            has_counted = not len(report) or report["weight"].max() > REJECTED_WEIGHT
            solved = self._parts.parameter_jumps.follow(outcome.solved)
            solved = self._parts.recovery.after_late_sample(solved, is_surprising, has_counted)
            outcome = outcome._replace(solved=solved)
        node = self._answers.newest_node(outcome)
        node = node._replace(sds=at_least(node.sds, phase))
        fallback = outcome.fallback or phase.fallback or last.fallback
        answer = self._answers.to_revision(outcome, node, last.report, fallback)
        is_read = ~np.isnan(answer.sample[self._parts.rows.measured])
        np.copyto(answer.report["weight"], node.weights[: len(is_read)], where=is_read)
        return Turn(outcome._replace(fallback=None), answer._replace(late=last.late, notices=last.notices))

    def rewind(self, phase: Prepared | Unsolvable, time: float) -> Turn | None:
        """Take back the samples after that time. None if no earlier one is remembered."""
        parts = self._parts
        window = parts.horizon.until(time, self._cycle.window_of(phase))
        self._answers.last_late_use = min(self._answers.last_late_use, time)
        if window is None:
            parts.schedule.drop_after(time)
            return None
        outcome = parts.horizon.solve(window, self._sample_time)
        parts.recovery.rewind(outcome.solved if isinstance(outcome, Solved) else None)
        node = self._answers.newest_node(outcome)
        report = parts.health.report(window.samples[-1, parts.rows.measured], node.values, node.weights)
        answer = self._answers.to_revision(outcome, node, report, outcome.fallback)
        return Turn(outcome._replace(fallback=None), answer)

    def leap(self, phase: Prepared | Unsolvable, time: float) -> Empty:
        """Start afresh at that time, but keep the parameters."""
        window = self._cycle.window_of(phase)
        node = phase.solved.node_values(-1) if isinstance(phase, Prepared) else window.prediction.mean
        newest = Gaussian(node[: self._parts.plant.nx], self._answers.newest_root(phase))
        intervals = (time - window.samples.item(-1, TIME)) / self._sample_time
        prior = self._parts.horizon.across_leap(newest, intervals)
        return Empty(phase.inputs, phase.fallback, Leap(prior, window.origin))
