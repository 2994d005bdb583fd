"""Recover when the plant has truly jumped, so that a robust loss rejects sound sensors for ever."""

import collections

import numpy as np
from scipy.special import chdtri

from estimator import losses
from estimator.background.ladder import Ladder, log
from estimator.background.solved import SolvedWindow
from estimator.background.window import Gaussian, Window
from estimator.health import SensorHealth
from estimator.intake.samples import TIME, USED, SampleRows
from estimator.modelling.plant import Plant
from kkt.compiled import Floats

# Over a dozen samples, two drifting sensors can still pass for a decay; over this many they did not.
_EVIDENCE = 16
# While half the sensors are sound, a fault is the likelier cause, and slow dynamics take long to tell.
_LONG_EVIDENCE = 160
_FALSE_REFUSALS = 1e-3
_SPIKE = 16.0  # the most that one squared residual counts against a jump
_MOST_VALUES = 20_000  # of past samples that are kept


class LockoutGuard:
    """Refits rejected readings with a wide prior. If they agree with the model, the plant has moved."""

    def __init__(self, plant: Plant, rows: SampleRows, ladder: Ladder, health: SensorHealth) -> None:
        self._plant, self._rows, self._ladder, self._health = plant, rows, ladder, health
        self._convex = [
            np.array([losses.shape(name)] * plant.ny).T.copy() for name in ("least_squares", "huber")
        ]
        self._past: collections.deque[Floats] = collections.deque(
            maxlen=int(np.clip(_MOST_VALUES // rows.uses.stop, 2 * _EVIDENCE, 20 * _EVIDENCE))
        )
        self._wait, self._patience = 0, 1

    def remember(self, sample: Floats) -> None:
        """Keep a sample that leaves the window."""
        self._past.append(sample)

    def memory(self) -> tuple[Floats, Floats]:
        return np.array(self._past), np.array([self._wait, self._patience], float)

    def recall(self, past: Floats, counters: Floats) -> None:
        self._past.extend(past)
        self._wait, self._patience = map(int, counters)

    def forget(self) -> None:
        self._past.clear()
        self._health.streaks[:] = 0

    def review(self, solved: SolvedWindow) -> SolvedWindow:
        """Return the solved window, or one that has followed a jump."""
        streaks = self._health.streaks
        if max(streaks.tolist()) < _EVIDENCE:
            self._wait, self._patience = 0, 1
            return solved
        if self._wait:
            self._wait -= 1
            return solved
        self._wait, self._patience = self._patience, min(2 * self._patience, _LONG_EVIDENCE // 4)
        samples = self._evidence(solved, _EVIDENCE, share=0.5)
        if samples is None:
            samples = self._evidence(solved, _LONG_EVIDENCE, share=0.0)
        refit = None if samples is None else self._refit(solved, samples)
        if refit is None:
            return solved
        log.warning(
            "%s: the rejected readings agree with the model, so the plant jumped.", self._plant.model.name
        )
        self.forget()
        return refit

    def _evidence(self, solved: SolvedWindow, readings: int, share: float) -> Floats | None:
        """The latest samples, if over this share of their sensors was locked out for so many readings."""
        locked = self._health.streaks >= readings
        if not locked.any():
            return None
        past = [row for row in self._past if row[TIME] < solved.window.samples[0, TIME]]
        samples = np.vstack([*past, solved.window.samples])
        uses = samples[:, self._rows.uses]
        np.abs(uses, out=uses)  # an absurd reading may be true
        count = (uses[::-1, locked] == USED).cumsum(axis=0).max(axis=1).searchsorted(readings) + 1
        if count > len(samples) or locked.sum() <= share * uses[-count:].any(axis=0).sum():
            return None
        return samples[-count:]

    def _refit(self, solved: SolvedWindow, samples: Floats) -> SolvedWindow | None:
        rows, precisions = self._rows, 1 / self._plant.sensor_sds
        used, readings = samples[:, rows.uses] == USED, samples[:, rows.readings]
        nx, y = self._plant.nx, slice(solved.columns.y, solved.columns.y + self._plant.ny)
        with np.errstate(over="ignore"):
            jump = min(np.abs((readings - solved.node_values(-1)[y]) * precisions)[used].max(), 1e12)
        widest = (self._plant.upper - self._plant.lower)[:nx] ** 2
        moving = self._plant.moving
        widest[moving:] = self._plant.initial_covariance.diagonal()[moving:]  # or they would explain anything
        variances = np.minimum(solved.spread.predicted.diagonal() * (30 * jump) ** 2, widest)
        window = Window(samples, Gaussian(solved.node_values(0)[:nx].copy(), np.diag(variances)))
        free = solved
        for shapes in self._convex:  # least squares crosses any distance, and Huber then discounts spikes
            attempt = self._ladder.attempt(window, free.guess(), solved.ahead, shapes)
            if attempt is None:
                return None
            free = attempt

        iterate = free.solution.iterate
        residuals = ((readings - iterate[free.nodes, y]) * precisions)[used].clip(-1e6, 1e6)
        multipliers = iterate[1:, free.columns.links : free.columns.links + nx]
        disturbances = (multipliers**2 * free.problem.slack_variances[:-1]).sum()
        if np.minimum(residuals**2, _SPIKE).sum() + disturbances > chdtri(used.sum(), _FALSE_REFUSALS):
            return None
        return self._ladder.attempt(window, free.guess(), solved.ahead, self._ladder.shapes)
