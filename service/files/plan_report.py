"""A plan as text for a person."""

import math
from collections.abc import Iterator

import numpy as np

from optimal_control import Plan
from plant_models import Model
from plant_models.goal import Goal, read_goal
from service.files.text_table import paragraphs, text_table

MOST_MOVES = 25
MOST_STATES = 25


def plan_report(plan: Plan, model: Model) -> str:
    goal = read_goal(model)
    sections = [
        _totals(plan, model),
        _moves(plan, model, goal),
        _states(plan, model),
        _targets(plan),
        _limits(plan),
        _scenarios(plan, goal),
        _verdict(plan),
    ]
    return paragraphs(sections)


def _totals(plan: Plan, model: Model) -> Iterator[str]:
    yield f"Objective {plan.objective:.8g}, over a duration of {plan.duration:.6g} {model.time_unit}."
    if len(plan.scenarios) > 1:
        yield f"That is the expectation over {len(plan.scenarios)} scenarios. The tables show the first."


def _moves(plan: Plan, model: Model, goal: Goal) -> Iterator[str]:
    if not goal.controls:
        return
    # Where all controls are constant, the last time only repeats the last move.
    count = len(plan.times) - all(control.shape == "constant" for control in goal.controls.values())
    shown = np.linspace(0, count - 1, min(count, MOST_MOVES)).round().astype(int)
    rows = [
        [f"{plan.times[k]:.6g}", *(f"{plan.inputs[name][k]:.6g}" for name in goal.controls)] for k in shown
    ]
    titles = [f"{name} ({unit})" if (unit := model.inputs[name].unit) else name for name in goal.controls]
    yield from text_table(["time", *titles], rows)
    if count > len(shown):
        yield f"These are {len(shown)} of {count} times. --out and --json have all."


def _states(plan: Plan, model: Model) -> Iterator[str]:
    rows = []
    for name, values in list(plan.states.items())[:MOST_STATES]:
        numbers = values[0], values[-1], values.min(), values.max()
        rows.append([name, *(f"{number:.6g}" for number in numbers), model.states[name].unit])
    yield from text_table(["state", "start", "end", "least", "greatest", "unit"], rows)
    if len(plan.states) > len(rows):
        yield f"and {len(plan.states) - len(rows)} more, which --out and --json list"


def _targets(plan: Plan) -> Iterator[str]:
    rows = [
        [name, f"{plan.target_values[name]:.6g}", f"{values[0]:.6g}", f"{values[-1]:.6g}"]
        for name, values in plan.targets.items()
    ]
    return text_table(["target", "value", "start", "end"], rows)


def _limits(plan: Plan) -> Iterator[str]:
    rows = [
        [
            place,
            f"{breach.broken_by:.2g}",
            f"{breach.time:.6g}" if breach.broken_by else "",
            "soft" * breach.is_soft,
        ]
        for place, breach in plan.limits.items()
    ]
    return text_table(["limit", "broken by", "at time", "note"], rows)


def _scenarios(plan: Plan, goal: Goal) -> Iterator[str]:
    if len(plan.scenarios) == 1:
        return
    rows = []
    for number, (scenario, branch) in enumerate(zip(plan.scenarios, goal.scenarios, strict=True), 1):
        parameters = ", ".join(f"{name} = {value:.6g}" for name, value in branch.parameters.items())
        ends = list((scenario.targets or scenario.states).items())[:3]
        outcome = ", ".join(f"{name} = {values[-1]:.6g}" for name, values in ends)
        rows.append([str(number), f"{scenario.probability:.3g}", parameters, outcome])
    yield from text_table(["scenario", "probability", "parameters", "at the end"], rows)


def _verdict(plan: Plan) -> Iterator[str]:
    yield (
        f"Solved by {plan.solver} in {plan.iterations} iterations, "
        f"on {plan.elements} elements with {plan.variables} variables."
    )
    error = plan.simulation_error
    if error is not None and math.isfinite(error):
        yield f"A simulation of the plan differs from it by up to {error:.2g} of a state's travel."
    yield f"Status {plan.status}: {plan.reason}" if plan.reason else f"Status {plan.status}."
