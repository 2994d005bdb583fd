"""The plant's `u`: every number, besides the time, that its equations are told for one element.

    | inputs in force | the element | signals | live parameters | readings of angles | shared noise's sds |

A plant that uses none of the later ones has only its inputs.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import casadi
from casadi import SX

from estimator.collocation.signals import FixedSignal, MovingSignal, most_changes
from plant_models import Model, ModelError
from plant_models.control_records import Collocation
from plant_models.dead_times import Delay

_SAME_TIME = 1e-9  # sample times
_MOST_CHANGES = 2008


class Conditions(NamedTuple):
    """What the settings change in the equations themselves."""

    sample_time: float = 1.0
    points: int = 3  # of collocation
    parameters: Mapping[str, float] = {}  # in place of the model's values
    live: Sequence[str] = ()  # the parameters that have had other values
    collocation: Collocation = "radau"
    stabilises: bool = False  # whether the dynamics keep a DAE's invariants, which are otherwise equalities


class Feed(NamedTuple):
    """One way in which an input enters the equations: as it is given, or after a dead time."""

    input: str
    delay: Delay | None
    signal: FixedSignal | MovingSignal | None  # None if the value in force is all there is to it
    columns: slice


class Channels:
    def __init__(self, model: Model, delays: Sequence[Delay], conditions: Conditions) -> None:
        self._model = model
        self.size = 0
        self.inputs = self._claim(len(model.inputs))
        self.live = conditions.live
        self.margin = conditions.sample_time * (0.5 if model.discrete else _SAME_TIME)
        sources = [(name, None) for name in model.inputs] + [(str(delay.input), delay) for delay in delays]
        signals = [self._signal(name, delay, conditions) for name, delay in sources]
        self.has_signals = any(signals)

        self.element = self._claim(2 * (self.has_signals or bool(self.live)))  # its start and length
        self.feeds = [
            Feed(name, delay, signal, self._claim(signal.size if signal else 0))
            for (name, delay), signal in zip(sources, signals, strict=True)
        ]
        self.parameters_at_node = self._claim(len(self.live))
        self.parameters_after_node = self._claim(len(self.live))

        sensors = list(model.sensors)
        self.angles = [j for j, sensor in enumerate(model.sensors.values()) if sensor.period]
        self.angle_readings = self._claim(len(self.angles))
        self.angles_are_read = self._claim(len(self.angles))
        self.sharers = [sensors.index(name) for name in model.correlations.names("sensors")]
        self.spreads = self._claim(len(self.sharers))
        self.is_plain = self.size == len(model.inputs)

    def on_element(self, u: SX, start: SX, length: SX) -> SX:
        """Without this, `u` describes an instant."""
        if self.element.start == self.element.stop:
            return u
        inside = SX(u)
        inside[self.element] = casadi.vertcat(start, length)
        return inside

    def live_values(self, u: SX) -> SX:
        """A parameter changes after the readings of the newest sample."""
        if not self.live:
            return SX(0, 1)
        return casadi.if_else(
            u[self.element][1] > 0, u[self.parameters_after_node], u[self.parameters_at_node]
        )

    def _claim(self, count: int) -> slice:
        self.size += count
        return slice(self.size - count, self.size)

    def _signal(
        self, name: str, delay: Delay | None, conditions: Conditions
    ) -> FixedSignal | MovingSignal | None:
        model = self._model
        record = model.inputs[name]
        if delay is None or delay.estimated is None:
            is_held = delay is None and record.shape == "constant"
            return None if is_held else FixedSignal(record, model.discrete, self.margin)
        parameter = model.parameters[delay.estimated]
        reach = max(parameter.min, 0.0), parameter.max
        most = most_changes(reach, conditions.sample_time)
        if most > _MOST_CHANGES:
            raise ModelError(
                f"{model.source}: parameters.{delay.estimated} is a dead time whose min and max are over "
                "1000 sample times apart. Bring them closer."
            )
        return MovingSignal(record, reach, most, 0 if model.discrete else min(conditions.points, 3) - 1)
