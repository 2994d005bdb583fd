"""The moving window: keep it solved as samples join and leave, and survive one that cannot be."""

import numpy as np

from estimator.background.escape import escape_bounds
from estimator.background.ladder import Ladder, log
from estimator.background.lockout import LockoutGuard
from estimator.background.solved import Guess, SolvedWindow
from estimator.background.window import RECENT, Gaussian, Window
from estimator.intake.samples import TIME, UNUSED, SampleRows
from estimator.modelling.transcription import Transcription
from kkt import SolveError
from kkt.compiled import Floats, kernel


class Smoother:
    """`solved` is the solution of `window`, if there is one. These exist from the first sample on:"""

    window: Window
    guess: Guess
    prior: Gaussian  # of the newest sample's x, z and y before its readings, with the covariance of x

    def __init__(
        self,
        transcription: Transcription,
        rows: SampleRows,
        ladder: Ladder,
        guard: LockoutGuard,
        horizon: int,
    ) -> None:
        self._transcription, self._plant, self._rows, self._horizon = (
            transcription,
            transcription.plant,
            rows,
            horizon,
        )
        self.ladder, self.guard = ladder, guard
        self.solved: SolvedWindow | None = None

    def begin(self, sample: Floats, prior: Gaussian, values: Floats, force: Floats) -> None:
        """Start a new window, with the on-line answer `values` as its starting point."""
        row, links = self._transcription.fresh_stage(values), self._transcription.columns.links
        row[links : links + len(force)] = force
        self.guard.forget()
        self.window = Window(sample[None], Gaussian(prior.mean[: len(force)].copy(), prior.covariance))
        self.guess, self.prior, self.solved = Guess(sample[:1], row[None]), prior, None

    def advance(self, sample: Floats, prior: Gaussian, values: Floats, force: Floats) -> None:
        """Add a sample to the solved window, and let the oldest leave."""
        assert self.solved is not None
        kept, links = self.solved.latest(self._horizon), self._transcription.columns.links
        if len(self.window.samples) > len(kept.samples):
            self.guard.remember(self.window.samples[0])
        anchor = self.solved.spread.priors[1 - RECENT].copy() if len(kept.samples) > RECENT + 1 else None
        self.window = Window(np.concatenate((kept.samples, sample[None])), kept.arrival, anchor)
        slopes = self.solved.solution.last_sensitivities
        times, rows = _followed_by(*self.guess, slopes, sample[TIME], values, links, force)
        self.guess, self.prior, self.solved = Guess(times, rows), prior, None

    def solve(self, ahead: float) -> bool:
        """False if no solver could, and the window has started anew."""
        try:
            self._adopt(self.ladder.solve(self.window, self.guess, ahead))
        except SolveError as error:
            self._give_up(ahead)
            self.ladder.fallback = f"The model's prediction answered, because no solver could: {error}."
            log.warning("%s: %s", self._plant.model.name, self.ladder.fallback)
            return False
        return True

    def review(self) -> None:
        """Look for a better answer than any warm start would find."""
        assert self.solved is not None
        better = self.guard.review(escape_bounds(self.solved, self._plant, self.ladder))
        if better is not self.solved:
            self._adopt(better)

    def _adopt(self, solved: SolvedWindow) -> None:
        self.solved, self.window, self.guess = solved, solved.latest(self._horizon + 1), solved.guess()

    def _give_up(self, ahead: float) -> None:
        """The last rung: start a new window from the model's prediction."""
        plant, ladder, sample = self._plant, self.ladder, self.window.samples[-1].copy()
        sample[self._rows.uses] = UNUSED
        values, limited = self.prior.mean.copy(), slice(len(plant.lower))
        values[limited] = values[limited].clip(plant.lower, plant.upper)
        self.begin(sample, Gaussian(values, self.prior.covariance), values, np.zeros(plant.nx))
        solved = ladder.attempt(self.window, self.guess, ahead, ladder.shapes)
        if solved is None:  # If the state itself is what the model cannot bear, go back to the model's start.
            start = self._transcription.fresh_stage(np.r_[plant.initial_point, values[limited.stop :]])
            window = Window(sample[None], Gaussian(plant.initial_mean, plant.initial_covariance))
            solved = ladder.attempt(window, Guess(sample[:1], start[None]), ahead, ladder.shapes)
        if solved is not None:
            self._adopt(solved)


@kernel
def _followed_by(
    times: Floats, rows: Floats, slopes: Floats, time: float, values: Floats, links: int, force: Floats
) -> tuple[Floats, Floats]:
    """Add a stage that starts at `values`: the last stage, moved there along its own sensitivities."""
    count = len(times)
    while count and times[count - 1] >= time:
        count -= 1
    new_times, new_rows = np.full(count + 1, time), np.zeros((count + 1, rows.shape[1]))
    for k in range(count):
        new_times[k] = times[k]
        for i in range(rows.shape[1]):
            new_rows[k, i] = rows[k, i]
    for i in range(len(slopes)):
        moved = rows[-1, i]
        for j in range(len(force)):
            moved += slopes[i, j] * (values[j] - rows[-1, j])
        new_rows[count, i] = values[i] if i < len(values) else moved
    for j in range(len(force)):
        new_rows[count, links + j] = force[j]
    return new_times, new_rows
