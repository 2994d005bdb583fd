"""Turn what the cycle has found into an answer: the newest node, the readings' report, and the status."""

import math

import numpy as np

from estimator.intake.samples import TIME, SampleRows
from estimator.parts import Parts
from estimator.phases import Answered, Empty, Outcome, Phase, Prepared, Ready, WithSolution
from estimator.readout.answer import Answer, LateReading
from estimator.sensors.health import HEALTH_NAMES, SensorHealth
from estimator.sensors.losses import REJECTED_WEIGHT
from estimator.settings import Settings
from estimator.update.active_set import Correction
from estimator.update.step import Step
from estimator.window.late import Merged
from estimator.window.solver import Solved
from kkt.kernels import Floats, Records, Vector, entry, given

_LOST = (
    "The readings keep to one side of their predictions, by far more than the sds allow, so the estimate "
    "may have lost the plant. Check the sensors and the model, or raise the process_sd of what is in doubt."
)


class Answers:
    def __init__(self, parts: Parts, settings: Settings) -> None:
        self._plant = parts.plant
        self._rows = parts.rows
        self._health = parts.health
        self._sensitivity = parts.sensitivity
        self._error_bars = parts.error_bars
        self._horizon = settings.horizon
        self._window_length = settings.horizon * settings.sample_time
        self.last_late_use = -math.inf  # the newest time when a late reading last counted

    def to_sample(
        self, answered: Answered, node: Correction | None, how: str, fallback: str | None
    ) -> Answer:
        """For a new sample, whose readings are judged. `node` is what a solve has made of the step's."""
        before = answered.before
        values, sds, report, counts, is_lost = _judged(
            self._health, self._rows, answered.sample, answered.step, node
        )
        was_in_use = isinstance(before, Prepared) and (
            before.solved.has_reading_in_use(self._horizon) or self._has_late_use(answered.sample)
        )
        is_in_use = was_in_use or counts
        if is_lost and is_in_use:
            fallback = fallback or _LOST
        return Answer(answered.sample, values, at_least(sds, before), report, how, not is_in_use, fallback)

    def to_revision(
        self, outcome: Outcome, node: Correction, report: Records, fallback: str | None
    ) -> Answer:
        """For the newest sample, once its window has changed."""
        newest = (outcome.solved.window if isinstance(outcome, Solved) else outcome.window).samples[-1]
        is_in_use = isinstance(outcome, Solved) and (
            outcome.solved.has_reading_in_use(self._horizon + 1) or self._has_late_use(newest)
        )
        return Answer(newest, node.values, node.sds, report, how_reached(outcome), not is_in_use, fallback)

    def with_late_readings(self, last: Answer, time: float, merged: Merged) -> Answer:
        """A delayed sensor's reading is both an old one and the newest that it has."""
        sensors = self._plant.model.sensors
        is_older = time < last.sample[TIME]
        is_newest = np.array([not is_older or sensor.delay > 0 for sensor in sensors.values()])
        report = np.where(merged.new & is_newest, merged.report, last.report)
        np.copyto(report["predicted"], last.report["predicted"], where=np.isnan(report["predicted"]))
        judged = zip(sensors, merged.new, merged.report, strict=True)
        late = [_late_reading(name, time, verdict) for name, is_new, verdict in judged if is_new and is_older]
        if any(reading.weight > REJECTED_WEIGHT for reading in late):
            self.last_late_use = last.sample.item(TIME)
        return last._replace(report=report, late=(*last.late, *late))

    def newest_node(self, outcome: Outcome) -> Correction:
        """Of the solution, or else the prediction for it."""
        if isinstance(outcome, Solved):
            window = outcome.solved.window
            values = outcome.solved.node_values(-1).copy()
            weights = outcome.solved.covariances.weights[-1]
        else:
            window = outcome.window
            values = window.prediction.mean
            weights = np.zeros(self._plant.ny)
        sds = self._error_bars.sds(self.newest_root(outcome), values, window.samples[-1])
        return Correction(values, sds, weights, np.zeros(self._plant.nx))

    def newest_root(self, phase: Phase) -> Floats:
        """Of the covariance of the newest sample's state."""
        assert not isinstance(phase, Empty)
        if isinstance(phase, Answered):
            return self._sensitivity.posterior_root(phase.step)
        if isinstance(phase, WithSolution):
            return phase.solved.covariances.newest_root
        return phase.window.prediction.root

    def _has_late_use(self, newest: Floats) -> bool:
        """A reading from before the window counts for as long as one that came with it would."""
        return newest.item(TIME) - self.last_late_use <= self._window_length


@entry
def _judged(
    health: SensorHealth, rows: SampleRows, sample: Vector, step: Step, solved_node: Correction | None
) -> tuple[Floats, Floats, Records, bool, bool]:
    """The values, the sds and the report; whether any reading counts; and whether the plant seems lost."""
    node = step.correction if solved_node is None else given(solved_node)
    readings = rows.readings_of(sample)
    report, is_lost = health.judge(readings, step.screened, step.model.values, node.values, node.weights)
    counts = False
    for j in range(len(readings)):
        counts |= node.weights[j] > REJECTED_WEIGHT
    return node.values, node.sds, report, counts, is_lost


def at_least(sds: Floats, phase: Ready) -> Floats:
    if isinstance(phase, Prepared) and phase.least_sds is not None:
        return np.maximum(sds, phase.least_sds)
    return sds


def how_reached(outcome: Outcome) -> str:
    return "solve" if isinstance(outcome, Solved) else "prediction"


def _late_reading(sensor: str, time: float, verdict: np.void) -> LateReading:
    predicted = float(verdict["predicted"])
    return LateReading(
        sensor,
        time,
        measured=float(verdict["measured"]),
        predicted=None if math.isnan(predicted) else predicted,
        weight=float(verdict["weight"]),
        health=HEALTH_NAMES[int(verdict["health"])],
    )
