"""The inputs' values, which the chain of stages carries along beside the states.

In each interval a control is the polynomial through its values at its *knots*. The interval's first element
chooses them, as free variables, and writes them to a *slot* of the memory. They stay there for as long as a
later element, a dead time or another scenario needs them. An input that may not move has one slot, which is
never written. A free duration is one more control, the stretch of time, which only the first element writes.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from estimator.collocation.scheme import Scheme
from kkt.kernels import Floats, Indices
from optimal_control.formulating.steered_plant import SteeredPlant
from optimal_control.formulating.timing import Timing
from plant_models import ModelError
from plant_models.control_records import Control
from plant_models.goal import Goal

_MOST_SLOTS = 300
_INSIDE = 0.01  # of its size, by which a guess keeps off a bound


class Store(NamedTuple):
    """One input's part of the memory."""

    name: str
    control: Control | None
    knots: Floats  # as shares of the interval
    shared: int  # the first slots, one for each interval whose values all scenarios share
    ring: int  # the others, which the later intervals take in turn
    size: float
    guess: float

    @property
    def width(self) -> int:
        return len(self.knots)

    @property
    def slots(self) -> int:
        return self.shared + self.ring

    def slot(self, intervals: Indices) -> Indices:
        return np.where(
            intervals < self.shared, intervals, self.shared + (intervals - self.shared) % self.ring
        )

    def weights(self, place: Any) -> list[Any]:
        """Of the knots' values, at that share of the interval."""
        knots = self.knots.tolist()
        return [
            math.prod(
                ((place - other) / (knot - other) for other in knots if other != knot), start=1 + 0 * place
            )
            for knot in knots
        ]


def stores_for(steered: SteeredPlant, goal: Goal, timing: Timing, scheme: Scheme) -> list[Store]:
    """One for each input, and then one for a free duration. Raises ModelError."""
    model = steered.model
    shapes = {"constant": np.zeros(1), "linear": np.array([0.0, 1.0]), "free": scheme.points}
    shared = min(goal.options.shared_intervals, timing.horizon) if len(goal.scenarios) > 1 else 0
    stores = []
    for name, record in model.inputs.items():
        place = f"{model.source}: control.inputs.{name}"
        control = goal.controls.get(name)
        if control is None:
            stores.append(
                Store(name, None, shapes["constant"], 0, 1, abs(record.default) or 1.0, record.default)
            )
            continue
        if model.discrete and control.shape != "constant":
            raise ModelError(
                f'{place} is {control.shape}, but the model is discrete. Use the shape "constant".'
            )
        dead_times = [steered.longest(delay) for delay in steered.delays if delay.input == name]
        ring = min(1 + math.ceil(max(dead_times, default=0.0) / timing.interval), timing.horizon)
        if ring + shared > _MOST_SLOTS:
            raise ModelError(
                f"{place} is delayed or shared over {ring + shared} intervals, and the limit is "
                f"{_MOST_SLOTS}. Use longer intervals."
            )
        guess = record.default if control.guess is None else control.guess
        stores.append(_store(name, control, shapes[control.shape], shared, ring, guess))
    if timing.stretch:
        stretch = Control(min=timing.stretch[0], max=timing.stretch[1])
        stores.append(_store("duration", stretch, shapes["constant"], 0, 1, 1.0))
    return stores


def _store(name: str, control: Control, knots: Floats, shared: int, ring: int, guess: float) -> Store:
    """A very wide range says nothing of a control's size, so it counts only up to what the others suggest."""
    stated = max(abs(guess), control.move_scale or 0.0, control.max_move or 0.0)
    span = control.max - control.min
    ends = [abs(end) for end in (control.min, control.max) if math.isfinite(end)]
    size = (
        min(span, 1e3 * (stated or 1.0)) if math.isfinite(span) else stated or max(ends, default=0.0) or 1.0
    )
    margin = _INSIDE * min(size, abs(guess) or size)
    return Store(
        name, control, knots, shared, ring, size, min(max(guess, control.min + margin), control.max - margin)
    )
