"""Advanced-step NMPC (Zavala and Biegler, Automatica 45, 2009).

`prepare` solves the next problem from the state that the last plan predicts. When the real state comes,
`decide` corrects that solution by one sensitivity step, in which bounds may become active or inactive. Its
error is of second order in the surprise.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from kkt import ParametricStep, SolveError
from kkt.kernels import Floats
from optimal_control.feedback.decision import Basis, Decision
from optimal_control.planning.conflicts import Conflicts
from optimal_control.planning.grid import Situation
from optimal_control.planning.nlp import Late, Solved
from optimal_control.planning.planner import Planner, WarmStart

# A variable that enters nonlinearly is too far for a step beyond this share of its size and this many sds.
_REACH = 0.5
_REACH_IN_SDS = 10.0


class Prepared(NamedTuple):
    situation: Situation
    basis: Basis
    follower: ParametricStep | None  # None where the multipliers mean nothing


class Unprepared(NamedTuple):
    situation: Situation
    is_late: bool  # or else the solve failed


class Outcome(NamedTuple):
    decision: Decision | None
    step: str = ""
    failure: str = ""


class Cycle:
    def __init__(self, planner: Planner, seconds: float, disturbances: Floats) -> None:
        """`disturbances` are the sds of x after one interval."""
        self._planner = planner
        self._formulation = formulation = planner.formulation
        self._conflicts = Conflicts(planner)
        self._seconds = seconds
        self._lateness = f"The solve took longer than control.time_limit, {seconds:g} s."
        plant = formulation.steered.plant
        self._stated_sizes = plant.nominal[: plant.nx]
        self._noise = np.where(plant.is_nonlinear, _REACH_IN_SDS * disturbances, np.inf)

    def prepare(self, predicted: Situation, last: Decision) -> Prepared | Unprepared:
        try:
            return self._solve(predicted, last)
        except SolveError:
            return Unprepared(predicted, is_late=False)
        except Late:
            return Unprepared(predicted, is_late=True)

    def decide(
        self, actual: Situation, prepared: Prepared | Unprepared | None, last: Decision | None
    ) -> Outcome:
        """A solve that was late is not tried again at once, since that would be later still."""
        if isinstance(prepared, Unprepared) and prepared.is_late:
            return Outcome(None, failure=self._lateness)
        if isinstance(prepared, Prepared) and (decision := self._step(prepared, actual)):
            return Outcome(decision, "sensitivity")
        try:
            solved = self._solve(actual, last)
        except SolveError as error:
            cause = str(self._conflicts.explained(actual, error, self._seconds))
            return Outcome(None, failure=cause[0].upper() + cause[1:])
        except Late:
            return Outcome(None, failure=self._lateness)
        # A step of no surprise takes away what the barrier has added.
        return Outcome(self._step(solved, actual) or Decision(solved.basis), "solve")

    def _step(self, prepared: Prepared, actual: Situation) -> Decision | None:
        """None if the prepared problem is too far from the actual one."""
        expected, basis, follower = prepared
        if follower is None or actual.past != expected.past:
            return None
        if abs(actual.time - expected.time) > self._formulation.timing.margin:
            return None
        # The surprise in x enters each scenario's first stage, and that in the inputs the memory.
        places = self._formulation.places
        surprises = actual.entries - expected.entries
        scenarios, nx = surprises.shape
        shifts = np.zeros((len(basis.rows), places.linking))
        shifts[:: len(shifts) // scenarios, :nx] = surprises
        shifts[0, nx : nx + len(places.owners)] = (actual.inputs - expected.inputs)[places.owners]
        reach = _REACH * np.maximum(basis.sizes.variables[:nx], self._stated_sizes) + self._noise
        if (np.abs(surprises[0]) > reach).any():
            return None
        try:
            return Decision(basis, (follower, follower.after(shifts)))
        except SolveError:
            return None

    def _solve(self, situation: Situation, last: Decision | None) -> Prepared:
        planner = self._planner
        warm = self._warm_start(last, situation.time) if last else None
        solved, accuracy = planner.plan(situation, warm, self._seconds)
        follower = self._follower(solved)
        if warm and follower is None and not solved.fallback:  # A warm start can rest on a saddle.
            return self._solve(situation, None)
        rows = solved.solution.iterate
        basis = Basis(solved.setting, solved.sizes, rows, accuracy.needed_cuts(), accuracy.doubt())
        return Prepared(situation, basis, follower)

    def _follower(self, solved: Solved) -> ParametricStep | None:
        with suppress(SolveError):
            if solved.solution.is_stationary:
                return self._planner.nlp.solver.linearised(solved.problem, solved.solution)
        return None

    def _warm_start(self, last: Decision, time: float) -> WarmStart | None:
        """A cut may belong to a moment, or to a place in the horizon, so it is kept at both."""
        timing = self._formulation.timing
        setting = last.basis.setting
        intervals = round((time - setting.situation.time) / timing.interval)
        if intervals > timing.horizon:
            return None
        cuts = last.basis.next_cuts
        if len(cuts):
            cuts = np.union1d(cuts, cuts[cuts > intervals] - intervals)
        return WarmStart(setting, last.rows, last.basis.sizes, intervals * timing.interval, cuts)
