"""How far a solution is from the exact dynamics and cost, and where its mesh must be cut."""

import numpy as np

from kkt.kernels import Floats, Tape
from optimal_control.formulating.formulation import Formulation
from optimal_control.planning.nlp import Solved

_LEAST_TRAVEL = 0.01  # of a state's size
_LEAST_COST = 1e-6  # of the objective's size
_LEAST_SHARE = 0.05
_NEAR = 0.25  # of the tolerance, as is the next
_NEEDED = 1 / 256
_HOPELESS = 1e100  # tolerances
_MOST_PIECES = 64  # for each interval, on average
_MOST_NUMBERS = 1e8
_RULER = 2.0**24  # marks in an interval, so that a shifted cut is exactly another


class Accuracy:
    def __init__(self, formulation: Formulation, solved: Solved, hidden_errors: Floats | float = 0.0) -> None:
        """An error of each state up to `hidden_errors`, in one element, needs no finer mesh."""
        self._formulation = formulation
        self._solved = solved
        solution = solved.solution
        # Errors are judged by how far a state goes, since its distance from 0 may mean nothing.
        moving = formulation.steered.plant.moving
        states = solution.iterate[:, formulation.places.polynomials[:, :moving]]
        self.travel = np.maximum(np.ptp(states, axis=(0, 1)), _LEAST_TRAVEL * solved.sizes.variables[:moving])
        tolerances = formulation.goal.options.tolerance * self.travel + hidden_errors
        self._errors = np.fmin(np.abs(solution.exit_errors[:, :moving]), _HOPELESS * tolerances) / tolerances
        self.cost_error = 0.0  # of the running cost's integral, as a share of it
        if formulation.cost_errors:
            errors = self._cost_errors(formulation.cost_errors)
            self.cost_error = float(errors.sum()) / solved.setting.grid.scenarios
            self._errors = np.column_stack([self._errors, errors / self._cost_tolerances()])
        self.is_enough = bool(self._errors.max() <= 1)

    def finer_cuts(self) -> Floats | None:
        """None if there is no room. Elements near the tolerance are cut too, so that the mesh lasts."""
        formulation = self._formulation
        _, cuts, grid = self._solved.setting
        numbers = self._solved.solution.iterate.size * formulation.places.linking
        if len(grid.starts) >= _MOST_PIECES * formulation.timing.horizon or numbers >= _MOST_NUMBERS:
            return None
        middles = (grid.starts + grid.lengths / 2) / formulation.timing.interval
        return np.union1d(cuts, np.round(middles[self._of_elements() > _NEAR] * _RULER) / _RULER)

    def needed_cuts(self) -> Floats:
        """An interval whose errors are tiny does without its own."""
        _, cuts, grid = self._solved.setting
        if not len(cuts):
            return cuts
        of_intervals = np.maximum.reduceat(self._of_elements(), grid.firsts)
        return cuts[of_intervals[cuts.astype(int)] > _NEEDED]

    def doubt(self) -> str | None:
        """Why the solution may not be called ok."""
        return self._solved.fallback or self.shortfall()

    def shortfall(self) -> str | None:
        """Where the mesh is too coarse, if it is."""
        if self.is_enough:
            return None
        options = self._formulation.goal.options
        grid = self._solved.setting.grid
        stage, state = np.unravel_index(self._errors.argmax(), self._errors.shape)
        interval = grid.intervals[stage % len(grid.starts)] + 1
        names = list(self._formulation.steered.model.states)
        names += ["a delayed variable"] * (len(self.travel) - len(names)) + ["control.running_cost"]
        fault = "could not be made fine enough" if options.refine else "is kept as given, and is too coarse"
        advice = ' If the plant is stiff, use collocation = "radau".' * (options.collocation == "legendre")
        return (
            f"The mesh {fault} for {names[state]}, whose error is "
            f"{self._errors.max():.2g} times control.tolerance in interval {interval}.{advice}"
        )

    def _cost_errors(self, tape: Tape) -> Floats:
        """Each element's, as a share of the whole integral."""
        solved = self._solved
        grid = solved.setting.grid
        found = np.empty((len(grid.data), 2))
        tape.evaluate(solved.solution.iterate, solved.problem.data, found)
        whole = max(found[:, 1].sum() / grid.scenarios, _LEAST_COST * solved.sizes.objective)
        return np.fmin(np.abs(found[:, 0]) / whole, 1e280)

    def _cost_tolerances(self) -> Floats:
        """An element is allowed its share of the whole integral's tolerance."""
        grid = self._solved.setting.grid
        shares = np.tile(np.maximum(grid.lengths / grid.lengths.sum(), _LEAST_SHARE), grid.scenarios)
        return self._formulation.goal.options.tolerance * shares

    def _of_elements(self) -> Floats:
        return np.asarray(self._solved.setting.grid.by_scenario(self._errors).max(axis=(0, 2)))
