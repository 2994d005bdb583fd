"""Take in a sample at or between the window's times."""

import numpy as np

from estimator.background.smoother import Smoother
from estimator.health import SensorHealth, screen
from estimator.intake.clock import Placement
from estimator.intake.samples import UNUSED, SampleRows
from estimator.losses import array_loss
from estimator.modelling.plant import Plant
from kkt.compiled import Floats


class LateSamples:
    def __init__(
        self, plant: Plant, rows: SampleRows, smoother: Smoother, health: SensorHealth, ahead: float
    ) -> None:
        self._plant, self._rows, self._smoother, self._health, self._ahead = (
            plant,
            rows,
            smoother,
            health,
            ahead,
        )
        self._values = slice(rows.readings.start, rows.given.stop)

    def is_repeat(self, sample: Floats, position: int) -> bool:
        new, old = sample[self._values], self._smoother.window.samples[position, self._values]
        return bool((np.isnan(new) | (new == old)).all())

    def merge(self, sample: Floats, place: Placement, newest_report: Floats) -> bool:
        """Solve again, and report on its readings if they are the newest. False if no solver could."""
        rows, at, values, smoother = self._rows, place.position, self._values, self._smoother
        samples, readings = smoother.window.samples.copy(), sample[rows.readings].copy()
        if place.merges:
            readings[readings == samples[at, rows.readings]] = np.nan
            samples[at, values] = np.where(np.isnan(sample[values]), samples[at, values], sample[values])
        else:
            samples = np.insert(samples, at, sample, axis=0)
        for k in range(at, len(samples)):
            rows.hold_inputs(samples[k], samples[max(k - 1, 0), rows.inputs])

        # New readings are judged against the solution without them, as they would have been on time.
        new = ~np.isnan(readings)
        samples[at, rows.uses][new] = UNUSED
        smoother.window = smoother.window._replace(samples=samples)
        if not smoother.solve(self._ahead):
            return False
        if not new.any():
            return True
        report = self._admit(readings, at)
        if report is not None and at == len(samples) - 1:
            newest_report[:, new] = report[:, new]
        return report is not None

    def _admit(self, readings: Floats, at: int) -> Floats | None:
        smoother, health, y, new = self._smoother, self._health, len(self._plant.lower), ~np.isnan(readings)
        assert smoother.solved is not None
        before, ladder = smoother.solved, smoother.ladder
        predicted, slopes = (
            before.node_values(at)[y:],
            before.reading_slopes(at) / self._plant.sensor_sds[:, None],
        )
        innovation_sds = np.sqrt(1 + np.abs((slopes @ before.spread.priors[at] * slopes).sum(axis=1)))
        screening = np.empty((3, len(readings)))
        screen(health.facts, health.record, readings, predicted, innovation_sds, screening)

        samples = before.window.samples.copy()
        samples[at, self._rows.uses][new] = screening[0, new]
        smoother.window = before.window._replace(samples=samples)
        if (ladder.redescends & new).any():
            weights = array_loss(screening[2], *ladder.shapes)[1]
            smoother.guess = ladder.pilot(smoother.window, smoother.guess, self._ahead, at, new, weights)
        if not smoother.solve(self._ahead):
            return None
        return health.judge(
            readings,
            predicted,
            screening,
            smoother.solved.node_values(at),
            smoother.solved.spread.weights[at],
        )
