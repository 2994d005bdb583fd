"""Solve a window: warm if possible, else cold, else with IPOPT."""

import logging

import numpy as np

from estimator import losses
from estimator.background.covariance import marginalise
from estimator.background.solved import Guess, SolvedWindow
from estimator.background.watch import BoundWatcher
from estimator.background.window import Mesher, Window
from estimator.modelling.transcription import START, Transcription
from kkt import Problem, Solution, SolveError, Solver
from kkt.compiled import Flags, Floats, Indices

log = logging.getLogger("estimator")


class Ladder:
    def __init__(
        self, transcription: Transcription, mesher: Mesher, solver: Solver, shapes: Floats, horizon: int
    ) -> None:
        self._transcription, self._mesher, self._solver, self.shapes = transcription, mesher, solver, shapes
        self._plant = transcription.plant
        self._horizon = horizon
        self._watcher = BoundWatcher(transcription, solver)
        self.redescends = (shapes[1] > 0) & (shapes[2] < losses.OUT_OF_REACH[0])
        self._convex_shapes = np.where(self.redescends, np.array([losses.shape("fair")]).T, shapes)
        self.fallback: str | None = None  # which fallback has answered and why, until that is reported

    def solve(self, window: Window, guess: Guess, ahead: float) -> SolvedWindow:
        """Raises SolveError, in the model's names, if every rung fails."""
        problem, nodes = self._mesher.problem(window, ahead, self.shapes)
        start = guess.resampled(problem.data[:, START])
        try:
            solution = self._solver.solve(problem, start, "warm", window.settled_stages(nodes))
            return self._solved(window, guess, ahead, problem, nodes, solution)
        except SolveError as error:
            cause = self._explain(error)
        return self._solved(
            window, guess, ahead, problem, nodes, self._fall_back(window, ahead, problem, start, cause)
        )

    def attempt(self, window: Window, guess: Guess, ahead: float, shapes: Floats) -> SolvedWindow | None:
        """One warm solve under other losses, for a caller that can do without it."""
        problem, nodes = self._mesher.problem(window, ahead, shapes)
        try:
            solution = self._solver.solve(problem, guess.resampled(problem.data[:, START]))
            return self._solved(window, guess, ahead, problem, nodes, solution)
        except SolveError:
            return None

    def pilot(
        self, window: Window, guess: Guess, ahead: float, sample: int, new: Flags, weights: Floats
    ) -> Guess:
        """Move the guess to where one sample's `new` readings take it by least squares with these weights."""
        problem, nodes = self._mesher.problem(window, ahead, self.shapes)
        columns, data = self._transcription.columns, problem.data[nodes[sample]]
        data[columns.precisions : columns.shapes][new] *= np.sqrt(weights[new])
        data[columns.shapes :][: self.shapes.size].reshape(3, -1).T[new] = losses.OUT_OF_REACH
        try:
            solution = self._solver.solve(problem, guess.resampled(problem.data[:, START]))
        except SolveError:
            return guess
        return Guess(problem.data[:, START], solution.iterate)

    def _fall_back(
        self, window: Window, ahead: float, problem: Problem, start: Floats, cause: str
    ) -> Solution:
        name = self._plant.model.name
        log.info("%s: the warm solve failed (%s); solving cold.", name, cause)
        try:
            # A redescending loss has poor local minima far from the data, so a convex one goes first.
            convex, _ = self._mesher.problem(window, ahead, self._convex_shapes)
            solution = self._solver.solve(convex, self.simulate(problem, start), "cold")
            return self._solver.solve(problem, solution.iterate) if self.redescends.any() else solution
        except SolveError as error:
            cause = cause if error.equation is None else self._explain(error)
        try:
            solution = self._solver.solve(problem, start, "ipopt")
        except SolveError:
            raise SolveError(cause) from None
        self.fallback = f"IPOPT answered, because the usual solver failed: {cause}."
        log.warning("%s: %s", name, self.fallback)
        return solution

    def simulate(self, problem: Problem, start: Floats) -> Floats:
        """Start afresh from the model's own trajectory, one stage at a time, as far as that can be solved."""
        plant, transcription = self._plant, self._transcription
        data = problem.data.copy()
        data[:, transcription.columns.precisions : transcription.columns.shapes] = 0.0
        rows, known = np.empty_like(start), np.zeros((plant.nx, plant.nx))
        values = start[0, : plant.nx + plant.nz + plant.ny].copy()
        for k in range(len(rows)):
            values[: len(plant.lower)] = values[: len(plant.lower)].clip(plant.lower, plant.upper)
            rows[k] = transcription.fresh_stage(values)
            alone = Problem(data[k : k + 1], np.zeros(1, bool), known[:1], values[: plant.nx].copy(), known)
            try:
                rows[k] = self._solver.solve(alone, rows[k : k + 1]).iterate[0]
            except SolveError:
                rows[k:] = rows[k]
                break
            values[: len(plant.lower)] = rows[k, transcription.end_values]
        return rows

    def _explain(self, error: SolveError) -> str:
        if error.equation is None:
            return str(error)
        return f"{self._transcription.equation_place(error.equation)} {error}"

    def _solved(
        self, window: Window, guess: Guess, ahead: float, problem: Problem, nodes: Indices, solution: Solution
    ) -> SolvedWindow:
        columns = self._transcription.columns
        skip, anchor = (
            window.settled_stages(nodes),
            problem.entry_covariance if window.anchor is None else window.anchor,
        )
        spread = marginalise(
            columns,
            problem,
            solution.iterate,
            solution.sensitivities,
            len(nodes),
            (skip.start, skip.stop),
            anchor,
        )
        first = max(len(nodes) - self._horizon, 0)
        covariance = self._solver.hold(nodes.item(first), spread.priors[first])
        watched = self._watcher.watch(nodes[first:], solution, spread.variances[first:])
        return SolvedWindow(
            window, guess, ahead, problem, nodes, solution, spread, covariance, watched, columns
        )
