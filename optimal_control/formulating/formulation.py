"""The control problem as a stage of the NLP.

    minimise    sum over scenarios of their probability times
                    integral of running_cost  +  final_cost
                    +  sum over intervals of ((target's expression - value) / scale)^2 at the interval's end
                    +  sum over moves of (move / move_scale)^2
                    +  sum over intervals of the mean of (a soft limit's excess / soft_scale)^2

With a `risk_weight`, the worst scenarios count for more: see `risk.py`.
Bounds and limits hold at every collocation point, and hard inequalities at each element's end too. The
scenarios follow each other in one chain, and each restarts the states. A stage has no equations to spare, so
an equality is a cost: see `planning/nlp.py`.
"""

import casadi
import numpy as np

from estimator.collocation.transcription import Transcription
from kkt import Defect, Stage, Term
from kkt.kernels import Floats
from optimal_control.formulating.memory import stores_for
from optimal_control.formulating.places import Places
from optimal_control.formulating.steered_plant import SteeredPlant
from optimal_control.formulating.terms import Terms
from optimal_control.formulating.timing import Timing
from plant_models.goal import Goal


class Formulation:
    def __init__(self, steered: SteeredPlant, goal: Goal, timing: Timing, points: int) -> None:
        """Raises ModelError."""
        self.steered = steered
        self.goal = goal
        self.timing = timing
        self.transcription = transcription = Transcription(steered.plant, points, goal.options.collocation)
        self.stores = stores_for(steered, goal, timing, transcription.scheme)
        self.places = places = Places(steered, transcription, self.stores, goal.weighs_risk)
        # The hard ones, by their places in the model.
        self.equalities = {
            name: at
            for (name, (_, limit)), at in zip(steered.limits.items(), places.limits, strict=True)
            if limit.equals is not None and not limit.soft_scale
        }
        self.soft_limits = [
            (name, at.excesses if len(at.excesses) else at.values, limit.soft_scale)
            for (name, (_, limit)), at in zip(steered.limits.items(), places.limits, strict=True)
            if limit.soft_scale
        ]
        self.choices = np.concatenate([at.choices for at in places.stores])
        # Each control's first value in an element.
        feeds = zip(self.stores, places.feeds[: len(steered.model.inputs)], strict=False)
        self.controls = [feed.values.item(0) for store, feed in feeds if store.control]

        self.terms = terms = Terms(steered, goal, transcription, self.stores, places)
        self.costs = terms.memory(), terms.goal()
        is_integral = steered.plant.is_integrated and not goal.running_cost.is_constant()
        self.cost_errors = terms.cost_errors() if is_integral else None
        dynamics = [
            terms.steered(term, shares)
            for term, shares in zip(transcription.stage.terms, transcription.term_shares, strict=True)
            if term.equations.size
        ]
        defect = transcription.stage.defect
        if defect:
            places_between, _ = transcription.scheme.defect_quadrature()
            defect = Defect(terms.steered(defect.term, places_between), defect.forced)
        self.blank_data = np.zeros(places.data_size + len(terms.constants))
        self.blank_data[: len(transcription.blank_data)] = transcription.blank_data
        self.blank_data[places.data_size :] = terms.constants
        self.blank_data[[at.size for at in places.limits]] = 1.0
        if places.risk:
            self.blank_data[places.risk.size] = 1.0

        lower, upper = self._bounds()
        is_bounded = np.isfinite(lower) | np.isfinite(upper)
        is_strict = np.zeros(places.size, bool)
        is_strict[places.own] = transcription.stage.always_bounded
        is_strict[places.linking : places.interior] = True
        # A sensitivity step moves all but the algebraics that nothing looks at.
        is_reported = np.ones(places.size, bool)
        is_reported[places.own] = transcription.copies < steered.plant.nx
        is_reported[self.costs[1].variables] = True
        self.stage = Stage(
            linking=places.linking,
            free=places.interior - places.linking,
            terms=(*dynamics, *self.costs),
            exit=places.exit,
            lower=lower,
            upper=upper,
            always_bounded=is_strict,
            nominal=self._stated_sizes(),
            reported=np.flatnonzero(is_reported | is_bounded),
            defect=defect,
        )

    def objective(self, rows: Floats, data: Floats) -> float:
        """The goal's own, without what is added for the solver."""
        data = self.unweighted(data)
        return sum(float(on_stages(term.function, term, rows, data)[1].full().sum()) for term in self.costs)

    def equation_place(self, equation: int) -> str:
        places = self.places
        if equation < len(places.own) - self.steered.plant.nx:
            return self.transcription.equation_place(equation)
        for name, at in zip(self.steered.limits, places.limits, strict=True):
            if equation + places.interior in at.values:
                return name
        return "an algebraic equation"

    def unweighted(self, data: Floats) -> Floats:
        places = self.places
        data = data.copy()
        data[:, [places.weight, places.firmness, places.idleness]] = 1.0, 0.0, 0.0
        for at in self.equalities.values():
            data[:, at.slopes] = 0.0
        return data

    def _stated_sizes(self) -> Floats:
        places = self.places
        sizes = np.ones(places.size)
        sizes[places.own] = self.transcription.stage.nominal
        sizes[places.end_values] = self.steered.plant.nominal
        for store, at in zip(self.stores, places.stores, strict=True):
            sizes[np.r_[at.memory.ravel(), at.written.ravel(), at.choices, at.moves]] = store.size
        for feed in places.feeds:
            sizes[feed.values] = self.stores[feed.store].size
        return sizes

    def _bounds(self) -> tuple[Floats, Floats]:
        """The element's start is given, so only an algebraic's bounds hold there, where they pick a root."""
        places = self.places
        plant = self.steered.plant
        own = self.transcription.stage
        lower = np.full(places.size, -np.inf)
        upper = np.full(places.size, np.inf)
        is_bounded = (np.arange(len(places.own)) >= self.transcription.node_size) | own.always_bounded
        bounded = np.r_[places.own[is_bounded], places.end_values[plant.nx :]]
        unknowns = np.r_[self.transcription.copies[is_bounded], plant.nx : plant.nx + plant.nz]
        lower[bounded] = plant.lower[unknowns]
        upper[bounded] = plant.upper[unknowns]
        for store, at in zip(self.stores, places.stores, strict=True):
            if store.control:
                lower[at.choices] = store.control.min
                upper[at.choices] = store.control.max
                upper[at.moves] = store.control.max_move or np.inf
                lower[at.moves] = -upper[at.moves]
        for (_, limit), place in zip(self.steered.limits.values(), places.limits, strict=True):
            lower[place.values] = limit.min
            upper[place.values] = limit.max
        if places.risk:
            lower[[places.risk.excess, places.risk.margin]] = 0.0
        return lower, upper


def on_stages(function: casadi.Function, term: Term, rows: Floats, data: Floats) -> casadi.DM:
    """A function with the arguments of a term that has one point."""
    return function.map(len(rows))(rows[:, term.variables[0]].T, data[:, term.data[0]].T)
