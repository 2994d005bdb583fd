"""From a model, and what overrides its tables, to the formulation."""

import math
import reprlib
from collections.abc import Mapping
from numbers import Real

from estimator import SettingsError
from optimal_control.formulating.formulation import Formulation
from optimal_control.formulating.steered_plant import SteeredPlant
from optimal_control.formulating.timing import timing_of
from plant_models import Model, ModelError
from plant_models.goal import Goal, read_goal
from plant_models.suggestions import did_you_mean

_MOST_ELEMENTS = 50_000


def formulate(model: Model, sample_time: object, parameters: object) -> Formulation:
    """None stands for the model's own. Raises ModelError or SettingsError."""
    goal = read_goal(model)
    _check_says_enough(model, goal)
    model.check_index()
    timing = timing_of(model, goal, model.settings.get("sample_time") if sample_time is None else sample_time)
    pieces = timing.interval / timing.sample_time if model.discrete else goal.options.elements
    if (elements := timing.horizon * pieces * len(goal.scenarios)) > _MOST_ELEMENTS:
        raise ModelError(
            f"{model.source}: control has {elements:.0f} elements in all, and the limit is {_MOST_ELEMENTS}. "
            "Shorten the horizon, or use fewer elements or scenarios."
        )
    known = _known_values(model, model.settings.get("parameters", {}) if parameters is None else parameters)
    points = goal.options.collocation_points or model.settings.get("collocation_points", 3)
    if type(points) is not int or not 1 <= points <= 9:
        raise SettingsError(
            f"{model.source}: collocation_points is {points!r}. Give a whole number from 1 to 9."
        )
    return Formulation(SteeredPlant(model, goal, timing.sample_time, known), goal, timing, points)


def check_is_model(model: object, caller: str) -> None:
    if not isinstance(model, Model):
        raise TypeError(f"{caller} needs a Model, not {type(model).__name__}. Pass load_model(...).")


def _check_says_enough(model: Model, goal: Goal) -> None:
    source = model.source
    if not model.control:
        raise ModelError(
            f"{source}: has no [control] table. Add one, with the inputs that may move and a goal."
        )
    if not model.states:
        raise ModelError(f"{source}: has no states, so there is nothing to steer. Declare a state.")
    is_timed = bool(goal.duration and goal.duration.min < goal.duration.max)
    if not (goal.controls or is_timed):
        raise ModelError(f"{source}: control has no input that may move. Name one in [control.inputs].")
    has_cost = not (goal.running_cost.is_zero() and goal.final_cost.is_zero())
    if not (has_cost or goal.targets or goal.limits):
        raise ModelError(
            f"{source}: control has no goal. Add a running_cost, a final_cost, a target or a limit."
        )


def _known_values(model: Model, given: object) -> dict[str, float]:
    if not isinstance(given, Mapping):
        raise SettingsError(
            f"{model.source}: parameters must be a table of numbers, not {reprlib.repr(given)}."
        )
    for name, value in given.items():
        place = f"{model.source}: parameters.{name}"
        if name not in model.parameters:
            raise SettingsError(f"{place} is not in the model.{did_you_mean(str(name), model.parameters)}")
        if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
            raise SettingsError(f"{place} must be a finite number, not {reprlib.repr(value)}.")
        model.parameters[name].check_start(place, float(value))
    values = {name: float(value) for name, value in given.items()}
    for delay in model.dead_times.delays:
        if not model.dead_times.length(delay.time, values) >= 0:
            raise SettingsError(
                f"{model.source}: parameters make the dead time {delay.time} negative. Keep it 0 or more."
            )
    return values
