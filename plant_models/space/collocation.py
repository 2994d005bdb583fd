"""Orthogonal collocation on finite elements.

In each element a field is the polynomial through the two ends and the Radau or Legendre points. Neighbours
share the node at their *joint*, but each has its own slope there.
"""

import casadi
import numpy as np
from casadi import DM, SX

from plant_models.space.domain import Domain
from plant_models.space.polynomials import differentiation, leading_weights, piecewise, quadrature
from plant_models.space.records import Lean, Side

_INSIDE = (
    1e-12  # of the domain: how far from a joint each side is looked at, since a material may change there
)
_SHARE_BEFORE = {"backward": 1.0, "forward": 0.0, "central": 0.5}


class Collocation:
    def __init__(self, domain: Domain) -> None:
        self._domain = domain
        extent = domain.extent
        edges = extent.edges
        self._shares = np.union1d(casadi.collocation_points(extent.points, extent.scheme), [0.0, 1.0])
        self._lengths = np.diff(edges)
        self._places = edges[:-1] + np.outer(self._shares, self._lengths)  # [point, element]
        self._places[-1] = edges[1:]
        self.nodes = np.append(self._places[:-1].T, edges[-1])
        self._step = len(self._shares) - 1  # nodes from one joint to the next
        self._numbers = np.add.outer(np.arange(self._step + 1), self._step * np.arange(len(self._lengths)))

    def on_nodes(self, expression: SX, lean: Lean = "central") -> SX:
        """A joint has the value of the element that it leans on."""
        values = self._on_elements(expression)
        nodes = casadi.vertcat(casadi.vec(values[:-1, :]), values[-1, -1])
        if len(self._lengths) > 1:
            before = _SHARE_BEFORE[lean]
            is_continuous = not self._domain.order(expression) and expression.is_symbolic()
            joints = (
                values[0, 1:] if is_continuous else before * values[-1, :-1] + (1 - before) * values[0, 1:]
            )
            nodes[self._numbers[0, 1:].tolist()] = joints.T
        return nodes

    def at(self, expression: SX, position: SX) -> SX:
        return piecewise(self._places, self._on_elements(expression), position)

    def integral(self, expression: SX) -> SX:
        weights = np.outer(quadrature(self._shares), self._lengths)
        return casadi.dot(DM(weights), self._on_elements(expression))

    def tied_nodes(self, sides: list[Side]) -> list[int]:
        """Where its equation does not hold, besides the ends, if a field has conditions on these sides."""
        if len(sides) == 2:
            return list(self._numbers[0, 1:].tolist())
        if not sides or self._domain.extent.scheme == "radau":
            return []
        return list(self._numbers[-1 if sides == ["left"] else 0].tolist())

    def ties(self, field: SX, equation: SX, sides: list[Side]) -> list[SX]:
        """What holds there instead. Legendre's points leave an element's far end to extrapolation."""
        if not self.tied_nodes(sides):
            return []
        if len(sides) == 2:
            return self._flux_jumps(field, equation)
        weights = leading_weights(self._shares)
        highest_power = DM(weights / weights[-1]).T @ self._on_elements(field)
        return list(highest_power.elements())

    def _flux_jumps(self, field: SX, equation: SX) -> list[SX]:
        """A jump of the flux would put an impulse in the equation. Several fluxes count as they do there."""
        domain = self._domain
        terms = domain.derivatives(equation, 2)
        fluxes = [domain.operands[term.name()] for term in terms] or [domain.derivative(field)]
        factors = [casadi.gradient(equation, term) for term in terms] if len(terms) > 1 else [SX(1)]
        jumps = SX.zeros(1, len(self._lengths) - 1)
        for flux, factor in zip(fluxes, factors, strict=True):
            values = self._on_elements(flux)
            jumps += self._on_elements(factor)[0, 1:] * (values[0, 1:] - values[-1, :-1])
        return list(jumps.elements())

    def _on_elements(self, expression: SX) -> SX:
        """[point, element]."""
        domain = self._domain

        def values_of(name: str) -> SX:
            if name in domain.operands:
                slopes = DM(differentiation(self._shares)) @ self._on_elements(domain.operands[name])
                return casadi.vec(slopes @ casadi.diag(DM(1 / self._lengths)))
            if name != domain.name:
                return domain.profiles[name].nodes[self._numbers.T.ravel().tolist()]
            places = self._places.copy()
            margin = _INSIDE * np.abs(self.nodes).max()
            places[0, 1:] += margin
            places[-1, :-1] -= margin
            return SX(places.T.ravel())

        return casadi.reshape(domain.sampled(expression, self._places.size, values_of), *self._places.shape)
