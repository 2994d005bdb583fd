"""Why there is no plan. With the limits made soft and no other cost, those that conflict stay broken."""

import copy
import functools
import math
from collections.abc import Iterator
from contextlib import suppress
from time import monotonic
from typing import NamedTuple

import numpy as np
from casadi import SX

from estimator.workers import Workers
from kkt import SolveError
from optimal_control.errors import PlanError
from optimal_control.formulating.formulation import Formulation
from optimal_control.formulating.steered_plant import SteeredPlant
from optimal_control.planning.grid import Situation
from optimal_control.planning.nlp import Late, Solved
from optimal_control.planning.planner import Planner
from plant_models import Model
from plant_models.control_records import Limit
from plant_models.goal import Restriction

_BROKEN = 1e-4  # of a limit's size
_INVOLVED = 1e-6  # of the largest excess
_PULLING = 0.03  # of the cost, for each size by which an input's limit gives way
_MOST_NAMED = 8


class _Compromise(NamedTuple):
    """The nearest plan to limits that conflict."""

    excesses: dict[str, float]  # of those that it breaks, the worst first
    inputs: list[str]  # the limits of inputs that keep it from doing better


class Conflicts:
    def __init__(self, planner: Planner) -> None:
        self._planner = planner
        self._limits: dict[str, Restriction] = {}
        self._planner_for = functools.lru_cache(_MOST_NAMED + 1)(self._soft_planner)

    def explained(self, situation: Situation, error: SolveError, seconds: float) -> PlanError:
        if unreachable := self._unreachable_range(situation):
            return unreachable
        deadline = monotonic() + seconds
        self._limits = self._limits or dict(self._softened_limits(situation))
        nearest = self._compromise(tuple(self._limits), situation, deadline)
        if nearest is None:
            return PlanError(
                f"no plan was found: {self._planner.explained(error)}. Check that the objective has a "
                "minimum, and give closer guesses, or bounds that keep the equations defined."
            )
        # A limit may only be in the way of the compromise. If so, the others still conflict without it.
        for place in list(nearest.excesses)[_MOST_NAMED - 1 :: -1]:
            others = tuple(other for other in self._limits if other in nearest.excesses and other != place)
            if place in nearest.excesses:
                nearest = self._compromise(others, situation, deadline) or nearest
        places = [*nearest.excesses, *nearest.inputs]
        worst, excess = next(iter(nearest.excesses.items()))
        return _infeasible(
            places, f"The nearest plan found breaks {worst} by {excess:.3g}. Widen a limit, or make it soft."
        )

    def _unreachable_range(self, situation: Situation) -> PlanError | None:
        for store, value in zip(self._planner.formulation.stores, situation.inputs, strict=False):
            control = store.control
            if control and max(control.min - value, value - control.max) >= (control.max_move or math.inf):
                place = f"control.inputs.{store.name}"
                return _infeasible(
                    [f"{place}.max_move", f"{place}.{'min' if value < control.min else 'max'}"],
                    f"The first move starts from {value:g}, so give inputs.{store.name} a nearer default.",
                )
        return None

    def _compromise(
        self, places: tuple[str, ...], situation: Situation, deadline: float
    ) -> _Compromise | None:
        """None unless these limits are found to conflict."""
        if not places:
            return None
        planner = self._planner_for(places)
        with suppress(SolveError, Late):
            solved, _ = planner.plan(situation._replace(targets=np.empty(0)), None, deadline - monotonic())
            found = []
            for place, variables, scale in planner.formulation.soft_limits:
                excess = float(np.abs(solved.solution.iterate[:, variables]).max())
                found.append((excess / scale, place, excess))
            found.sort(reverse=True)
            if found[0][0] > _BROKEN and solved.solution.is_stationary:
                excesses = {
                    place: excess for share, place, excess in found if share > _INVOLVED * found[0][0]
                }
                return _Compromise(excesses, list(_pulling_inputs(planner.formulation, solved)))
        return None

    def _softened_limits(self, situation: Situation) -> Iterator[tuple[str, Restriction]]:
        """All that are hard, with the variables' bounds. Each has its size as its scale."""
        formulation = self._planner.formulation
        steered = formulation.steered
        places = formulation.places
        sizes = self._planner.first_sizes(situation).variables.tolist()
        for (place, (expression, limit)), at in zip(steered.limits.items(), places.limits, strict=True):
            if not limit.soft_scale:
                yield (
                    place,
                    Restriction(expression, limit.model_copy(update={"soft_scale": sizes[at.values[0]]})),
                )
        scope = steered.model.scope()
        for table, name, unknown in _unguarded(steered):
            for key in "min", "max":
                if math.isfinite(end := getattr(getattr(steered.model, table)[name], key)):
                    limit = Limit.model_validate({key: end, "soft_scale": sizes[places.end_values[unknown]]})
                    yield f"{table}.{name}.{key}", Restriction(scope[name], limit)

    def _soft_planner(self, places: tuple[str, ...]) -> Planner:
        formulation = self._planner.formulation
        steered = formulation.steered
        goal = formulation.goal
        goal = goal._replace(
            # On Legendre's points a limit that is made soft would no longer count at the elements' ends.
            options=goal.options.model_copy(update={"collocation": "radau", "risk_weight": 0.0}),
            running_cost=SX(0),
            final_cost=SX(0),
            targets={},
            limits={place: self._limits[place] for place in places},
            controls={
                name: each.model_copy(update={"move_scale": None}) for name, each in goal.controls.items()
            },
        )
        softened = SteeredPlant(
            _without_bounds(steered), goal, formulation.timing.sample_time, steered.values
        )
        points = len(formulation.transcription.scheme.points)
        return Planner(Formulation(softened, goal, formulation.timing, points), Workers(0))


def _infeasible(places: list[str], advice: str) -> PlanError:
    named = ", ".join(places[:_MOST_NAMED]) + ", ..." * (len(places) > _MOST_NAMED)
    subject = f"These limits conflict: {named}." if len(places) > 1 else f"{named} cannot hold."
    return PlanError(f"the problem is infeasible. {subject} {advice}", places)


def _unguarded(steered: SteeredPlant) -> Iterator[tuple[str, str, int]]:
    """Each variable's table, name and place in x and z, unless its bounds pick an equation's root."""
    for i, name in enumerate(steered.model.states):
        yield "states", name, i
    for i, name in enumerate(steered.model.algebraics):
        if not steered.plant.guarded[i]:
            yield "algebraics", name, steered.plant.nx + i


def _without_bounds(steered: SteeredPlant) -> Model:
    model = copy.copy(steered.model)
    model.constraints = {name: model.constraints[name] for name in model.invariants}
    model.states = dict(model.states)
    model.algebraics = dict(model.algebraics)
    for table, name, _ in _unguarded(steered):
        records = getattr(model, table)
        records[name] = type(records[name])(
            **records[name].model_dump(exclude_unset=True, exclude={"min", "max"})
        )
    return model


def _pulling_inputs(formulation: Formulation, solved: Solved) -> Iterator[str]:
    layout = formulation.stage.layout
    rows = solved.solution.iterate
    data = solved.problem.data
    multipliers = rows[:, layout.bound_duals : layout.slacks].sum(axis=0) / data[0, formulation.places.weight]
    pulls = multipliers * solved.sizes.variables[layout.bound_variables] / formulation.objective(rows, data)
    for store, at in zip(formulation.stores, formulation.places.stores, strict=True):
        table = (
            f"control.inputs.{store.name}" if store.name in formulation.goal.controls else "control.duration"
        )
        is_choice = np.isin(layout.bound_variables, at.choices)
        kinds = {
            "min": is_choice & (layout.bound_signs > 0),
            "max": is_choice & (layout.bound_signs < 0),
            "max_move": np.isin(layout.bound_variables, at.moves),
        }
        yield from (f"{table}.{key}" for key, is_own in kinds.items() if pulls[is_own].sum() > _PULLING)
