"""Finite differences.

    nodes    0       1       2  ...  n
    faces    0   1       2      ...  n + 1

A first derivative leans as the scheme says. A second one is the difference of the fluxes through a node's two
faces, so nothing is lost where a coefficient jumps. At an end that is the usual mirror node.
"""

import casadi
import numpy as np
from casadi import DM, SX

from plant_models.space.domain import Domain
from plant_models.space.polynomials import differentiation, piecewise
from plant_models.space.records import SIDES, Lean, Side

_END = {"left": 0, "right": -1}


class Differences:
    def __init__(self, domain: Domain) -> None:
        self._domain = domain
        self.nodes = nodes = domain.extent.edges
        self._faces = np.r_[nodes[0], (nodes[:-1] + nodes[1:]) / 2, nodes[-1]]

    def on_nodes(self, expression: SX, lean: Lean = "central") -> SX:
        domain = self._domain

        def values_of(name: str) -> SX:
            if name not in domain.operands:
                return self._plain(name)
            operand = domain.operands[name]
            if domain.order(operand):
                return casadi.diff(self._on_faces(operand)) / np.diff(self._faces)
            return self._leaning(self._slopes(operand), lean)

        return domain.sampled(expression, len(self.nodes), values_of)

    def at(self, expression: SX, position: SX) -> SX:
        """A slope is known best on the faces."""
        is_flux = self._domain.order(expression) == 1
        places = self._faces if is_flux else self.nodes
        values = self._on_faces(expression) if is_flux else self.on_nodes(expression)
        return piecewise(
            np.array([places[:-1], places[1:]]), casadi.horzcat(values[:-1], values[1:]).T, position
        )

    def integral(self, expression: SX) -> SX:
        return casadi.dot(DM(np.diff(self._faces)), self.on_nodes(expression))

    def tied_nodes(self, sides: list[Side]) -> list[int]:
        """The equation holds at every inner node."""
        return []

    def ties(self, field: SX, equation: SX, sides: list[Side]) -> list[SX]:
        return []

    def _on_faces(self, expression: SX) -> SX:
        domain = self._domain

        def values_of(name: str) -> SX:
            if name in domain.operands:
                return self._slopes(domain.operands[name])
            values = self._plain(name)
            return casadi.vertcat(values[0], (values[:-1] + values[1:]) / 2, values[-1])

        return domain.sampled(expression, len(self._faces), values_of)

    def _plain(self, name: str) -> SX:
        return SX(self.nodes) if name == self._domain.name else self._domain.profiles[name].nodes

    def _slopes(self, operand: SX) -> SX:
        """On the faces."""
        left, right = (self._end_slope(operand, side) for side in SIDES)
        return casadi.vertcat(left, casadi.diff(self.on_nodes(operand)) / np.diff(self.nodes), right)

    def _leaning(self, slopes: SX, lean: Lean) -> SX:
        """From the faces to the nodes."""
        shares = {
            "backward": 0.0,
            "forward": 1.0,
            "central": (self.nodes - self._faces[:-1]) / np.diff(self._faces),
        }
        after = DM(shares[lean])
        return (1 - after) * slopes[:-1] + after * slopes[1:]

    def _end_slope(self, operand: SX, side: Side) -> SX:
        """By the chain rule, so that a condition on a field's slope reaches every flux that has the field."""
        domain = self._domain
        symbols = domain.symbols(operand)
        slopes = [
            SX(1) if each.name() == domain.name else self._field_slope(each.name(), side) for each in symbols
        ]
        gradient = casadi.gradient(operand, casadi.vertcat(*symbols)).elements()
        factors = [domain.sampled(each, 1, lambda name: self._plain(name)[_END[side]]) for each in gradient]
        return casadi.dot(casadi.vertcat(*factors), casadi.vertcat(*slopes))

    def _field_slope(self, name: str, side: Side) -> SX:
        profile = self._domain.profiles[name]
        if side in profile.slopes:
            return profile.slopes[side]
        count = min(2 if self._domain.extent.ends == "one_sided" else 3, len(self.nodes))
        near = slice(count) if side == "left" else slice(len(self.nodes) - count, len(self.nodes))
        return casadi.dot(DM(differentiation(self.nodes[near])[_END[side]]), profile.nodes[near])
