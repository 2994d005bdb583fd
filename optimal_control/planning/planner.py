"""Solve the control problem from one start after another, on a mesh that is fine enough for the answer."""

import math
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from estimator.workers import Workers
from kkt import SolveError, Strategy
from kkt.kernels import Floats
from optimal_control.formulating.formulation import Formulation
from optimal_control.planning.accuracy import Accuracy
from optimal_control.planning.grid import Grids, Setting, Situation
from optimal_control.planning.nlp import Nlp, Solved
from optimal_control.planning.simulation import Simulation
from optimal_control.planning.sizes import Sizer, Sizes
from optimal_control.planning.starts import Starts

_CAUTIOUS = 1e-2, 1e-6  # the sharpness of later tries
_TOO_BLUNT = 1e-3  # of the objective's due weight
_MOST_RESIZINGS = 3
_MOST_HALVINGS = 20
_MOST_SHARPENINGS = 5
_SHARPER = 30.0
_NEGLIGIBLE = 1e-7  # of the objective, as is the next
_BLUNT = 0.01
# A tiny barrier meets one bound in each iteration, so after a few a heavier one is quicker.
_FROM_NEARBY: tuple[Strategy, ...] = "quick", "nearby"
_STALLED = "The solver stalled, as it does on a kink, so the plan may not be the best."
_NOT_SHARP = "The solver could not get closer to the bounds, so the objective may be {:.2g} above the best."


class WarmStart(NamedTuple):
    setting: Setting
    rows: Floats
    sizes: Sizes
    elapsed: float  # since its horizon's start
    cuts: Floats  # of the new horizon


class Planner:
    """Its methods raise SolveError or Late."""

    def __init__(
        self, formulation: Formulation, workers: Workers, hidden_errors: Floats | float = 0.0
    ) -> None:
        self.formulation = formulation
        self.nlp = Nlp(formulation, workers)
        self.simulation = Simulation(formulation)
        self._starts = Starts(formulation)
        self._grids = Grids(formulation)
        self._sizer = Sizer(formulation)
        self._hidden_errors = hidden_errors
        self._wants_ipopt = formulation.goal.options.solver == "ipopt"
        self._from_nearby: tuple[Strategy, ...] = (
            ("warm_ipopt", "ipopt") if self._wants_ipopt else _FROM_NEARBY
        )

    def plan(self, situation: Situation, warm: WarmStart | None, seconds: float) -> tuple[Solved, Accuracy]:
        self.nlp.allow(seconds)
        solved = self._solve(situation, warm)
        accuracy = Accuracy(self.formulation, solved, self._hidden_errors)
        for _ in range(_MOST_HALVINGS if self.formulation.goal.options.refine else 0):
            if accuracy.is_enough or (cuts := accuracy.finer_cuts()) is None:
                break
            coarse = WarmStart(solved.setting, solved.solution.iterate, solved.sizes, 0.0, cuts)
            try:
                solved = self._solve(situation, coarse)
            except SolveError:
                return self.nlp.return_to(solved), accuracy
            accuracy = Accuracy(self.formulation, solved, self._hidden_errors)
        return solved, accuracy

    def reweighted(self, solved: Solved, sizes: Sizes) -> Solved:
        """The same solution under other sizes, or as it was if the solver cannot get there."""
        layout = self.formulation.stage.layout
        rows = solved.solution.iterate.copy()
        rows[:, layout.duals : layout.slacks] *= sizes.weight / solved.sizes.weight
        for strategy in self._from_nearby:
            with suppress(SolveError):
                again = self.nlp.solve(solved.setting, sizes, rows, strategy)
                if again.solution.is_stationary:
                    return again._replace(solver=solved.solver, fallback=solved.fallback)
        return self.nlp.return_to(solved)

    def sharpened(self, solved: Solved) -> Solved:
        """Until the barrier's share of the objective is negligible, as far as the solver gets."""
        steps_left = 0 if solved.fallback else _MOST_SHARPENINGS
        while steps_left:
            gap = self._gap(solved)
            objective = self._objective(solved)
            if gap <= _NEGLIGIBLE * abs(objective):
                break
            # IPOPT lowers its own barrier by steps, and each call is dear.
            wanted = math.log(gap / max(_NEGLIGIBLE * abs(objective), 1e-100 * gap), _SHARPER)
            steps = min(math.ceil(wanted), steps_left) if self._wants_ipopt else 1
            again = self.reweighted(
                solved, solved.sizes._replace(sharpness=_SHARPER**steps * solved.sizes.sharpness)
            )
            if again is solved or self._objective(again) > objective + gap:
                # An objective that is all gap may well have an optimum of 0, which no share describes.
                may_be_zero = abs(objective) <= gap and steps_left < _MOST_SHARPENINGS
                is_blunt = gap > _BLUNT * abs(objective) and not may_be_zero
                return self.nlp.return_to(
                    solved._replace(fallback=_NOT_SHARP.format(gap) if is_blunt else None)
                )
            solved = again
            steps_left -= steps
        return solved

    def _gap(self, solved: Solved) -> float:
        """The most that the barrier adds to the objective."""
        layout = self.formulation.stage.layout
        rows = solved.solution.iterate
        products = np.vdot(rows[:, layout.bound_duals : layout.slacks], rows[:, layout.slacks :])
        return float(products / solved.sizes.weight)

    def setting(self, situation: Situation, cuts: Floats) -> Setting:
        return Setting(situation, cuts, self._grids.grid(situation, cuts))

    def first_sizes(self, situation: Situation) -> Sizes:
        setting = self.setting(situation, np.empty(0))
        return self._sizer.of(next(self._starts.cold(setting, None)), setting.data(self.formulation))

    def explained(self, error: SolveError) -> str:
        equation = error.equation
        return str(error) if equation is None else f"{self.formulation.equation_place(equation)} {error}"

    def _solve(self, situation: Situation, warm: WarmStart | None) -> Solved:
        """Until a try ends at a stationary point."""
        setting = self.setting(situation, warm.cuts if warm else np.empty(0))
        failures: list[SolveError] = []
        stalled: list[Solved] = []
        for rows, sizes, strategy in self._tries(setting, warm):
            try:
                solved = self.nlp.solve(setting, sizes, rows, strategy)
                if solved.solution.is_stationary and strategy != "quick":
                    solved = self._resized(solved)
            except SolveError as error:
                if strategy not in _FROM_NEARBY:  # Those only say that they gave up early.
                    failures.append(error)
                continue
            if not solved.solution.is_stationary:
                stalled.append(solved)
            elif strategy == "ipopt" and not self._wants_ipopt:
                cause = self.explained(failures[0]) if failures else "it stalled"
                return solved._replace(fallback=f"IPOPT answered, since the solver failed: {cause}.")
            else:
                return solved
        if not stalled:
            raise failures[0]
        return self.nlp.return_to(min(stalled, key=self._objective)._replace(fallback=_STALLED))

    def _tries(self, setting: Setting, warm: WarmStart | None) -> Iterator[tuple[Floats, Sizes, Strategy]]:
        rows = None
        if warm:
            rows = self._starts.carried_over(warm.setting.grid, warm.rows, setting.grid, warm.elapsed)
            for strategy in self._from_nearby:
                yield rows, warm.sizes, strategy
        data = setting.data(self.formulation)
        colds = []
        for start in self._starts.cold(setting, rows):
            colds.append((start, self._sizer.of(start, data)))
            yield *colds[-1], "ipopt" if self._wants_ipopt else "cold"
        if self._wants_ipopt:
            return
        start, sizes = colds[0]
        for sharpness in _CAUTIOUS:
            yield start, sizes._replace(sharpness=sharpness), "cold"
        yield start, sizes, "ipopt"

    def _resized(self, solved: Solved) -> Solved:
        """A start may say little of the sizes."""
        for _ in range(_MOST_RESIZINGS):
            sizes = self._sizer.of(solved.solution.iterate, solved.problem.data)
            if not sizes.differ_from(solved.sizes):
                break
            if (again := self.reweighted(solved, sizes)) is solved:
                self.nlp.check_equalities(solved._replace(sizes=sizes))
                if solved.sizes.weight < _TOO_BLUNT * sizes.weight:
                    raise SolveError("the barrier could not be lowered")
                break
            solved = again
        return solved

    def _objective(self, solved: Solved) -> float:
        return self.formulation.objective(solved.solution.iterate, solved.problem.data)
