"""A model's domains and fields, and the operators that its expressions may apply to them."""

import functools
import reprlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import casadi
import numpy as np
from casadi import SX

from plant_models.errors import ModelError
from plant_models.limits import MAX_NODES
from plant_models.records import Algebraic, State
from plant_models.space.collocation import Collocation
from plant_models.space.differences import Differences
from plant_models.space.domain import Domain
from plant_models.space.records import SIDES, Extent, Lean, Side, Spread
from plant_models.suggestions import did_you_mean

Grid = Differences | Collocation
FIELD_KEYS = "over", "scheme", "correlation_length"


@dataclass
class Field:
    """As it is declared."""

    place: str
    symbol: SX
    domain: Domain
    spread: Spread
    record: State | Algebraic  # of each node
    start: SX  # or an algebraic's guess
    equation: SX = field(default_factory=SX)  # a rate, an update or a residual
    conditions: dict[Side, SX] = field(default_factory=dict)

    @property
    def name(self) -> str:
        return str(self.symbol.name())

    @property
    def is_state(self) -> bool:
        return isinstance(self.record, State)

    @property
    def is_given(self) -> bool:
        return bool(self.equation.numel())

    @property
    def sides(self) -> list[Side]:
        """That have a condition."""
        return [side for side in SIDES if side in self.conditions]

    @property
    def lean(self) -> Lean:
        """Of the first derivatives in its equation. Collocation leans on the side of a single condition."""
        scheme = self.spread.scheme or self.domain.extent.scheme
        if scheme in ("backward", "forward", "central"):
            return scheme
        return "backward" if self.sides == ["left"] else "forward" if self.sides == ["right"] else "central"


class Reduction(NamedTuple):
    """One number from a domain, such as `at` gives. The symbol stands for it until the fields have nodes."""

    symbol: SX
    domain: str
    value: Callable[[Grid], SX]


class Space:
    def __init__(self) -> None:
        self.domains: dict[str, Domain] = {}
        self.grids: dict[str, Grid] = {}
        self.fields: dict[str, Field] = {}  # those that have no nodes yet
        self._pending: list[Reduction] = []
        self._values: dict[str, SX] = {}  # of the other reductions, by their symbols' names

    def add_domain(self, place: str, position: SX, extent: Extent) -> None:
        domain = Domain(position, extent)
        grid = _grid_of(domain)
        if len(grid.nodes) > MAX_NODES:
            raise ModelError(f"{place} has {len(grid.nodes)} nodes, and the limit is {MAX_NODES}. Use fewer.")
        self.domains[domain.name] = domain
        self.grids[domain.name] = grid

    def read_spread(self, place: str, fields: Mapping[str, object]) -> Spread:
        given = {key: fields[key] for key in FIELD_KEYS if key in fields}
        if isinstance(given["over"], SX):
            given["over"] = str(given["over"])
        spread = Spread.from_fields(place, given)
        domain = self.domain(f"{place}.over", spread.over)
        if spread.scheme and domain.extent.is_collocated:
            raise ModelError(f"{place} has a scheme, but domains.{domain.name} is collocated. Remove it.")
        return spread

    def add_field(self, declared: Field) -> None:
        declared.domain.fields[declared.name] = declared.symbol
        self.fields[declared.name] = declared

    def nodes_to_come(self) -> int:
        return sum(len(self.grids[each.domain.name].nodes) for each in self.fields.values())

    def domain(self, place: str, position: object) -> Domain:
        name = str(position)
        if name not in self.domains:
            hint = did_you_mean(name, self.domains) or " Declare it in [domains]."
            raise ModelError(f"{place} names {reprlib.repr(name)}, which is not a domain.{hint}")
        return self.domains[name]

    def domain_of(self, place: str, expression: SX) -> Domain | None:
        """The one along which the expression varies."""
        domains = [domain for domain in self.domains.values() if domain.symbols(expression)]
        if len(domains) > 1:
            raise ModelError(
                f"{place} varies along both {domains[0].name} and {domains[1].name}. "
                "Take one of them at a point with at(...), or use integral(...)."
            )
        return domains[0] if domains else None

    def check_along(self, place: str, expression: SX, domain: Domain | None) -> None:
        """It may vary along that domain only."""
        found = self.domain_of(place, expression)
        if found and found is not domain:
            raise ModelError(
                f"{place} varies along {found.name}. Make it one number, "
                f"with at(..., position) or integral(..., {found.name})."
            )

    def work_of(self, expression: SX) -> tuple[SX, int]:
        """All that is evaluated for it, and at how many nodes."""
        for name, domain in self.domains.items():
            if domain.symbols(expression):
                return casadi.vertcat(*domain.with_operands(expression)), len(self.grids[name].nodes)
        return expression, 1

    def diff(self, place: str, operand: SX, position: object, order: object) -> SX:
        domain = self.domain(place, position)
        self.check_along(place, operand, domain)
        order = float(order) if isinstance(order, SX) and order.is_constant() else order
        if isinstance(order, SX) or order not in (1, 2) or domain.order(operand) + (order == 2) > 1:
            raise ModelError(
                f"{place} takes a derivative that is neither a first nor a second one. For a higher one, "
                "make the second derivative a field of its own, in [algebraics]."
            )
        if not domain.symbols(operand):
            return SX(0)
        first = domain.derivative(operand)
        return domain.derivative(first) if order == 2 else first

    def at(self, place: str, operand: SX, position: SX) -> SX:
        self.check_along(f"{place} has a position that", position, None)
        domain = self.domain_of(place, operand)
        if domain is None:
            return operand
        start, end = domain.extent.edges[[0, -1]].tolist()
        margin = 1e-9 * (end - start)
        if position.is_constant() and not start - margin <= float(position) <= end + margin:
            raise ModelError(
                f"{place} looks at {domain.name} = {float(position):g}. Give a position from {start:g} to "
                f"{end:g}."
            )
        return self._reduced(domain, lambda grid: grid.at(operand, position))

    def integral(self, place: str, operand: SX, position: object) -> SX:
        domain = self.domain(place, position)
        self.check_along(place, operand, domain)
        return self._reduced(domain, lambda grid: grid.integral(operand))

    def by_node(self, place: str, name: str, expression: SX) -> dict[str, SX]:
        """An expression that varies stands for one at each node, with the node's number after its name."""
        domain = self.domain_of(place, expression)
        if domain is None:
            return {name: expression}
        values = functools.cache(lambda grid: grid.on_nodes(expression))
        return {
            f"{name}_{i}": self._reduced(domain, functools.partial(lambda node, grid: values(grid)[node], i))
            for i in range(len(self.grids[domain.name].nodes))
        }

    def halve_elements(self) -> None:
        """Before the fields have nodes."""
        for domain in self.domains.values():
            edges = domain.extent.edges
            mesh = np.union1d(edges, (edges[:-1] + edges[1:]) / 2)
            domain.extent = domain.extent.model_copy(update={"mesh": tuple(mesh.tolist())})
            self.grids[domain.name] = _grid_of(domain)

    def nodes_of(self, field: str) -> list[str]:
        """Their names, if it is a field that has them."""
        profiles = [each.profiles[field] for each in self.domains.values() if field in each.profiles]
        return [node.name() for profile in profiles for node in profile.nodes.elements()]

    def resolve(self) -> None:
        """Find the reductions' values, once the fields have nodes. Each may use earlier ones."""
        for symbol, domain, value in self._pending:
            self._values[symbol.name()] = self.resolved(value(self.grids[domain]))
        self._pending.clear()

    def resolved(self, expression: SX) -> SX:
        """With each reduction's value in place of its symbol, as far as they are known."""
        symbols = (
            [each for each in casadi.symvar(expression) if each.name() in self._values]
            if self._values
            else []
        )
        if not symbols:
            return expression
        values = [self._values[symbol.name()] for symbol in symbols]
        return casadi.substitute(expression, casadi.vertcat(*symbols), casadi.vertcat(*values))

    def _reduced(self, domain: Domain, value: Callable[[Grid], SX]) -> SX:
        if not self.fields:
            return value(self.grids[domain.name])
        symbol = SX.sym(f"reduction {len(self._pending) + len(self._values)}")
        self._pending.append(Reduction(symbol, domain.name, value))
        return symbol


def _grid_of(domain: Domain) -> Grid:
    return Collocation(domain) if domain.extent.is_collocated else Differences(domain)
