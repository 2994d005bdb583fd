"""One element of Radau collocation, with the readings at its start, as a stage of the NLP.

    variables  | x | z | y | X_1 Z_1 | ... | X_p Z_p |      X and Z: states and algebraics at the Radau points
    data       | t | dt | u | readings | 1/sd | a | b | c | each point's place and coefficients |

The readings' model values y are variables of their own, so the cost is a plain sum of losses. A discrete
model has one X, its update. Everything that changes from sample to sample is data. A solution's
sensitivities are those of the next x, then of y, and then, if any of them has a bound, of z.
"""

from typing import NamedTuple

import casadi
import numpy as np
from casadi import SX
from numpy.polynomial import polynomial

from estimator.losses import symbolic_loss
from estimator.modelling.plant import Plant
from kkt import Stage, Term
from kkt.compiled import Floats, Indices

START, LENGTH, INPUTS = 0, 1, 2  # columns of the data


class Columns(NamedTuple):
    """Where things start in a stage's variables (z, y, links) and in its data (the others)."""

    z: int
    y: int
    links: int
    readings: int
    precisions: int
    shapes: int


class Transcription:
    def __init__(self, plant: Plant, points: int) -> None:
        self.plant = plant
        nx, nz, ny, moving = plant.nx, plant.nz, plant.ny, plant.moving
        node = nx + nz + ny
        points, width = (1, moving) if plant.model.discrete else (points, moving + nz)
        self._inner = node + np.arange(points * width).reshape(points, width)
        self._known = np.arange(INPUTS + plant.nu)
        readings = len(self._known)
        self._sensor_data = readings + np.arange(5 * ny).reshape(5, ny).T

        nodes = np.array([0.0, *casadi.collocation_points(points, "radau")])
        basis = np.linalg.inv(
            np.vander(nodes, increasing=True)
        )  # column i: the polynomial that is 1 at node i
        slopes = polynomial.polyval(nodes[1:], polynomial.polyder(basis)).T[:, 1:]
        constants = np.array([[nodes[j + 1], *np.roll(slopes[j], -j)] for j in range(points)])
        self.blank_data = np.concatenate([np.zeros(readings + 5 * ny), constants.ravel()])
        # The element's first and second derivatives at its end, as weights on (x, X_1 .. X_p).
        self.end_derivatives = np.array(
            [polynomial.polyval(1.0, polynomial.polyder(basis, n)) for n in (1, 2)]
        )
        # The polynomial through the node and the points, at those of the element's two halves.
        self.halves = np.array([polynomial.polyval((half + nodes) / 2, basis).T for half in (0, 1)])
        self.points = np.vstack([np.r_[:moving, nx : nx + nz][:width], self._inner])
        self.trajectory = np.vstack([np.arange(moving), self._inner[:, :moving]])

        # A fresh stage starts with every point at the node's values.
        self.copies = np.concatenate([np.arange(node), *[np.r_[:moving, nx : nx + nz][:width]] * points])
        last_algebraics = np.arange(nx, nx + nz) if plant.model.discrete else self._inner[-1, moving:]
        self.end_values = np.r_[
            self.trajectory[-1], moving:nx, last_algebraics
        ]  # x and z at the element's end
        # Bounds hold at the samples. Between them, they hold only where they pick an equation's root.
        guarded = np.r_[np.zeros(nx, bool), plant.guarded, np.zeros(ny, bool)][self.copies]
        limited = guarded | (np.arange(len(self.copies)) < nx + nz)
        dynamics = self._update() if plant.model.discrete else self._collocation(constants.shape)
        has_bounded_algebraics = np.isfinite([plant.lower[nx:], plant.upper[nx:]]).any()
        self.stage = Stage(
            linking=nx,
            free=0,
            terms=(self._node(), self._losses(), dynamics),
            exit=self.end_values[:nx],
            lower=np.where(limited, plant.lower.take(self.copies, mode="clip"), -np.inf),
            upper=np.where(limited, plant.upper.take(self.copies, mode="clip"), np.inf),
            always_bounded=guarded,
            nominal=np.concatenate([plant.nominal, plant.sensor_sds])[self.copies],
            reported=np.r_[nx + nz : node, nx : nx + (nz if has_bounded_algebraics else 0)],
        )
        self.columns = Columns(
            nx, nx + nz, self.stage.layout.links, readings, readings + ny, readings + 2 * ny
        )

    def fresh_stage(self, node_values: Floats) -> Floats:
        """A starting row for the solver, from the node's x, z and y."""
        row = np.zeros(self.stage.layout.end)
        row[: len(self.copies)] = node_values[self.copies]
        return row

    def equation_place(self, equation: int) -> str:
        rates, residuals, readings = self.plant.equation_places()
        return [*residuals, *readings, *[*rates, *residuals] * len(self._inner)][equation]

    def _symbols(self) -> tuple[SX, SX, SX]:
        return SX.sym("x", self.plant.nx), SX.sym("z", self.plant.nz), SX.sym("known", len(self._known))

    def _term(self, variables: list[SX], data: list[SX], outputs: list[SX], *tables: Indices) -> Term:
        function = casadi.Function("term", [casadi.vertcat(*variables), casadi.vertcat(*data)], outputs)
        columns, numbers, defined = (np.atleast_2d(table) for table in tables)
        return Term(function, columns, numbers, defined - self.plant.nx)

    def _node(self) -> Term:
        (x, z, known), y = self._symbols(), SX.sym("y", self.plant.ny)
        _, residuals, readings = self.plant.equations(known[START], x, z, known[INPUTS:, 0])
        columns = np.arange(self._inner[0, 0])
        outputs = [casadi.vertcat(residuals, y - readings), SX(0)]
        return self._term([x, z, y], [known], outputs, columns, self._known, columns[self.plant.nx :])

    def _losses(self) -> Term:
        y, data = SX.sym("y"), SX.sym("sensor", 5)
        reading, precision, *shape = data.elements()
        cost, _, curvature = symbolic_loss((reading - y) * precision, *shape)
        columns = self.plant.nx + self.plant.nz + np.arange(self.plant.ny)[:, None]
        outputs = [SX(0, 1), cost, curvature * precision**2]
        return self._term([y], [data], outputs, columns, self._sensor_data, columns[:, :0])

    def _update(self) -> Term:
        moving = self.plant.moving
        (x, z, known), following = self._symbols(), SX.sym("X", moving)
        updated, _, _ = self.plant.equations(known[START], x, z, known[INPUTS:, 0])
        equations = following - casadi.if_else(known[LENGTH] > 0, updated, x[:moving])
        columns = np.concatenate([np.arange(self.plant.nx + self.plant.nz), self._inner[0]])
        return self._term([x, z, following], [known], [equations, SX(0)], columns, self._known, self._inner)

    def _collocation(self, constants_shape: tuple[int, ...]) -> Term:
        moving, points = self.plant.moving, len(self._inner)
        x, z, known = self._symbols()
        states = SX.sym("X", moving, points)  # this point's first
        place, coefficients = SX.sym("place"), SX.sym("coefficients", points)
        here = casadi.vertcat(states[:, 0], x[moving:, 0])
        rates, residuals, _ = self.plant.equations(
            known[START] + place * known[LENGTH], here, z, known[INPUTS:, 0]
        )
        slope = (states - casadi.repmat(x[:moving], 1, points)) @ coefficients
        columns = [
            np.r_[
                : self.plant.nx, np.roll(self._inner[:, :moving], -j, axis=0).ravel(), self._inner[j, moving:]
            ]
            for j in range(points)
        ]
        constants = self._sensor_data.max() + 1 + np.arange(np.prod(constants_shape)).reshape(constants_shape)
        return self._term(
            [x, casadi.vec(states), z],
            [known, place, coefficients],
            [casadi.vertcat(slope - known[LENGTH] * rates, residuals), SX(0)],
            np.array(columns),
            np.hstack([np.tile(self._known, (points, 1)), constants]),
            self._inner,
        )
