"""Solve a window by the first way whose solution passes its checks, and hold the factor."""

import logging
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from estimator.collocation.trajectory import Trajectory
from estimator.collocation.transcription import Transcription
from estimator.intake.samples import TIME
from estimator.sensors.losses import OUT_OF_REACH, redescends, same_loss
from estimator.window.checked_solve import Candidate, CheckedSolve
from estimator.window.doubts import doubt_about
from estimator.window.formulation import Formulation
from estimator.window.held_factor import FactorHolder
from estimator.window.mesh_control import MeshControl
from estimator.window.solved import SolvedWindow
from estimator.window.square_roots import Gaussian
from estimator.window.window import Window
from kkt import SolveError, Solver
from kkt.kernels import Flags, Floats, Records

log = logging.getLogger("estimator")

_OBJECTIVE_MARGIN = 5.0  # a new mesh, or a bound that the prediction has crossed, can add this much
_BEST_START = "from the best start"


class Solved(NamedTuple):
    solved: SolvedWindow
    fallback: str | None = None  # why the next estimate is degraded, until that is reported

    def moved_to(self, solved: SolvedWindow) -> "Solved":
        return self if solved is self.solved else Solved(solved, self.fallback)


class WindowSolver:
    def __init__(
        self,
        transcription: Transcription,
        formulation: Formulation,
        control: MeshControl,
        solver: Solver,
        losses: Records,
        horizon: int,
    ) -> None:
        self._transcription = transcription
        self._plant = transcription.plant
        self._formulation = formulation
        self._control = control
        self._solver = solver
        self._checked = CheckedSolve(transcription.plant, formulation, control, solver)
        self._losses = losses
        self._holder = FactorHolder(transcription, formulation.columns, solver, horizon)
        self._ways: dict[str, Callable[[Window, float], Candidate]] = {
            "warm": self._warm,
            "simulated": self._simulated,
            "unbounded": self._unbounded,
            "cold": self._cold,
        }

    def solve(self, window: Window, ahead: float) -> Solved:
        """Raises SolveError, in the model's names, if every way fails."""
        name = self._plant.model.name
        rivals: list[Candidate] = []
        cause = ""
        for way, solve in self._ways.items():
            try:
                found = solve(window, ahead)
                if self._is_plausible(window, found):
                    return self._accept(window, ahead, found)
                rivals.append(found)
                log.info("%s: the %s solve ended above a point that is known.", name, way)
            except SolveError as error:
                cause = self._explain(error) if error.equation is not None or not cause else cause
                log.info("%s: the %s solve failed (%s).", name, way, self._explain(error))

        for way, solve, posed in self._last_ways(window, rivals):
            try:
                solved = self._accept(posed, ahead, solve(posed, ahead))
            except SolveError:
                continue
            if way == _BEST_START:
                log.info("%s: solved %s.", name, way)
                return solved
            fallback = f"{way} answered, because the usual solver failed: {cause}."
            log.warning("%s: %s", name, fallback)
            return Solved(solved.solved, fallback)
        raise SolveError(cause)

    def attempt(self, window: Window, ahead: float, losses: Records | None = None) -> SolvedWindow | None:
        """One warm solve, perhaps under other losses, for a caller that can do without it."""
        try:
            found = self._warm(window, ahead, losses)
            return self._holder.hold(window, ahead, found)
        except SolveError:
            return None

    def in_full(self, solved: SolvedWindow) -> SolvedWindow | None:
        """The same solution, with the covariances that an anchor has saved."""
        if solved.window.anchor is None:
            return solved
        return self.attempt(solved.window._replace(guess=solved.trajectory(), anchor=None), solved.ahead)

    def attempt_from(self, window: Window, ahead: float, first_node: Floats) -> SolvedWindow | None:
        """The same, from the model's own trajectory out of this first node."""
        start = Trajectory(window.samples[:1, TIME], self._transcription.resting_row(first_node)[None])
        try:
            guess = self._control.marched(window._replace(guess=start), ahead, first=0, last=0)
        except SolveError:
            return None
        return self.attempt(window._replace(guess=guess), ahead)

    def attempt_after(
        self, window: Window, ahead: float, path: Trajectory | None, newest: Floats
    ) -> SolvedWindow | None:
        """The same, from a path up to the newest sample, and that sample's x and z."""
        row = self._transcription.resting_row(np.r_[newest, np.zeros(self._plant.ny)])
        guess = Trajectory(window.samples[-1:, TIME], row[None])
        if path is not None:
            guess = Trajectory(np.r_[path.starts, guess.starts], np.r_[path.rows, guess.rows])
        try:
            past = self._checked.solve(window._replace(guess=guess), 0.0, self._losses)
            found = self._with_future(window, ahead, past)
        except SolveError:
            return None
        # A checkpoint holds a window and its guess, so the result must come from those alone.
        return self.attempt(window._replace(guess=found.trajectory()), ahead)

    def weighted_guess(
        self, window: Window, ahead: float, sample: int, new: Flags, weights: Floats
    ) -> Trajectory:
        """Where one sample's `new` readings take the window, by least squares with these weights."""
        mesh = self._control.mesh(window, ahead)
        problem, start = self._formulation.problem(window, mesh, self._losses)
        columns = self._formulation.columns
        data = problem.data[mesh.nodes[sample]]
        sensors = np.flatnonzero(new)
        data[columns.precisions + sensors] *= np.sqrt(weights[new])
        data[columns.losses :].reshape(-1, 3)[sensors] = OUT_OF_REACH
        try:
            return Trajectory(mesh.starts, self._solver.solve(problem, start).iterate)
        except SolveError:
            return window.guess

    def _last_ways(
        self, window: Window, rivals: list[Candidate]
    ) -> Iterator[tuple[str, Callable[[Window, float], Candidate], Window]]:
        if len(rivals) > 1:  # Several starts did no better, so the known point was out of reach.
            best = min(rivals, key=lambda rival: rival.objective)
            yield (_BEST_START, self._warm, window._replace(guess=best.trajectory(), last_objective=math.inf))
        if len(window.samples) > 1 and math.isfinite(window.last_objective):
            yield "A filter's step from the newest sample alone", self._simulated, self._newest_alone(window)
        yield "IPOPT", self._ipopt, window

    def _warm(self, window: Window, ahead: float, losses: Records | None = None) -> Candidate:
        """From the last solution. Where the last interval had to be cut, the new one probably will."""
        if self._control.was_cut(window):
            newest = len(window.samples) - 1
            window = window._replace(guess=self._control.marched(window, ahead, newest, newest))
        return self._checked.solve(window, ahead, self._losses if losses is None else losses)

    def _simulated(self, window: Window, ahead: float) -> Candidate:
        """From a point that satisfies the equations: the earlier nodes, and the newest as they predict it."""
        if len(window.samples) == 1:
            row = self._transcription.resting_row(window.prediction.mean)
            window = window._replace(guess=Trajectory(window.samples[:, TIME], row[None]))
        guess = self._control.marched(window, 0.0, first=0, last=max(len(window.samples) - 2, 0))
        return self._with_future(
            window, ahead, self._checked.solve(window._replace(guess=guess), 0.0, self._losses)
        )

    def _unbounded(self, window: Window, ahead: float) -> Candidate:
        """A state that comes to rest on its bound by itself, as a substrate does, blocks every step there."""
        guess = self._control.marched(window, 0.0, first=0, last=max(len(window.samples) - 2, 0))
        free = self._checked.solve(window._replace(guess=guess), 0.0, self._losses, keeps_bounds=False)
        return self._with_future(window, ahead, free)

    def _cold(self, window: Window, ahead: float) -> Candidate:
        """A redescending loss has poor local minima far from the data, so a convex one goes first."""
        convex = np.where(redescends(self._losses), same_loss("fair", self._plant.sensors), self._losses)
        guess = self._control.marched(window, 0.0, first=0, last=0)
        return self._with_future(
            window, ahead, self._checked.solve(window._replace(guess=guess), 0.0, convex, "cold")
        )

    def _ipopt(self, window: Window, ahead: float) -> Candidate:
        return self._checked.solve(window, ahead, self._losses, "ipopt")

    def _with_future(self, window: Window, ahead: float, past: Candidate) -> Candidate:
        """The interval ahead has no cost, so it can follow once the samples have been solved without it."""
        newest = len(window.samples) - 1
        guess = self._control.marched(window._replace(guess=past.trajectory()), ahead, newest, newest)
        return self._checked.solve(window._replace(guess=guess), ahead, self._losses)

    def _newest_alone(self, window: Window) -> Window:
        """All earlier samples are in the prediction already, so this is the window with a horizon of 0."""
        plant = self._plant
        mean = window.prediction.mean[: len(plant.lower)].clip(plant.lower, plant.upper)[: plant.nx]
        return window._replace(
            samples=window.samples[-1:], arrival=Gaussian(mean, window.prediction.root), anchor=None
        )

    def _is_plausible(self, window: Window, found: Candidate) -> bool:
        """The last solution, with the newest node at its prediction, is feasible. A minimum is no worse."""
        rise = found.objective - window.last_objective - _OBJECTIVE_MARGIN
        return rise <= 0 or rise <= self._formulation.cost_of_newest(window)

    def _explain(self, error: SolveError) -> str:
        if error.equation is None:
            return str(error)
        return f"{self._transcription.equation_place(error.equation)} {error}"

    def _accept(self, window: Window, ahead: float, found: Candidate) -> Solved:
        doubt = doubt_about(found, self._transcription)
        if doubt:
            log.warning("%s: %s", self._plant.model.name, doubt)
        return Solved(self._holder.hold(window, ahead, found), doubt)
