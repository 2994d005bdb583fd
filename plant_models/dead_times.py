"""The calls of `delay` in a model. Each stands in the equations as a symbol."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import casadi
from casadi import SX

from plant_models.errors import ModelError
from plant_models.records import Input, Parameter

MOST_DELAYS = 100


class Delay(NamedTuple):
    symbol: SX
    source: SX
    time: SX  # of parameters alone
    input: str | None  # if the source is just that
    estimated: str | None  # the parameter that the time is, if it is estimated
    place: str


class DeadTimes:
    def __init__(self, inputs: Mapping[str, Input], parameters: Mapping[str, Parameter]) -> None:
        """The tables are the model's own, and grow with it."""
        self.delays: list[Delay] = []
        self._inputs = inputs
        self._parameters = parameters

    def delayed(self, place: str, source: SX, time: SX) -> SX:
        """A function of inputs is delayed exactly, by delaying each of them."""
        estimated = self._check_time(place, time)
        if time.is_zero():
            return source
        used = casadi.symvar(source)
        names = [symbol.name() for symbol in used]
        if not all(name == "t" or name in self._inputs or name in self._parameters for name in names):
            return self._symbol(place, source, time, estimated)
        replacements = [
            self._symbol(place, symbol, time, estimated)
            if name in self._inputs
            else symbol - time * (name == "t")
            for name, symbol in zip(names, used, strict=True)
        ]
        return casadi.substitute([source], used, replacements)[0] if used else source

    def rewrite(self, change: Callable[[SX], SX]) -> None:
        self.delays[:] = [delay._replace(source=change(delay.source)) for delay in self.delays]

    def symbols_of(self, input: str) -> list[SX]:
        return [delay.symbol for delay in self.delays if delay.input == input]

    def length(self, time: SX, parameters: Mapping[str, float]) -> float:
        """A dead time's value, with these parameters in place of the model's own."""
        symbols = casadi.symvar(time)
        values = [parameters.get(each.name(), self._parameters[each.name()].value) for each in symbols]
        return float(casadi.Function("time", [casadi.vertcat(SX(0, 1), *symbols)], [time])(values))

    def longest(self, delay: Delay, parameters: Mapping[str, float]) -> float:
        """The most that it can become."""
        length = self.length(delay.time, parameters)
        most = self._parameters[delay.time.name()].max if delay.time.is_symbolic() else math.inf
        return most if math.isfinite(most) else length

    def _symbol(self, place: str, source: SX, time: SX, estimated: str | None) -> SX:
        for delay in self.delays:
            if casadi.is_equal(delay.source, source, 4) and casadi.is_equal(delay.time, time, 4):
                return delay.symbol
        if len(self.delays) == MOST_DELAYS:
            raise ModelError(f"{place} takes the model past {MOST_DELAYS} dead times. Use fewer.")
        input = source.name() if source.is_symbolic() and source.name() in self._inputs else None
        symbol = SX.sym(f"delay {len(self.delays)}")  # With its blank, no user's name can be the same.
        self.delays.append(Delay(symbol, source, time, input, estimated, place))
        return symbol

    def _check_time(self, place: str, time: SX) -> str | None:
        """Return its name if it is an estimated parameter."""
        for symbol in casadi.symvar(time):
            name = symbol.name()
            record = self._parameters.get(name)
            if record is None:
                raise ModelError(
                    f'{place} has a dead time that depends on "{name}". Use a number or a parameter there.'
                )
            if record.estimate and not time.is_symbolic():
                raise ModelError(
                    f'{place} has a dead time that is a function of the estimated "{name}". '
                    "Make the dead time itself the parameter."
                )
            if record.estimate and not math.isfinite(record.max):
                raise ModelError(
                    f'{place} has the dead time "{name}", which is estimated and has no max. '
                    f'Add "max = ..." to parameters.{name}, the longest that it can be.'
                )
        length = self.length(time, {})
        if not 0 <= length < math.inf:
            raise ModelError(f"{place} has a dead time of {length:g}. Make it 0 or more.")
        return time.name() if time.is_symbolic() and self._parameters[time.name()].estimate else None
