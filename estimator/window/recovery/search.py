"""Filter the remembered past again from starts spread over the prior, and solve the likeliest path."""

from typing import NamedTuple

import numpy as np

from estimator.collocation.plant import Plant
from estimator.intake.samples import TIME, SampleRows
from estimator.intake.schedule import Schedule
from estimator.window.recovery.distance import is_far
from estimator.window.recovery.hypotheses import FilterBank, Hypothesis
from estimator.window.recovery.past import Past
from estimator.window.recovery.starts import starts_over
from estimator.window.solved import SolvedWindow
from estimator.window.solver import WindowSolver
from estimator.window.square_roots import Gaussian

BETTER = 1.0  # a difference of the negative log-likelihood
_EARLY_SAMPLES = 128
_LATE_SAMPLES = 48  # that a later search goes back over
_RECENT_SAMPLES = 16
_FITTING = 2.5  # the most that a sensor's recent surprises may have as their mean square
_SPIKE = 16.0


class Find(NamedTuple):
    solved: SolvedWindow
    hypothesis: Hypothesis  # whose path led to it


class BranchSearch:
    def __init__(
        self,
        plant: Plant,
        rows: SampleRows,
        schedule: Schedule,
        bank: FilterBank,
        solver: WindowSolver,
        past: Past,
    ) -> None:
        self._plant = plant
        self._rows = rows
        self._schedule = schedule
        self._bank = bank
        self._solver = solver
        self._past = past

    def is_early(self, solved: SolvedWindow) -> bool:
        """Whether a search would go back to the first sample and the model's own prior."""
        return self._past.since_start(solved) <= _EARLY_SAMPLES

    def run(self, solved: SolvedWindow) -> Find | None:
        """The window of the whole remembered past on a likelier branch, if there is one."""
        plant = self._plant
        samples = self._past.samples(solved)
        mean = plant.initial_mean
        if not self.is_early(solved):
            samples = samples[-_LATE_SAMPLES:]
            mean = self._past.state_at(samples[0, TIME], solved)
        prior = Gaussian(mean, plant.initial_root).restarted(*self._schedule.restarts_at(samples[0]))
        window = solved.window.started_anew(samples, prior, solved.trajectory())
        hypotheses = self._bank.filtered(window, starts_over(plant, prior, solved))
        if not hypotheses or not self._is_better(hypotheses[0], solved):
            return None

        best = hypotheses[0]
        samples[:, self._rows.improbability] = best.improbabilities
        newest = np.r_[best.state.mean, best.algebraics]
        found = self._solver.attempt_after(window, solved.ahead, best.path(), newest)
        # A bound on an algebraic, or a spike under least squares, may keep the solve off the filter's branch.
        if found is None or is_far(plant, best.state.mean, found):
            return None
        self._past.clear()
        return Find(found, best)

    def _is_better(self, hypothesis: Hypothesis, solved: SolvedWindow) -> bool:
        """A sensor's fault makes some other state likelier too, but leaves that state's innovations large."""
        surprises = np.array(hypothesis.surprises[-_RECENT_SAMPLES:])
        squares = np.minimum(np.nan_to_num(surprises) ** 2, _SPIKE).sum(axis=0)
        fits = (squares <= _FITTING * np.isfinite(surprises).sum(axis=0) + _SPIKE).all()
        return bool(fits and hypothesis.cost < -BETTER and is_far(self._plant, hypothesis.state.mean, solved))
