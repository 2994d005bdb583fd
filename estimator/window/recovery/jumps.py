"""Follow a plant that has truly jumped, where a robust loss would hold off sound sensors."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from estimator.collocation.plant import Plant
from estimator.intake.samples import TIME, SampleRows
from estimator.sensors.health import SensorHealth
from estimator.sensors.losses import same_loss
from estimator.sensors.readings import SET_ASIDE, USED
from estimator.window.arrival import keep_newest
from estimator.window.solved import SolvedWindow
from estimator.window.solver import WindowSolver
from estimator.window.square_roots import Gaussian, predicted_root
from estimator.window.window import RECENT
from kkt import link_disturbance
from kkt.kernels import Flags, Floats

# A convex loss follows any lasting offset in the end, so a sudden one needs only to be confirmed.
_STEP_EVIDENCE = 4
# Over a dozen samples, two drifting sensors can still pass for a decay; over this many they did not.
_EVIDENCE = 16
# While half the sensors are sound, a fault is the likelier cause, and slow dynamics take long to tell.
_LONG_EVIDENCE = 160
_FALSE_REFUSALS = 1e-3
_SPIKE = 16.0  # the most that one squared residual counts against a jump


class _Lockout(NamedTuple):
    samples: Floats  # since it began
    sensors: Flags


class JumpDetector:
    """Refits the lessened readings with a wide prior. If they agree with the model, the plant jumped."""

    def __init__(self, plant: Plant, rows: SampleRows, solver: WindowSolver, health: SensorHealth) -> None:
        self._plant = plant
        self._rows = rows
        self._solver = solver
        self._health = health

    def is_suspected(self) -> bool:
        longest = self._health.longest_streak()
        return longest >= _EVIDENCE or (longest >= _STEP_EVIDENCE and bool(self._stepped().any()))

    def follow(self, solved: SolvedWindow, samples: Floats) -> SolvedWindow | None:
        """The window after the jump, if there was one. `samples` are all that are remembered."""
        lockout = (
            self._step(samples)
            or self._lockout(samples, self._health.streaks >= _EVIDENCE, _EVIDENCE, share=0.5)
            or self._lockout(samples, self._health.streaks >= _LONG_EVIDENCE, _LONG_EVIDENCE, share=0.0)
        )
        if lockout is None:
            return None
        for arrival in self._widened_arrivals(solved, lockout):
            if refit := self._refit(solved, lockout.samples, arrival):
                return refit
        return None

    def _stepped(self) -> Flags:
        return self._health.sensors["is_convex"] & (self._health.streaks == _STEP_EVIDENCE)

    def _step(self, samples: Floats) -> _Lockout | None:
        """A lock-out that began with a reading so sudden that it was set aside."""
        stepped = self._stepped()
        lockout = self._lockout(samples, stepped, _STEP_EVIDENCE, share=0.0)
        if lockout is None:
            return None
        first = samples[-len(lockout.samples), self._rows.uses]
        return lockout if (first[stepped] == SET_ASIDE).any() else None

    def _lockout(self, samples: Floats, locked: Flags, readings: int, share: float) -> _Lockout | None:
        """The samples with the locked sensors' last so many readings, if they are over this share of all."""
        if not locked.any():
            return None
        samples = samples.copy()
        uses = samples[:, self._rows.uses]
        uses[uses == SET_ASIDE] = USED
        count = (uses[::-1, locked] == USED).cumsum(axis=0).max(axis=1).searchsorted(readings) + 1
        if count > len(samples) or locked.sum() <= share * uses[-count:].any(axis=0).sum():
            return None
        return _Lockout(samples[-count:], locked)

    def _widened_arrivals(self, solved: SolvedWindow, lockout: _Lockout) -> Iterator[Gaussian]:
        """Doubt as little as will do: what the locked sensors read, then all states, then everything."""
        plant = self._plant
        is_state = np.arange(plant.nx) < plant.moving
        doubted = [is_state, np.ones(plant.nx, bool)]
        if len(lockout.samples) <= min(len(solved.window.samples), RECENT):
            before = keep_newest(solved, len(lockout.samples)).arrival
            doubted.insert(
                0, np.asarray(solved.reading_jacobian(-1)[: plant.sensors][lockout.sensors].any(axis=0))
            )
        else:
            before = Gaussian(solved.node_values(0)[: plant.nx].copy(), solved.covariances.predicted_root)

        with np.errstate(over="ignore"):
            jump = min(np.abs(self._residuals(lockout.samples, solved.node_values(-1))).max(), 1e12)
        # Parameters get no more room than they began with, or they would explain anything.
        widest = np.where(
            is_state, (plant.upper - plant.lower)[: plant.nx] ** 2, plant.initial_covariance.diagonal()
        )
        variances = np.minimum(
            np.square(solved.covariances.predicted_root).sum(axis=0) * (30 * jump) ** 2, widest
        )
        for chosen in dict.fromkeys(map(tuple, doubted)):
            yield Gaussian(before.mean, predicted_root(before.root, np.diag(variances * chosen), True))

    def _refit(self, solved: SolvedWindow, samples: Floats, arrival: Gaussian) -> SolvedWindow | None:
        window = solved.window.started_anew(samples, arrival, solved.trajectory())
        window = window._replace(since=samples.item(0, TIME))
        # Least squares crosses any distance, and Huber then discounts spikes.
        for loss in ("least_squares", "huber"):
            refit = self._solver.attempt(window, solved.ahead, same_loss(loss, self._plant.sensors))
            if refit is None:
                return None
            window = window._replace(guess=refit.trajectory())
        return self._solver.attempt(window, solved.ahead) if refit and self._fits_model(refit) else None

    def _fits_model(self, refit: SolvedWindow) -> bool:
        """A chi-square test of the residuals, the arrival cost and the disturbances."""
        iterate = refit.solution.iterate
        residuals = self._residuals(refit.window.samples, iterate[refit.mesh.nodes]).clip(-1e6, 1e6)
        chi_square = np.minimum(residuals**2, _SPIKE).sum()
        disturbance = np.empty(self._plant.nx)
        for stage, row in enumerate(iterate):
            multipliers = row[refit.columns.link_duals :][: self._plant.nx]
            link_disturbance(refit.problem, stage - 1, multipliers, disturbance)
            chi_square += multipliers @ disturbance
        return bool(chi_square <= chdtri(len(residuals), _FALSE_REFUSALS))

    def _residuals(self, samples: Floats, node_values: Floats) -> Floats:
        """Of the readings in use, in their sensors' sds."""
        fitted = node_values[..., self._plant.sensor_values]
        residuals = (samples[:, self._rows.readings] - fitted) * self._rows.precisions(samples)
        return residuals[samples[:, self._rows.uses] == USED]
