"""Keep off a wrong branch or a mirror solution, which a warm start would never leave.

Filters from starts spread over the prior run beside the first samples, and more are spread about the estimate
wherever the model bends sharply within its uncertainty. Those that end up far from the estimate, and explain
the readings about as well, stay on as its *rivals*, and the error bars reach out to them. One that does
better takes over.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from estimator.collocation.instant import Linearisation
from estimator.collocation.plant import Plant
from estimator.intake.samples import TIME
from estimator.window.recovery.curvature import Curvature
from estimator.window.recovery.distance import branch_widths, is_far
from estimator.window.recovery.hypotheses import FilterBank, Hypothesis
from estimator.window.recovery.past import Past
from estimator.window.recovery.search import BETTER, BranchSearch, Find
from estimator.window.recovery.starts import most_variables, parts_of, starts_over
from estimator.window.solved import SolvedWindow
from estimator.window.solver import WindowSolver
from estimator.window.square_roots import Gaussian, standard_deviations
from kkt.kernels import Floats

_FIRST_SAMPLES = 10
_WIDE_SAMPLES = 48  # A filter linearises these badly, so they are solved again and not taken from a rival.
_MOST_RIVALS = 12
_OUT_OF_THE_RUNNING = 10.0  # a difference of the negative log-likelihood


class Reach(NamedTuple):
    """How far the rivals lie from the prediction of x and z."""

    farthest: Floats
    least_sds: Floats  # that allow for each by its probability


class _Expected(NamedTuple):
    time: float
    rivals: list[Hypothesis]


class Rivals:
    """`running` have taken in the newest sample, and are sorted by cost, which counts from the estimate's.

    `is_bent` marks the variables along which some have been spread for a bend, last at the time `spread_at`.
    """

    def __init__(
        self,
        plant: Plant,
        bank: FilterBank,
        curvature: Curvature,
        search: BranchSearch,
        solver: WindowSolver,
        past: Past,
    ) -> None:
        self._plant = plant
        self._bank = bank
        self._curvature = curvature
        self._search = search
        self._solver = solver
        self._past = past
        self._can_spread = most_variables(plant) > 0
        self.running: list[Hypothesis] = []
        self.is_bent = np.zeros(plant.nx, bool)
        self.spread_at = -np.inf
        self._expected = _Expected(-np.inf, [])

    def follow(self, solved: SolvedWindow) -> None:
        """Bring them to the newest sample."""
        plant = self._plant
        time = solved.time
        if solved.length == 1 and self._past.since_start(solved) == 1 and self.spread_at != time:
            self.spread_at = time
            starts = starts_over(plant, Gaussian(plant.initial_mean, plant.initial_root), solved)
            self.running = starts if len(starts) > 1 else []
        if not self.running or self.running[0].time == time:
            return

        samples = solved.window.samples
        last_seen = max(samples[:, TIME].searchsorted(self.running[0].time, "right") - 1, 0)
        unseen = samples[last_seen:]
        if len(unseen) == 2 and self._expected.time == time:
            filtered = self._bank.filtered(solved.window._replace(samples=unseen[1:]), self._expected.rivals)
        else:
            filtered = self._bank.filtered(solved.window._replace(samples=unseen), self.running)
        may_part = self._past.since_start(solved) < _FIRST_SAMPLES or self.is_bent.any()
        self.running = [
            rival.without_history()
            for rival in filtered
            if rival.cost < _OUT_OF_THE_RUNNING and (may_part or is_far(plant, rival.state.mean, solved))
        ]

    def retire(self, solved: SolvedWindow) -> None:
        """A filter cannot take in a late sample, and one that took over without it would lose it.

        New ones are spread wherever the model still bends. The first stay, since nothing would replace them.
        """
        if self._past.since_start(solved) > _FIRST_SAMPLES:
            self.running = []

    def take_over(self, solved: SolvedWindow) -> SolvedWindow | None:
        """The window on a rival's branch, if that has proved the likelier."""
        best = self.running[0] if self.running else None
        if not (best and best.prior and best.cost < -BETTER and is_far(self._plant, best.state.mean, solved)):
            return None
        if self._past.since_start(solved) <= _WIDE_SAMPLES:
            find = self._search.run(solved)
            others = []
        else:
            find = self._switch_to(best, solved)
            others = self.running[1:]
        if find is None:
            best.cost = 0.0  # It must earn another try.
            self._keep(self.running)
            return None
        self.step_down(solved, find.hypothesis, others)
        return find.solved

    def step_down(self, solved: SolvedWindow, winner: Hypothesis, others: list[Hypothesis]) -> None:
        """What was the estimate becomes a rival, and costs count from the winner's."""
        rivals = [self._as_hypothesis(solved), *others]
        for rival in rivals:
            rival.cost -= winner.cost
        self._keep([rival for rival in rivals if rival.cost < _OUT_OF_THE_RUNNING])

    def look_ahead(self, solved: SolvedWindow, model: Linearisation) -> Reach | None:
        """At the next sample, if any rival is far. `model` is at the prediction."""
        if not self._can_spread:
            return None
        bends = self._curvature.bends(solved, model)
        if bends is None:
            self.is_bent.fill(False)
        else:
            self._spread_along_bend(solved, bends)
        if not self.running:
            return None

        rivals = self._bank.predicted(solved.window, solved.ahead, self.running)
        self._expected = _Expected(model.known.item(0), rivals)
        sds = standard_deviations(solved.covariances.predicted_root, model.jacobian[: self._plant.nz])
        values = model.values[: len(sds)]
        predictions = [np.concatenate((rival.state.mean, rival.algebraics)) for rival in rivals]
        distances = np.abs(np.reshape(predictions, (-1, len(sds))) - values)
        distances *= distances > branch_widths(self._plant, values, sds, solved)
        if not distances.any():
            return None
        probabilities = expit([[-rival.cost] for rival in rivals])
        return Reach(distances.max(axis=0), (distances * np.sqrt(probabilities)).max(axis=0))

    def _switch_to(self, best: Hypothesis, solved: SolvedWindow) -> Find | None:
        """A window of the newest sample alone, with the rival's prediction as its arrival cost."""
        assert best.prior is not None
        window = solved.window.started_anew(solved.window.samples[-1:], best.prior, solved.trajectory())
        newest = np.r_[best.state.mean, best.algebraics]
        found = self._solver.attempt_after(window, solved.ahead, None, newest)
        if found is None or is_far(self._plant, best.state.mean, found):
            return None
        self._past.add_all_but(solved, len(found.window.samples))
        return Find(found, best)

    def _spread_along_bend(self, solved: SolvedWindow, bends: Floats) -> None:
        """Along one more variable at each sample, the worst first."""
        self.is_bent &= (bends > 1) & bool(self.running)
        variable = int((bends * ~self.is_bent).argmax())
        is_new_bend = bends[variable] > 1 and not self.is_bent[variable]
        is_new_sample = self.spread_at != solved.time
        if not (is_new_bend and is_new_sample and len(self.running) < _MOST_RIVALS):
            return
        estimate = self._as_hypothesis(solved)
        if estimate.state.sds[variable] > 0:
            self.is_bent[variable] = True
            self.spread_at = estimate.time
            self._keep(self.running + parts_of(self._plant, estimate, variable))

    def _as_hypothesis(self, solved: SolvedWindow) -> Hypothesis:
        """The estimate at the newest sample."""
        nx = self._plant.nx
        node = solved.node_values(-1)
        state = Gaussian(node[:nx].copy(), solved.covariances.newest_root)
        return Hypothesis(solved.time, state, node[nx : solved.columns.y], 0.0)

    def _keep(self, rivals: list[Hypothesis]) -> None:
        self.running = sorted(rivals, key=lambda rival: rival.cost)
