"""One solve of the control problem, on one grid and from one start."""

import functools
import math
from contextlib import suppress
from time import monotonic
from typing import NamedTuple

import numpy as np

from estimator.workers import Workers
from kkt import BY_IPOPT, Problem, Solution, SolveError, Strategy
from kkt.kernels import Floats
from optimal_control.formulating.formulation import Formulation
from optimal_control.formulating.risk import with_idle_risk
from optimal_control.planning.grid import Setting
from optimal_control.planning.sizes import Sizes

_MOST_ROUNDS = 8  # of the method of multipliers
_FIRMER = 100.0  # a penalty grows by this, unless the gap has shrunk by as much
_FIRMEST = 1e14
_EXACT = 1e-9  # of an equality's size, as is the next
_EQUAL = 1e-6
_RUNAWAY = 1e15  # times an input's size


class Late(Exception):
    """The time limit has passed."""


class Solved(NamedTuple):
    setting: Setting
    sizes: Sizes
    problem: Problem
    solution: Solution
    solver: str  # that found it: "asmhe" or "ipopt"
    fallback: str | None = None  # why IPOPT answered, or that the answer is not stationary


class Nlp:
    """Its methods raise SolveError or Late. `solver` holds the factor of the last solution returned."""

    def __init__(self, formulation: Formulation, workers: Workers) -> None:
        self._formulation = formulation
        stages = formulation.timing.horizon * len(formulation.goal.scenarios)
        self.solver = workers.solver(formulation.stage, math.inf, stages)
        self.iterations = 0  # of all solves, also of those that failed
        self._deadline = math.inf

    def allow(self, seconds: float) -> None:
        """For all solves from now on, together."""
        self._deadline = monotonic() + seconds

    def solve(self, setting: Setting, sizes: Sizes, rows: Floats, strategy: Strategy) -> Solved:
        """Equalities are met by the method of multipliers: one round's are the next one's slopes."""
        solved = self._round(setting, sizes, rows, strategy)
        before = 1.0
        for _ in range(_MOST_ROUNDS if solved.solution.is_stationary else 0):
            gap, _ = self._worst_equality(solved)
            if gap <= _EXACT:
                break
            if gap > before / _FIRMER and gap > _EQUAL / 10:
                sizes = sizes._replace(firmness=min(_FIRMER * sizes.firmness, _FIRMEST))
            if (again := self._next_round(solved, sizes, strategy)) is None:
                self.return_to(solved)
                break
            solved = again
            before = gap
        self.check_equalities(solved)
        if strategy != "quick" and self._runs_away(solved):
            raise SolveError("the inputs run away")
        return solved

    def check_equalities(self, solved: Solved) -> None:
        gap, place = self._worst_equality(solved)
        if not gap <= _EQUAL:
            raise SolveError(f"{place} does not hold")

    def return_to(self, solved: Solved) -> Solved:
        self.solver.nominal = solved.sizes.variables
        self.solver.solve(solved.problem, solved.solution.iterate, "linearise")
        return solved

    def _next_round(self, solved: Solved, sizes: Sizes, first: Strategy) -> Solved | None:
        strategies: list[Strategy] = ["warm_ipopt", "ipopt"] if first in BY_IPOPT else ["quick", "nearby"]
        for strategy in strategies:
            with suppress(SolveError):
                again = self._round(solved.setting, sizes, solved.solution.iterate, strategy)
                if again.solution.is_stationary:
                    return again
        return None

    def _round(self, setting: Setting, sizes: Sizes, rows: Floats, strategy: Strategy) -> Solved:
        problem = self._problem(setting, sizes, rows)
        places = self._formulation.places
        if places.risk:
            rows = with_idle_risk(places, places.risk, problem.data, rows)
        self.solver.nominal = sizes.variables
        self.solver.seconds = min(max(self._deadline - monotonic(), 1e-9), 1e9)
        try:
            solution = self.solver.solve(problem, rows, strategy)
        except SolveError as error:
            self.iterations += error.iterations
            self._check_time()
            raise
        self.iterations += solution.iterations
        self._check_time()
        return Solved(setting, sizes, problem, solution, "ipopt" if strategy in BY_IPOPT else "asmhe")

    def _runs_away(self, solved: Solved) -> bool:
        choices = self._formulation.choices
        values = np.abs(solved.solution.iterate[:, choices])
        return not (values < _RUNAWAY * solved.sizes.variables[choices]).all()

    def _check_time(self) -> None:
        if monotonic() > self._deadline:
            raise Late from None

    def _worst_equality(self, solved: Solved) -> tuple[float, str]:
        gaps = []
        for place, at in self._formulation.equalities.items():
            gap = np.abs(solved.solution.iterate[:, at.values]).max()
            gaps.append((float(gap / solved.sizes.variables[at.values[0]]), place))
        return max(gaps, default=(0.0, ""))

    def _problem(self, setting: Setting, sizes: Sizes, rows: Floats) -> Problem:
        formulation = self._formulation
        places = formulation.places
        situation = setting.situation
        data = setting.data(formulation)
        data[:, places.weight] = sizes.weight
        data[:, places.firmness] = sizes.firmness * sizes.weight * sizes.objective
        for at in places.limits:
            data[:, at.size] = sizes.variables[at.values[0]]
        if places.risk:
            data[:, places.risk.size] = sizes.variables[places.risk.margin]
        for at in formulation.equalities.values():
            data[:, at.slopes] = -rows[:, places.size - places.interior + at.values]
        entry = np.concatenate([situation.entries[0], places.first_memory(situation.inputs)])
        problem = _exact_chain(len(data), places.linking)._replace(data=data, entry_mean=entry)
        if len(situation.entries) == 1:
            return problem
        restarts = np.full(problem.link_variances.shape, np.nan)
        setting.grid.by_scenario(restarts)[:-1, -1, : situation.entries.shape[1]] = situation.entries[1:]
        return problem._replace(link_restarts=restarts)


@functools.lru_cache(maxsize=8)
def _exact_chain(stages: int, linking: int) -> Problem:
    """With no disturbances, and as yet no data or entry."""
    exact = np.zeros((linking, linking))
    return Problem(
        np.empty(0), np.ones(stages, bool), np.zeros((stages, linking)), np.empty(0), exact, exact[None]
    )
