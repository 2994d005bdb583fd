"""The moving horizon: keep the window solved as samples join and leave, and survive one that cannot be."""

from typing import NamedTuple

import numpy as np

from estimator.collocation.trajectory import Trajectory, followed_by
from estimator.collocation.transcription import Transcription
from estimator.intake.samples import TIME, SampleRows
from estimator.intake.schedule import Schedule
from estimator.sensors.readings import UNUSED
from estimator.settings import Settings
from estimator.window.archive import Archive
from estimator.window.arrival import arrival_at, keep_newest, with_stationary_arrival
from estimator.window.recovery.past import Past
from estimator.window.recovery.review import Recovery
from estimator.window.solved import SolvedWindow
from estimator.window.solver import Solved, WindowSolver, log
from estimator.window.square_roots import Gaussian, predicted_root
from estimator.window.undetermined import track_undetermined
from estimator.window.window import RECENT, Window
from kkt import SolveError
from kkt.kernels import Floats, Struct, Vector, copy_into, entry


class Newcomer(Struct):
    """A sample on its way into the window, with what the on-line step made of it."""

    sample: Vector
    prediction: Gaussian  # as in `Window`
    node_values: Vector  # x, z and y after its readings
    multipliers: Vector  # of the link into it


class Failed(NamedTuple):
    """No solver could, so all that is left is a window of the newest sample, at the model's prediction."""

    window: Window
    fallback: str | None


class MovingHorizon:
    """A window holds at most `horizon` intervals between samples, so one sample more than that."""

    def __init__(
        self,
        transcription: Transcription,
        rows: SampleRows,
        schedule: Schedule,
        solver: WindowSolver,
        recovery: Recovery,
        past: Past,
        archive: Archive,
        settings: Settings,
    ) -> None:
        self._transcription = transcription
        self._plant = transcription.plant
        self._link_duals = transcription.stage.layout.link_duals
        self._rows = rows
        self._solver = solver
        self._recovery = recovery
        self._past = past
        self._schedule = schedule
        self._archive = archive
        self._horizon = settings.horizon
        self._longest_ramp = settings.max_gap * settings.sample_time
        self._delays = np.array([sensor.delay for sensor in self._plant.model.sensors.values()])

    def open(self, newcomer: Newcomer, origin: float) -> Window:
        """A window of one sample, whose arrival cost is its prediction."""
        self._recovery.forget()
        nx = self._plant.nx
        prediction = newcomer.prediction
        arrival = Gaussian(prediction.mean[:nx].copy(), prediction.root)
        row = self._transcription.resting_row(newcomer.node_values)
        row[self._link_duals :][:nx] = newcomer.multipliers
        guess = Trajectory(newcomer.sample[[TIME]], row[None])
        return Window(
            newcomer.sample[None],
            arrival,
            guess,
            prediction,
            origin,
            newcomer.sample.item(TIME),
            last_objective=0.0,
        )

    def shift(self, solved: SolvedWindow, newcomer: Newcomer) -> Window:
        """Add the sample, and fold the oldest into the arrival cost if the window is full."""
        window, is_final = _shifted(solved, newcomer, self._horizon, self._past)
        if not is_final:
            window = window._replace(arrival=arrival_at(solved, solved.length - self._horizon))
        if solved.has_undetermined and solved.length > self._horizon:
            return track_undetermined(window, solved, self._plant)
        return window

    def window_of(self, solved: SolvedWindow) -> Window:
        """To solve again with other data. If it was left too long, its oldest samples go into the past."""
        self._past.add_all_but(solved, self._horizon + 1)
        return keep_newest(solved, self._horizon + 1)

    def reopened(self, window: Window, time: float) -> Window:
        """Reaching back to that time, if the archive does."""
        return self._archive.reopened(window, time)

    def take_back(self, window: Window) -> None:
        """Its samples are about to change, and will be remembered afresh as they leave it."""
        self._past.drop_from(window.samples.item(0, TIME))

    def until(self, time: float, window: Window) -> Window | None:
        """Without the later samples, and what they brought. None if no earlier one is remembered."""
        rows = self._rows
        kept = self._recovery.window_until(time, self.reopened(window, time - self._delays.max()))
        if kept is None:
            return None
        newest = kept.samples.item(-1, TIME)
        self._schedule.drop_after(newest)
        kept = self.reopened(kept, self._schedule.ramps_start())
        samples = kept.samples.copy()
        came_later = samples[:, [TIME]] + self._delays > time
        rows.records(samples)[came_later] = rows.records(rows.blank)[0]
        return kept._replace(samples=samples)

    def forget_before(self, time: float, window: Window) -> None:
        """No sample can come for an earlier time, but a delayed reading or a ramp may reach further."""
        ramps_start = max(self._schedule.ramps_start(), window.samples.item(-1, TIME) - self._longest_ramp)
        self._archive.drop_before(min(time - self._delays.max(), ramps_start))
        archived = [entry.time for entry in self._archive.entries[:1]]
        self._schedule.drop_before(min(window.samples.item(0, TIME), self._past.oldest_time(), *archived))

    def adapt(self, window: Window) -> Window:
        """A stored window, which may have had another horizon or other collocation points."""
        anchor = window.anchor if len(window.samples) <= self._horizon + 1 else None
        rows = self._transcription.adapted(window.guess.rows)
        return window._replace(guess=window.guess._replace(rows=rows), anchor=anchor)

    def solve(self, window: Window, ahead: float) -> Solved | Failed:
        try:
            return self._solver.solve(window, ahead)
        except SolveError as error:
            fallback = f"The model's prediction answered, because no solver could: {error}."
        plant = self._plant
        log.warning("%s: %s", plant.model.name, fallback)
        sample = window.samples[-1].copy()
        sample[self._rows.uses] = UNUSED
        values = window.prediction.mean.copy()
        values[: len(plant.lower)] = values[: len(plant.lower)].clip(plant.lower, plant.upper)
        prediction = Gaussian(values, window.prediction.root)
        return Failed(
            self.open(Newcomer(sample, prediction, values, np.zeros(plant.nx)), window.origin), fallback
        )

    def restart(self, window: Window, ahead: float) -> SolvedWindow | None:
        """Solve what a failure has left. If the model cannot bear those states, go back to their start."""
        solved = self._solver.attempt_from(window, ahead, window.prediction.mean)
        if solved is not None:
            return solved
        plant = self._plant
        node = np.r_[plant.initial_point, window.prediction.mean[len(plant.lower) :]]
        node[plant.moving : plant.nx] = window.prediction.mean[plant.moving : plant.nx]
        arrival = Gaussian(node[: plant.nx].copy(), self._with_states_in_doubt(window.prediction.root))
        return self._solver.attempt_from(window._replace(arrival=arrival), ahead, node)

    def held(self, window: Window, intervals: float) -> Gaussian:
        """A prediction for an interval that the model cannot cross: the last one, trusted less."""
        drift = np.diag(intervals * self._plant.process_variances)
        return Gaussian(
            window.prediction.mean,
            predicted_root(self._with_states_in_doubt(window.prediction.root), drift, True),
        )

    def across_leap(self, newest: Gaussian, intervals: float) -> Gaussian:
        """A prior for x and z after a gap that is too long to integrate. Only the parameters carry on."""
        plant = self._plant
        is_parameter = np.zeros(plant.nx, bool)
        is_parameter[plant.unknowns.parameters] = True
        prior = newest.restarted(
            np.where(is_parameter, np.nan, plant.initial_mean), plant.initial_sds * ~is_parameter
        )
        drifts = np.sqrt(intervals * plant.process_variances) * is_parameter
        root = predicted_root(prior.root, np.outer(drifts, drifts) * plant.process_correlation, True)
        return Gaussian(np.r_[prior.mean, plant.algebraic_guesses], root)

    def _with_states_in_doubt(self, root: Floats) -> Floats:
        """The states are widened by their initial variances. The parameters keep what has been learnt."""
        variances = self._plant.initial_covariance.diagonal().copy()
        variances[self._plant.moving :] = 0.0
        return predicted_root(root, np.diag(variances), True)


@entry
def _shifted(solved: SolvedWindow, newcomer: Newcomer, horizon: int, past: Past) -> tuple[Window, bool]:
    """Also return whether its arrival cost is final."""
    kept, is_final = with_stationary_arrival(solved, horizon)
    past.add_all_but(solved, horizon)
    count, width = kept.samples.shape
    samples = np.empty((count + 1, width))
    copy_into(kept.samples, samples)
    copy_into(newcomer.sample.reshape(1, width), samples[count:])
    guess = followed_by(
        kept.guess,
        newcomer.sample[TIME],
        newcomer.node_values,
        solved.columns.link_duals,
        newcomer.multipliers,
        solved.solution.last_sensitivities,
    )
    window = Window(
        samples=samples,
        arrival=kept.arrival,
        guess=guess,
        prediction=newcomer.prediction,
        origin=kept.origin,
        since=kept.since,
        may_be_wide=kept.may_be_wide,
        last_objective=solved.solution.objective,
        undetermined=kept.undetermined,
        # Of the RECENT samples, all but the new one are the last window's newest.
        anchor=solved.covariances.priors[1 - RECENT].copy() if count > RECENT + 1 else None,
    )
    return window, is_final
