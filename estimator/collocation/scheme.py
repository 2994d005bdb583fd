"""Collocation on the unit element, at Radau's points or Legendre's."""

import casadi
import numpy as np
from numpy.polynomial import legendre, polynomial

from kkt.kernels import Floats
from plant_models.control_records import Collocation


class Scheme:
    """A state is the polynomial through its value at 0 and at the p `points`, where it meets the model.

    Radau's last point is 1. The end of an element is then right to order 2p - 1, and fast modes are damped.
    Legendre's points all lie inside. The end is right to order 2p, and fast modes keep their size.
    The `nodes` are 0, the points, and 1 if that is not one of them.
    """

    def __init__(self, points: int, kind: Collocation) -> None:
        self.points = np.array(casadi.collocation_points(points, kind))
        self.ends_at_a_point = kind == "radau"
        self.order = 2 * points - self.ends_at_a_point
        through = np.r_[0.0, self.points]
        self.nodes = through if self.ends_at_a_point else np.r_[through, 1.0]
        # An end that is not a point follows from the polynomial, and so has no weight in it.
        self._lagrange = np.zeros((len(through), len(self.nodes)))
        self._lagrange[:, : len(through)] = np.linalg.inv(np.vander(through, increasing=True))

    def weights(self, places: Floats | float, derivative: int = 0) -> Floats:
        """The polynomial or a derivative of it at each place, as a row of weights on the nodes' values."""
        return np.array(polynomial.polyval(places, polynomial.polyder(self._lagrange, derivative)).T, float)

    def rise_weights(self, places: Floats | float, derivative: int = 0) -> Floats:
        """The same, as weights on how far each point's value is above that at 0."""
        return self.weights(places, derivative)[..., 1 : 1 + len(self.points)]

    def quadrature(self) -> Floats:
        """The points' weights in an integral over the element."""
        powers = np.vander(self.points, increasing=True).T
        return np.asarray(np.linalg.solve(powers, 1 / np.arange(1, len(powers) + 1)), float)

    def defect_quadrature(self) -> tuple[Floats, Floats]:
        """Where to sample the defect between the points, and a row for each place of what it adds at them.

        The defect is zero at the points. Its projection on polynomials of degree p - 1 is not, and drives the
        same error at the element's end, to leading order. Lobatto's rule finds the projection. The weights
        make the estimate of `kkt.Defect` exact for very fast modes.
        """
        count = len(self.points)
        lobatto = legendre.Legendre.basis(count + 1 if self.ends_at_a_point else count + 2)
        places = np.r_[-1.0, lobatto.deriv().roots().real, 1.0]
        weights = 1 / (len(places) * (len(places) - 1) * lobatto(places) ** 2)
        moments = weights[:, None] * legendre.legvander(places, count) * (2 * np.arange(count + 1) + 1)
        at_points = legendre.legvander(2 * self.points - 1, count - 1).T
        projection = moments[:, :-1] @ at_points
        if self.ends_at_a_point:
            return (places[:-1] + 1) / 2, 2 * count * projection[:-1]  # The rule's last place is a point.
        # Most of this defect is Legendre's polynomial of degree p, which has no projection and is zero at the
        # points. The one of degree p - 1 stands in for it, which errs on the safe side for slow modes.
        return (places + 1) / 2, projection + np.outer(moments[:, -1], at_points[-1]) / 2
