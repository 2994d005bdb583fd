"""Find where a parameter with a `jump_sd` has jumped, and let it start afresh there.

A drift that is slow enough to average the noise follows a jump only slowly, and meanwhile blames other
variables. So each such parameter is tested at each of the window's samples (Willsky and Jones' likelihood
ratio). The multiplier of its link there is the slope of the log-likelihood in the size of a jump, and the
curvature comes from the innovations that a jump would leave in a Kalman filter.
"""

import math

import numpy as np

from estimator.collocation.plant import Plant
from estimator.intake.samples import TIME, SampleRows
from estimator.window.solved import SolvedWindow
from estimator.window.solver import WindowSolver, log
from estimator.window.window import RECENT, Window
from kkt.kernels import Flags, Floats, Records

_LEAST_ODDS = math.log(1e5)  # for a jump, against none
# One sample alone is held to more, since an outlier or slightly understated noise can give those odds.
_LEAST_ODDS_AT_ONCE = math.log(1e15)
_RIVAL_ODDS = math.log(100)  # Another time or parameter that is not so much less likely cannot be ruled out.
_SUDDEN = 4.0  # predicted sds


class ParameterJumps:
    """Its tables have a row for each sample, and a column for each parameter that may jump."""

    def __init__(self, plant: Plant, rows: SampleRows, solver: WindowSolver) -> None:
        sds = {name: each.jump_sd for name, each in plant.model.estimated_parameters.items() if each.jump_sd}
        self._model_name = plant.model.name
        self._rows = rows
        self._solver = solver
        self._names = np.array(list(sds))
        self.is_needed = bool(sds)
        self._sds = np.array(list(sds.values()))
        self._places = np.array([plant.unknowns.places[name] for name in sds], int)

    def may_explain(self, screened: Records) -> bool:
        """Whether a sample's readings are so sudden that its answer should wait for the test."""
        return bool(np.abs(screened["surprise"]).max() > _SUDDEN)

    def follow(self, solved: SolvedWindow) -> SolvedWindow:
        """The solution with a jump, if the readings call for one, and else the same."""
        if not self.is_needed or not solved.solution.is_stationary:
            return solved
        odds = self._log_odds(solved)
        likeliest = int(odds.max(axis=1).argmax())
        is_fresh = likeliest >= len(odds) - 2  # A jump at one sample moves the states by the next.
        if odds.max() < (_LEAST_ODDS_AT_ONCE if is_fresh else _LEAST_ODDS):
            return solved
        jumps = odds > odds.max() - _RIVAL_ODDS
        found = self._solver.attempt(self._with_jumps(solved, jumps), solved.ahead)
        if found is None:
            return solved
        names = " or ".join(self._names[jumps.any(axis=0)])
        time = solved.window.samples.item(likeliest, TIME)
        log.warning("%s: %s jumped at about t = %g.", self._model_name, names, time)
        return found

    def _log_odds(self, solved: SolvedWindow) -> Floats:
        """Of a jump of Gaussian size just before each sample. None can come where a restart does."""
        window = solved.window
        first = 1 if window.anchor is None else len(window.samples) - RECENT
        slopes = solved.solution.iterate[solved.mesh.nodes][:, solved.columns.link_duals + self._places]
        gains = self._sds**2 * self._information(solved, first)
        odds = ((slopes * self._sds) ** 2 / (1 + gains) - np.log1p(gains)) / 2
        odds[:first] = -np.inf
        odds[~np.isnan(window.samples[:, self._rows.restarts][:, self._places])] = -np.inf
        return np.asarray(odds)

    def _information(self, solved: SolvedWindow, first: int) -> Floats:
        """What the readings say of each jump's size, from the `first` sample on."""
        columns = solved.columns
        problem = solved.problem
        nx = columns.nx
        nodes = solved.mesh.nodes.tolist()
        count = len(self._places)
        information = np.zeros(len(nodes) * count)
        errors = np.zeros((nx, len(information)))  # of the filter, after each jump of size 1
        for sample in range(first, len(nodes)):
            for stage in range(nodes[sample - 1], nodes[sample]):
                errors = solved.solution.sensitivities[stage, :nx] @ errors
                if len(problem.link_restarts):
                    errors[~np.isnan(problem.link_restarts[stage])] = 0.0
            errors[self._places, sample * count + np.arange(count)] = 1.0

            precisions = problem.data[nodes[sample], columns.precisions : columns.losses]
            precisions = precisions * np.sqrt(solved.covariances.weights[sample])
            jacobian = (precisions[:, None] * solved.reading_jacobian(sample))[precisions > 0]
            root = solved.covariances.priors[sample]
            seen = root @ jacobian.T
            innovations = jacobian @ errors
            weighted = np.linalg.solve(np.eye(len(jacobian)) + seen.T @ seen, innovations)
            information += (innovations * weighted).sum(axis=0)
            errors -= root.T @ seen @ weighted
        return information.reshape(-1, count)

    def _with_jumps(self, solved: SolvedWindow, jumps: Flags) -> Window:
        rows = self._rows
        samples = solved.window.samples.copy()
        for sample, column in np.argwhere(jumps).tolist():
            at = self._places[column]
            sd_before = np.linalg.norm(solved.covariances.priors[sample][:, at])
            samples[sample, rows.restarts][at] = solved.node_values(sample - 1)[at]
            samples[sample, rows.restart_sds][at] = math.hypot(self._sds[column], sd_before)
            samples[sample, rows.is_unusual] = True
        return solved.window._replace(
            samples=samples, guess=solved.trajectory(), last_objective=math.inf, anchor=None
        )
