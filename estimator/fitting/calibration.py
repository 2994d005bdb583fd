"""Solve a chain of experiments in rounds: tighten the dynamics, then refine the mesh.

Two things are infinite in a fit, and the solver has neither. What has no prior gets a wide one, centred on the
last round's answer, so that it exerts no force in the end and a parameter that the data leave open stays put.
Exact dynamics get a vanishing disturbance, which also keeps unstable modes from swamping the factor.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from estimator.errors import FitError
from estimator.fitting.chain import Beliefs, Chain
from kkt import Problem, Solution, SolveError, Solver
from kkt.compiled import Floats

WIDE = 100.0  # a missing prior's sd, over its variable's scale
_APPROACH = ((0.1, 1.0), (1e-3, WIDE))  # the first rounds' (looseness of the dynamics, width)
_STILL, _RELATIVE = 3e-4, 1e-7  # a change that does not count, in sds and relative to the value
_MOST_LEVELS, _MOST_NUMBERS = 7, 1e8


class Round(NamedTuple):
    problem: Problem
    solution: Solution


class Calibration:
    def __init__(self, chain: Chain, solver: Solver, shapes: Floats, progress: Callable[[str], object]) -> None:
        self.chain, self._solver, self._shapes, self._progress = chain, solver, shapes, progress
        plant = chain.plant
        self.readings = np.vstack([experiment.readings for experiment in chain.experiments])
        self.sensor_sds, self.noise_rates = plant.sensor_sds.copy(), np.zeros(plant.moving)
        self.scales_sds = False  # whether the sensors' common sd is to be found from the residuals
        self.means, self.prior_sds = plant.initial_mean.copy(), chain.prior_sds.copy()
        self.warnings: list[str] = []
        self.iterations, self._level = 0, 0
        self.last: Round

    def start(self) -> None:
        self.mesh = self.chain.mesh(self._level)
        self._rows = self.chain.resting_rows(self.mesh, np.tile(self.means, (len(self.chain.experiments), 1)))
        if self.scales_sds:
            self.sensor_sds[:] = 0.1 * self._spread()
        try:
            for looseness, width in _APPROACH:
                self.solve(looseness, width)
            self.solve()
        except FitError:
            if self._level >= 4 or self.chain.plant.model.discrete:
                raise
            self._level += 2  # elements that are far too long can have no solution
            self.start()

    def refine(self) -> None:
        """Until the parameters and the fitted readings stop moving."""
        for _ in range(0 if self.chain.plant.model.discrete else _MOST_LEVELS):
            values, fitted, sds = self.parameter_values(), self.fitted(), self.covariance().diagonal() ** 0.5
            finer = self.chain.mesh(self._level + 1)
            coarse = self.mesh, self._rows, self.last
            self._level, self.mesh, self._rows = self._level + 1, finer, self.chain.refine(self._rows, finer)
            try:
                self.solve()
            except FitError as error:
                self._level, (self.mesh, self._rows, self.last) = self._level - 1, coarse
                self.warnings.append(f"The mesh could not be refined further: {error}")
                return
            moves = np.abs(self.parameter_values() - values) / np.maximum(_STILL * sds, _RELATIVE * np.abs(values) + 1e-300)
            misfit = np.abs((self.fitted() - fitted) / self.sensor_sds).max() / (10 * _STILL)
            # A kink in the model makes the error fall slowly, so later levels are asked for less.
            if (move := max(misfit, moves.max(initial=0))) <= 4 ** max(self._level - 1, 0) ** 1.5:
                return
            if self._rows.size * self.chain.plant.nx > _MOST_NUMBERS:
                break
        else:
            if self.chain.plant.model.discrete:
                return
        self.warnings.append(f"On the finest mesh the answer still moved by {move * _STILL:.2g} sd.")

    def solve(self, looseness: float | None = None, width: float = WIDE) -> None:
        """One round, from the last."""
        self._progress(f"{len(self._rows)} elements, {self.iterations} iterations so far")
        problem = self.problem(looseness or self._tightest(), width)
        try:
            solution = self._solver.solve(problem, self._rows)
        except SolveError as warm:
            try:
                solution = self._solver.solve(problem, self._rows, "cold")
            except SolveError:
                place = "" if warm.equation is None else self.chain.equation_place(warm.equation) + " "
                raise FitError(
                    f"{self.chain.plant.model.source}: the fit failed: {place}{warm}. Give closer starting values, "
                    "and bounds that keep the equations defined; `asmhe check` may say more."
                ) from None
        self.last, self._rows = Round(problem, solution), solution.iterate
        self.iterations += solution.iterations
        if self.scales_sds and looseness != _APPROACH[0][0]:
            self.sensor_sds[:] = max(np.nanmean((self.readings - self.fitted()) ** 2) ** 0.5, 1e-4 * self._spread())

    def problem(self, looseness: float, width: float) -> Problem:
        chain, is_free = self.chain, np.isnan(self.prior_sds)
        centres, scales = np.where(is_free, self.starts(), self.means), self.scales()
        variances = np.where(is_free, width * scales, self.prior_sds) ** 2
        drift = (looseness * scales[: chain.plant.moving]) ** 2
        problem = chain.problem(self.mesh, Beliefs(centres, variances, drift, self.sensor_sds, self._shapes))
        problem.slack_variances[:, : len(drift)] += np.outer(chain.noise_times(self.mesh), self.noise_rates)
        return problem

    def starts(self) -> Floats:
        """Each experiment's first x."""
        return self._rows[self.mesh.firsts, : self.chain.plant.nx]

    def scales(self) -> Floats:
        plant = self.chain.plant
        return np.maximum(np.abs(self._rows[:, : plant.nx]).max(axis=0), plant.nominal[: plant.nx])

    def fitted(self) -> Floats:
        """The model's value of every reading, in the order of `readings`."""
        y = self.chain.transcription.columns.y
        return self._rows[(self.mesh.samples >= 0) & (self.mesh.pieces == 0), y : y + self.chain.plant.ny]

    def parameter_places(self) -> tuple[Floats, Floats]:
        """The experiment and the place in x of each shared parameter, and then of each experiment's own."""
        chain = self.chain
        every = np.arange(chain.plant.nx)[chain.parameters]
        shared, own = every[chain.shared[every]], every[~chain.shared[every]]
        experiments = np.arange(len(chain.experiments)).repeat(len(own))
        return np.r_[0 * shared, experiments], np.r_[shared, np.tile(own, len(chain.experiments))]

    def parameter_values(self) -> Floats:
        return self.starts()[self.parameter_places()]

    def covariance(self) -> Floats:
        """Of the parameters, from the Gauss-Newton factor at the last solution."""
        (experiments, places), count = self.parameter_places(), self.chain.shared.sum()
        try:
            exit = self._solver.hold(0, self.last.problem.entry_covariance, exact=False)
        except SolveError as error:
            raise FitError(f"{self.chain.plant.model.source}: the fit has no covariance: {error}.") from None
        covariance, shared = np.empty((len(places), len(places))), places[:count]
        covariance[:count, :count] = exit[np.ix_(shared, shared)]
        if len(places) > count:
            rows = self._solver.covariances(self.mesh.firsts[experiments[count:]], np.eye(len(exit))[places[count:]])
            covariance[count:] = np.hstack([rows[:, shared], rows[:, len(exit) :]])
            covariance[:count, count:] = covariance[count:, :count].T
        return (covariance + covariance.T) / 2

    def _spread(self) -> float:
        readings = self.readings[:, np.isfinite(self.readings).any(axis=0)]
        return float(np.nanstd(readings, axis=0).mean() or np.nanmax(np.abs(readings)) or 1.0)

    def _tightest(self) -> float:
        """A disturbance far below what all the readings together could see."""
        sizes = np.abs(np.nan_to_num(self.readings)).max(axis=0) + self.sensor_sds
        return float(np.clip(1e-3 * (self.sensor_sds / sizes).min() / len(self.readings) ** 0.5, 1e-9, 1e-6))
