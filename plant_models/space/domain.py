"""Expressions along one domain, before it is discretised.

The position, each field and each derivative is one scalar symbol, so such an expression is like any other.
"""

from collections.abc import Callable
from typing import NamedTuple

import casadi
from casadi import SX

from plant_models.space.records import Extent, Side


class Profile(NamedTuple):
    """A field in the model's ordinary variables."""

    nodes: SX
    slopes: dict[Side, SX]  # at the ends where the slope is an unknown of its own


class Domain:
    def __init__(self, position: SX, extent: Extent) -> None:
        self.name: str = position.name()
        self.position = position
        self.extent = extent
        self.fields: dict[str, SX] = {}
        self.profiles: dict[str, Profile] = {}  # once the fields have nodes
        self.operands: dict[str, SX] = {}  # what is differentiated, by the name of the derivative's symbol
        self._derivatives: list[SX] = []

    def derivative(self, operand: SX) -> SX:
        for symbol in self._derivatives:
            if casadi.is_equal(self.operands[symbol.name()], operand, 2):
                return symbol
        symbol = SX.sym(f"diff {len(self.operands)} {self.name}")  # No user's name has a blank.
        self._derivatives.append(symbol)
        self.operands[symbol.name()] = operand
        return symbol

    def symbols(self, expression: SX) -> list[SX]:
        """Those that vary along this domain."""
        return [
            symbol
            for symbol in casadi.symvar(expression)
            if symbol.name() == self.name or symbol.name() in self.fields or symbol.name() in self.operands
        ]

    def derivatives(self, expression: SX, order: int) -> list[SX]:
        """The outermost ones of that order."""
        symbols = [symbol for symbol in self.symbols(expression) if symbol.name() in self.operands]
        return [symbol for symbol in symbols if self.order(symbol) == order]

    def with_operands(self, expression: SX) -> list[SX]:
        """And all that is differentiated in it."""
        operands = [self.operands.get(symbol.name()) for symbol in self.symbols(expression)]
        inner = [part for each in operands if each is not None for part in self.with_operands(each)]
        return [expression, *inner]

    def order(self, expression: SX) -> int:
        """How deeply its derivatives are nested."""
        names = [symbol.name() for symbol in self.symbols(expression)]
        return max(
            (1 + self.order(self.operands[name]) for name in names if name in self.operands), default=0
        )

    def orders(self, expression: SX) -> dict[str, int]:
        """How often each of its fields is differentiated."""
        orders: dict[str, int] = {}
        for name in map(SX.name, self.symbols(expression)):
            if name in self.fields:
                orders.setdefault(name, 0)
            elif name in self.operands:
                for field, order in self.orders(self.operands[name]).items():
                    orders[field] = max(orders.get(field, 0), order + 1)
        return orders

    def sampled(self, expression: SX, count: int, values_of: Callable[[str], SX]) -> SX:
        """A column of its values at some places, from such a column for each symbol that varies."""
        varying = self.symbols(expression)
        if not varying:
            return casadi.repmat(expression, count, 1)
        names = {symbol.name() for symbol in varying}
        others = casadi.vertcat(SX(0, 1), *(s for s in casadi.symvar(expression) if s.name() not in names))
        function = casadi.Function("sampled", [casadi.vertcat(*varying), others], [expression])
        values = casadi.horzcat(*(values_of(symbol.name()) for symbol in varying))
        return casadi.densify(function.map(count)(values.T, others).T)
