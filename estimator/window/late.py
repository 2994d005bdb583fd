"""Take in a sample at or before the newest time."""

from typing import NamedTuple

import numpy as np

from estimator.collocation.plant import Plant
from estimator.intake.samples import TIME, SampleRows
from estimator.intake.schedule import Schedule
from estimator.sensors.evidence import improbability
from estimator.sensors.health import HEALTH_NAMES, SensorHealth
from estimator.sensors.losses import redescends, weights_of
from estimator.sensors.readings import UNUSED, ReadingNoise
from estimator.window.horizon import Failed, MovingHorizon
from estimator.window.smoothing import smoothed_roots
from estimator.window.solved import SolvedWindow
from estimator.window.solver import Solved, WindowSolver
from estimator.window.square_roots import images
from estimator.window.window import Window
from kkt.kernels import Flags, Floats, Records


class Merged(NamedTuple):
    outcome: Solved | Failed | None  # None if the window cannot reach back to it
    new: Flags  # the readings that it brought
    report: Records  # on those


class LateSamples:
    """The window reaches back to the sample, and is solved again. The next shift cuts it back to size."""

    def __init__(
        self,
        plant: Plant,
        rows: SampleRows,
        schedule: Schedule,
        horizon: MovingHorizon,
        solver: WindowSolver,
        health: SensorHealth,
        losses: Records,
    ) -> None:
        self._plant = plant
        self._rows = rows
        self._schedule = schedule
        self._horizon = horizon
        self._solver = solver
        self._health = health
        self._losses = losses
        self._noise = ReadingNoise(plant)
        self._ahead = plant.conditions.sample_time

    def merge(
        self, window: Window, solved: SolvedWindow | None, sample: Floats, closeness: float
    ) -> Merged | None:
        """None if it brings nothing new. It joins any that is so many sample times close, at its time.

        The window comes from `solved`, unless it has no solution.
        """
        rows = self._rows
        margin = closeness * self._ahead + 4 * np.spacing(abs(sample[TIME]))
        reaching = self._horizon.reopened(window, sample.item(TIME))
        at = int(reaching.samples[:, TIME].searchsorted(sample[TIME] - margin))
        joins = at < len(reaching.samples) and reaching.samples[at, TIME] <= sample[TIME] + margin
        known = reaching.samples[at] if joins else rows.blank
        new = rows.new_readings(sample, known)
        if joins and rows.is_repeat(sample, known):
            return None
        if not (joins or at):
            return Merged(None, new, self._unjudged(sample))
        if joins:
            sample[TIME] = known[TIME]

        # New readings are judged against the solution without them, as they would have been on time.
        usual = len(window.samples)
        window = self._horizon.reopened(window, self._schedule.record(sample))
        reaches_back = len(window.samples) > usual
        at = int(window.samples[:, TIME].searchsorted(sample[TIME]))
        self._horizon.take_back(window)
        window = self._with_sample(window, sample, at, joins)
        without: Solved | Failed
        if solved is not None and joins and self._still_holds(solved, window, sample, known):
            without = Solved(solved._replace(window=window))
        else:
            without = self._horizon.solve(window, self._ahead)
        if isinstance(without, Failed) or not new.any():
            merged = Merged(without, new, self._unjudged(sample))
        else:
            merged = self._admit(without, at, new)
        # An old sample is not worth the window that has been solved.
        return (
            merged._replace(outcome=None) if reaches_back and isinstance(merged.outcome, Failed) else merged
        )

    def _still_holds(self, solved: SolvedWindow, window: Window, sample: Floats, known: Floats) -> bool:
        """Whether the window is the same problem until the sample's readings are admitted."""
        rows = self._rows
        has_all_covariances = solved.window.anchor is None
        is_same_span = np.array_equal(window.samples[:, TIME], solved.window.samples[:, TIME])
        # An angle's reading picks the turn of its prediction.
        only_adds = rows.only_adds_readings(sample, known) and not self._plant.channels.angles
        return has_all_covariances and is_same_span and only_adds

    def _with_sample(self, window: Window, sample: Floats, at: int, joins: bool) -> Window:
        rows = self._rows
        if joins:
            samples = window.samples.copy()
            samples[at] = rows.merged(sample, samples[at])
        else:
            samples = np.insert(window.samples, at, sample, axis=0)
        for k in range(at, len(samples)):
            before = samples[max(k - 1, 0), rows.inputs].copy()
            rows.hold_inputs(samples[k], before)
        arrival = (
            window.arrival.restarted(*self._schedule.restarts_at(samples[0])) if not at else window.arrival
        )
        return window._replace(samples=samples, arrival=arrival)

    def _admit(self, without: Solved, at: int, new: Flags) -> Merged:
        plant = self._plant
        rows = self._rows
        before = without.solved
        predicted = before.node_values(at)
        seen = images(
            smoothed_roots(before, range(at, at + 1))[0], before.reading_jacobian(at)[: plant.sensors], True
        )
        variances = np.square(seen).sum(axis=0)
        fresh = before.window.samples[at].copy()
        readings = rows.records(fresh)
        readings["measured"][~new] = np.nan
        self._noise.find_equivalents(readings, predicted[plant.sensor_values], variances)
        variances += self._noise.shared_variances(readings)
        innovation_sds = np.sqrt(1 + variances * rows.precisions(fresh) ** 2)
        screened = self._health.screen(readings, predicted[plant.sensor_values].copy(), innovation_sds)

        samples = before.window.samples.copy()
        rows.records(samples[at])[new] = readings[new]
        samples[at, rows.improbability] += improbability(screened)
        window = before.window._replace(samples=samples, guess=before.trajectory())
        if (redescends(self._losses) & new & (readings["use"] != UNUSED)).any():
            # From the solution without it, a precise reading of an uncertain state would never be felt.
            weights = weights_of(screened["surprise"], self._losses)
            window = window._replace(guess=self._solver.weighted_guess(window, self._ahead, at, new, weights))
        outcome = self._horizon.solve(window, self._ahead)
        if isinstance(outcome, Failed):
            return Merged(outcome, new, self._unjudged(fresh))

        after = outcome.solved
        weights = after.covariances.weights[at]
        report, _ = self._health.judge(readings, screened, predicted, after.node_values(at), weights)
        return Merged(Solved(after, outcome.fallback or without.fallback), new, report)

    def _unjudged(self, sample: Floats) -> Records:
        unknown = np.full(self._plant.sensor_values.stop, np.nan)
        report = self._health.report(sample[self._rows.measured], unknown, np.zeros(self._plant.sensors))
        report["health"] = HEALTH_NAMES.index("missing")  # It is no fault of the sensor.
        return report
