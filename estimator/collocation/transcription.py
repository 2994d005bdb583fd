"""One element of collocation as a stage of the NLP."""

from collections.abc import Iterator

import casadi
import numpy as np
from casadi import SX

from estimator.collocation.plant import Plant
from estimator.collocation.scheme import Scheme
from kkt import Defect, Stage, Term
from kkt.kernels import Floats, Indices
from plant_models.control_records import Collocation

# Columns of a stage's data.
START = 0
LENGTH = 1
INPUTS = 2

# The model is evaluated this share of an element inside its ends, where it may switch in t.
_INSIDE = 1e-7


class Transcription:
    """The element from t to t + h, with the *node* (x, z, y) at t, and (X_j, Z_j) at the points t + c_j h.

        0 = residuals(t, x, z, u)                     y = readings(t, x, z, u)
        0 = residuals(t + c_j h, X_j, Z_j, u)         sum_i D_ji (X_i - x) = h rates(t + c_j h, X_j, Z_j, u)

        variables  | x | z | y | X_1 Z_1 | ... | X_p Z_p |
        data       | t | h | u | each point's c and row of D | the defect's constants |

    Impulses act between the node and the polynomials, which then start from x after them.
    If t + h is not a point, one more X and Z follow: the polynomials' end, and the algebraics that suit it.
    The last X leaves for the next stage. A discrete model has one X, its update, and a model with no states
    has only the node. The sensors' model values y are variables of their own, so that a cost can be a plain
    sum over them. All that changes from sample to sample is data. A solution's sensitivities are those of the
    last X, then of y, then of z if it has a bound.
    """

    def __init__(self, plant: Plant, points: int, collocation: Collocation = "radau") -> None:
        self.plant = plant
        self.scheme = Scheme(points, collocation) if plant.is_integrated else Scheme(1, "radau")
        points = len(self.scheme.points)
        later_nodes = len(self.scheme.nodes) - 1
        nx = plant.nx
        moving = plant.moving
        self.node_size = nx + plant.nz + plant.ny
        algebraics = np.arange(nx, nx + plant.nz)
        at_node = np.r_[:moving, algebraics] if plant.is_integrated else np.arange(moving)
        self._inner = self.node_size + np.arange(later_nodes * len(at_node)).reshape(later_nodes, -1)
        self._known = np.arange(INPUTS + plant.nu)

        differentiation = self.scheme.rise_weights(self.scheme.points, derivative=1)
        self.inside = _INSIDE if plant.time_switches.numel() else 0.0
        places = self.scheme.points * (1 - self.inside)
        constants = np.array([[places[j], *np.roll(differentiation[j], -j)] for j in range(points)])
        self.blank_data = np.r_[np.zeros(len(self._known)), constants.ravel()]

        # Where the variables are: a row for each of the scheme's nodes, of the states and algebraics.
        self.polynomials = np.vstack([at_node, self._inner])
        last_algebraics = self._inner[-1, moving:] if plant.is_integrated else algebraics
        self.end_values = np.r_[self._inner[-1, :moving], moving:nx, last_algebraics]  # x and z at t + h
        # For each variable, the node's variable of which it is a later value.
        self.copies = np.r_[: self.node_size, np.tile(at_node, later_nodes)]

        terms, self.term_shares = zip(*self._terms(), strict=True)
        defect = self._defect() if plant.is_integrated else None

        # Bounds hold at the samples. Between them, they hold only where they pick an equation's root.
        guarded = np.isin(self.copies, algebraics[plant.guarded])
        limited = guarded | (np.arange(len(self.copies)) < nx + plant.nz)
        has_bounded_algebraics = np.isfinite([plant.lower[nx:], plant.upper[nx:]]).any()
        self.stage = Stage(
            linking=nx,
            free=0,
            terms=terms,
            exit=self.end_values[:nx],
            lower=np.where(limited, plant.lower.take(self.copies, mode="clip"), -np.inf),
            upper=np.where(limited, plant.upper.take(self.copies, mode="clip"), np.inf),
            always_bounded=guarded,
            nominal=np.concatenate([plant.nominal, plant.sensor_sds])[self.copies],
            reported=np.r_[nx + plant.nz : self.node_size, algebraics[: plant.nz * has_bounded_algebraics]],
            defect=defect,
        )

    def resting_row(self, node_values: Floats) -> Floats:
        """A start for the solver, with every point at the node's x and z, and no multipliers."""
        row = np.zeros(self.stage.layout.end)
        row[: len(self.copies)] = node_values[self.copies]
        return row

    def adapted(self, rows: Floats) -> Floats:
        """Stored rows, which may have had other collocation points."""
        return rows if rows.shape[1] == self.stage.layout.end else np.array([*map(self.resting_row, rows)])

    def part_of(self, rows: Floats, start: float, end: float) -> Floats:
        """Rows for that part of each element, on the same polynomials."""
        parts = rows.copy()
        places = start + (end - start) * self.scheme.nodes
        parts[:, self.polynomials] = self.scheme.weights(places) @ rows[:, self.polynomials]
        return parts

    def equation_place(self, equation: int) -> str:
        places = self.plant.equation_places()
        at_points = [*places.rates, *places.residuals] * len(self._inner)
        return [*places.residuals, *places.readings, *at_points][equation]

    def _terms(self) -> Iterator[tuple[Term, Floats]]:
        """Each with the shares of the element at which it sees the model."""
        yield self._node(), np.zeros(1)
        if self.plant.is_integrated:
            yield self._collocation(), self.scheme.points
        elif self.plant.moving:
            yield self._update(), np.zeros(1)
        if not self.scheme.ends_at_a_point:
            yield self._end(), np.ones(1)

    def _term(
        self, variables: list[SX], data: list[SX], equations: SX, columns: Indices, defined: Indices
    ) -> Term:
        """The equations are numbered after the variables that they define. Data beyond t, h and u follow."""
        inputs = [casadi.vertcat(*variables), casadi.vertcat(*data)]
        function = casadi.Function("term", inputs, [equations, SX(0)])
        points = len(columns)
        constants = np.arange(points * (inputs[1].numel() - len(self._known))).reshape(points, -1)
        numbers = np.hstack([np.tile(self._known, (points, 1)), len(self._known) + constants])
        return Term(function, columns, numbers, defined - self.plant.nx)

    def _channels(self, known: SX) -> SX:
        return self.plant.channels.on_element(known[INPUTS:, 0], known[START], known[LENGTH])

    def _after_impulses(self, known: SX, x: SX, z: SX) -> SX:
        jump = self.plant.after_impulses
        return jump(known[START], x, z, self._channels(known)) if jump else x[: self.plant.moving]

    def _first_values(self, known: SX, parameters: SX, polynomials: SX) -> SX:
        """Where the polynomials start. After an impulse, only the points know where the algebraics are."""
        node = polynomials[:, 0]
        if not self.plant.after_impulses:
            return node
        moving = self.plant.moving
        states = self._after_impulses(known, casadi.vertcat(node[:moving], parameters), node[moving:, 0])
        extrapolation = np.linalg.inv(np.vander(self.scheme.points, increasing=True))[0]
        has_jumped = casadi.norm_1(states - node[:moving]) > 0
        algebraics = casadi.if_else(has_jumped, polynomials[moving:, 1:] @ extrapolation, node[moving:, 0])
        return casadi.vertcat(states, algebraics)

    def _node(self) -> Term:
        x = self.plant.symbols.x
        z = self.plant.symbols.z
        y = SX.sym("y", self.plant.ny)
        known = SX.sym("known", len(self._known))
        model = self.plant.evaluate(known[START], x, z, known[INPUTS:, 0])
        gaps = self.plant.wiring.up_to_turns(y - model.readings, known[INPUTS:, 0])
        equations = casadi.vertcat(model.residuals, gaps)
        columns = np.arange(self.node_size)[None]
        return self._term([x, z, y], [known], equations, columns, columns[:, self.plant.nx :])

    def _update(self) -> Term:
        plant = self.plant
        x = plant.symbols.x
        z = plant.symbols.z
        following = SX.sym("X", plant.moving)
        known = SX.sym("known", len(self._known))
        updated = plant.evaluate(known[START], x, z, self._channels(known)).rates
        equations = following - casadi.if_else(known[LENGTH] > 0, updated, x[: plant.moving])
        columns = np.r_[: plant.nx + plant.nz, self._inner[0]][None]
        return self._term([x, z, following], [known], equations, columns, self._inner)

    def _defect(self) -> Defect:
        """How far the polynomials miss the model between the points. Its constants are added to the data."""
        plant = self.plant
        moving = plant.moving
        points = len(self.scheme.points)
        parameters = plant.symbols.x[moving:, 0]
        polynomials = SX.sym("polynomials", self.polynomials.shape[1], points + 1)
        known = SX.sym("known", len(self._known))
        place = SX.sym("place")
        interpolation = SX.sym("interpolation", points)
        differentiation = SX.sym("differentiation", points)
        projection = SX.sym("projection", points)

        first = self._first_values(known, parameters, polynomials)
        rises = polynomials[:, 1:] - casadi.repmat(first, 1, points)
        here = first + rises @ interpolation
        x = casadi.vertcat(here[:moving], parameters)
        model = plant.evaluate(
            known[START] + place * known[LENGTH], x, here[moving:, 0], self._channels(known)
        )
        defect = casadi.vertcat(
            rises[:moving, :] @ differentiation - known[LENGTH] * model.rates, model.residuals
        )
        function = casadi.Function(
            "defect",
            [
                casadi.veccat(parameters, polynomials),
                casadi.veccat(known, place, interpolation, differentiation, projection),
            ],
            [casadi.vec(defect @ projection.T), SX(0)],
        )

        places, shares = self.scheme.defect_quadrature()
        constants = np.column_stack(
            [
                places.clip(self.inside, 1 - self.inside),
                self.scheme.rise_weights(places),
                self.scheme.rise_weights(places, derivative=1),
                shares,
            ]
        )
        numbers = len(self.blank_data) + np.arange(constants.size).reshape(constants.shape)
        self.blank_data = np.r_[self.blank_data, constants.ravel()]
        each = (len(places), 1)
        term = Term(
            function,
            variables=np.tile(np.r_[moving : plant.nx, self.polynomials[: points + 1].ravel()], each),
            data=np.hstack([np.tile(self._known, each), numbers]),
            equations=np.tile(self._inner[:points].ravel() - plant.nx, each),
        )
        # Where fast modes are not damped, only the end's own equation is forced, which changes nothing.
        forced = self._inner if self.scheme.ends_at_a_point else self._inner[-1:]
        return Defect(term, forced[:, :moving] - plant.nx)

    def _collocation(self) -> Term:
        """One point's equations. It sees the points in rotation, its own first."""
        plant = self.plant
        moving = plant.moving
        points = len(self.scheme.points)
        x = plant.symbols.x
        z = plant.symbols.z
        states = SX.sym("X", moving, points)
        known = SX.sym("known", len(self._known))
        place = SX.sym("c")
        differentiation = SX.sym("D", points)

        here = casadi.vertcat(states[:, 0], x[moving:, 0])
        model = plant.evaluate(known[START] + place * known[LENGTH], here, z, self._channels(known))
        node_z = SX.sym("z", plant.nz if plant.after_impulses else 0)
        slope = (states - casadi.repmat(self._after_impulses(known, x, node_z), 1, points)) @ differentiation
        equations = casadi.vertcat(slope - known[LENGTH] * model.rates, model.residuals)
        columns = [
            np.r_[
                : plant.nx + node_z.numel(),
                np.roll(self._inner[:points, :moving], -j, axis=0).ravel(),
                self._inner[j, moving:],
            ]
            for j in range(points)
        ]
        variables = [x, node_z, casadi.vec(states), z]
        return self._term(
            variables, [known, place, differentiation], equations, np.array(columns), self._inner[:points]
        )

    def _end(self) -> Term:
        """The equations at t + h, where that is not a point."""
        plant = self.plant
        moving = plant.moving
        points = len(self.scheme.points)
        x = plant.symbols.x
        z = plant.symbols.z
        states = SX.sym("X", moving, points)
        end = SX.sym("end", moving)
        known = SX.sym("known", len(self._known))

        node_z = SX.sym("z", plant.nz if plant.after_impulses else 0)
        first = self._after_impulses(known, x, node_z)
        rise = (states - casadi.repmat(first, 1, points)) @ self.scheme.rise_weights(1.0)
        time = known[START] + (1 - self.inside) * known[LENGTH]
        model = plant.evaluate(time, casadi.vertcat(end, x[moving:, 0]), z, self._channels(known))
        equations = casadi.vertcat(end - first - rise, model.residuals)
        columns = np.r_[: plant.nx + node_z.numel(), self._inner[:points, :moving].ravel(), self._inner[-1]]
        variables = [x, node_z, casadi.vec(states), end, z]
        return self._term(variables, [known], equations, columns[None], self._inner[-1:])
