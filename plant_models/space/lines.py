"""The method of lines: declare each field's nodes as a model's ordinary variables, with their equations.

A node of a state is a state, unless a condition or the scheme ties it to its neighbours.
"""

import math
from functools import partial
from itertools import combinations
from typing import TYPE_CHECKING

import casadi
import numpy as np
from casadi import SX
from numpy.typing import NDArray

from plant_models.errors import ModelError
from plant_models.limits import MAX_CORRELATED_NODES
from plant_models.space.domain import Profile
from plant_models.space.fields import Field, Grid
from plant_models.space.records import Side
from plant_models.space.soundness import UPSTREAM, check_directions, check_structure

if TYPE_CHECKING:
    from plant_models.model import Model

_ROUNDING = 1e-13  # of a profile's largest value: a start such as sin(pi) would pass for its node's size


def discretise(model: "Model") -> None:
    """Raises ModelError."""
    space = model.space
    fields = list(space.fields.values())
    for field in fields:
        if not field.is_given:
            kind = "equation" if not field.is_state else "update" if model.discrete else "derivative"
            raise ModelError(f"{field.place} has no {kind}. Add one.")
    groups = {name: [field for field in fields if field.domain.name == name] for name in space.domains}
    for name, group in groups.items():
        check_structure(model.source, space.domains[name], group)

    lines = [_Lines(model, field, space.grids[field.domain.name]) for field in fields]
    for each in lines:
        each.declare()
    for each in lines:
        each.equate()
    space.resolve()
    model.rewrite(space.resolved)
    for name, group in groups.items():
        check_directions(space.domains[name], group, partial(_at_start, model, space.grids[name]))
    space.fields.clear()


def _at_start(model: "Model", grid: Grid, expression: SX) -> NDArray:
    return model.at_start(model.space.resolved(grid.on_nodes(expression)))


class _Lines:
    """Of one field."""

    def __init__(self, model: "Model", field: Field, grid: Grid) -> None:
        self._model = model
        self._field = field
        self._grid = grid
        self._names = [f"{field.name}_{i}" for i in range(len(grid.nodes))]
        self._mirrored = [side for side in field.sides if self._is_mirrored(side)]
        self._replaced = {self._node_for(side): side for side in field.sides if side not in self._mirrored}
        self._tied = {*self._replaced, *grid.tied_nodes(field.sides)}

    def declare(self) -> None:
        model = self._model
        field = self._field
        keys = field.record.model_dump(exclude_unset=True)
        starts, values = self._starts()
        nodes = []
        for i, name in enumerate(self._names):
            if i in self._tied:  # With bounds, a node that is held on one would leave the solver no room.
                labels = field.record.model_dump(include={"unit", "description"}, exclude_unset=True)
                nodes.append(model.algebraic(name, guess=values[i], **labels))
            elif field.is_state:
                nodes.append(model.state(name, starts[i], **keys))
            else:
                nodes.append(model.algebraic(name, guess=values[i], **keys))
        slopes = {
            side: model.algebraic(f"d{field.name}_d{field.domain.name}_{side}") for side in self._mirrored
        }
        field.domain.profiles[field.name] = Profile(casadi.vertcat(*nodes), slopes)
        if field.spread.correlation_length:
            self._correlate(field.spread.correlation_length)

    def equate(self) -> None:
        model = self._model
        field = self._field
        grid = self._grid
        ends = {"left": SX(grid.nodes[0]), "right": SX(grid.nodes[-1])}
        conditions = {side: grid.at(field.conditions[side], ends[side]) for side in field.sides}
        ties = dict(
            zip(
                grid.tied_nodes(field.sides),
                grid.ties(field.symbol, field.equation, field.sides),
                strict=True,
            )
        )
        ties |= {node: conditions[side] for node, side in self._replaced.items()}
        assign = (
            model.equation if not field.is_state else model.update if model.discrete else model.derivative
        )
        for i, equation in enumerate(grid.on_nodes(field.equation, field.lean).elements()):
            if i in ties:
                model.equation(self._names[i], ties[i])
            else:
                assign(self._names[i], equation)
        for side, slope in field.domain.profiles[field.name].slopes.items():
            model.equation(slope, conditions[side])

    def _is_mirrored(self, side: Side) -> bool:
        """A condition on the slope gives the flux through the end, whose node then keeps its equation."""
        field = self._field
        domain = field.domain
        if domain.extent.is_collocated or domain.extent.ends != "mirror":
            return False
        is_on_slope = domain.orders(field.conditions[side]).get(field.name) == 1
        return is_on_slope and domain.orders(field.equation).get(field.name) == 2

    def _node_for(self, side: Side) -> int:
        """A single condition stands in where one-sided differences have no equation."""
        field = self._field
        if len(field.sides) == 1 and field.domain.derivatives(field.equation, 1):
            side = UPSTREAM.get(field.lean, side)
        return 0 if side == "left" else len(self._names) - 1

    def _starts(self) -> tuple[list[SX], list[float]]:
        """Also at the parameters' values."""
        starts = self._grid.on_nodes(self._field.start)
        values = self._model.at_start(starts)
        if not np.isfinite(values).all():
            position = self._grid.nodes[~np.isfinite(values)][0]
            raise ModelError(
                f"{self._field.place} has no finite start at {self._field.domain.name} = {position:g}. "
                "Look for a division by zero, or a function outside its domain."
            )
        is_zero: NDArray = np.abs(values) < _ROUNDING * np.abs(values).max()
        exact = [
            SX(0) if zero and start.is_constant() else start
            for zero, start in zip(is_zero, starts.elements(), strict=True)
        ]
        return exact, np.where(is_zero, 0.0, values).tolist()

    def _correlate(self, length: float) -> None:
        field = self._field
        pairs = zip(self._names, self._grid.nodes.tolist(), strict=True)
        positions = {name: position for i, (name, position) in enumerate(pairs) if i not in self._tied}
        if len(positions) > MAX_CORRELATED_NODES:
            raise ModelError(
                f"{field.place} has a correlation_length over {len(positions)} states, and the limit is "
                f"{MAX_CORRELATED_NODES}. Use fewer nodes: collocation needs far fewer than differences."
            )
        for pair in combinations(positions, 2):
            coefficient = math.exp(-abs(positions[pair[0]] - positions[pair[1]]) / length)
            for kind in ("initial", "process"):
                self._model.correlations.add(self._model.source, kind, positions, pair, coefficient)
