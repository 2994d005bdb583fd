"""The equations and costs of one element of the control problem."""

from functools import cached_property
from typing import NamedTuple

import casadi
import numpy as np
from casadi import SX

from estimator.collocation.transcription import INPUTS, LENGTH, START, Transcription
from kkt import Term
from kkt.kernels import Floats, Tape, record_tape
from optimal_control.formulating.memory import Store
from optimal_control.formulating.places import Places
from optimal_control.formulating.risk import share_of_risk
from optimal_control.formulating.steered_plant import Measures, SteeredPlant
from plant_models.control_records import Limit
from plant_models.goal import Goal


class _Spending(NamedTuple):
    equations: dict[int, SX]
    cost: SX
    penalty: SX  # for the solver's sake


class Terms:
    """The transcription's own terms, with variables in place of their inputs; the memory; and the goal.

    `constants` are the data that follow those of `Places`.
    """

    def __init__(
        self,
        steered: SteeredPlant,
        goal: Goal,
        transcription: Transcription,
        stores: list[Store],
        places: Places,
    ) -> None:
        self._steered = steered
        self._goal = goal
        self._transcription = transcription
        self._stores = stores
        self._places = places
        self.variables = SX.sym("s", places.size)
        self.data = SX.sym("data", places.data_size)
        self.constants: list[float] = []

    def steered(self, term: Term, shares: Floats) -> Term:
        """A term of the transcription, whose points lie at these shares of the element."""
        places = self._places
        variables, known = term.function.sx_in()
        share = SX.sym("share")
        told = SX(known)
        told[START] = self._stretch() * known[START]
        told[LENGTH] = self._stretch() * known[LENGTH]
        told[INPUTS : INPUTS + self._steered.plant.nu] = self.feeds(share)
        equations = term.function(variables, told)[0]
        values = np.concatenate([feed.values for feed in places.feeds])
        positions = np.ravel([[feed.start, feed.share] for feed in places.feeds])
        inputs = [
            casadi.vertcat(variables, self.variables[values]),
            casadi.vertcat(known, self.data[positions], share),
        ]
        columns = places.data_size + len(self.constants) + np.arange(len(shares))
        self.constants += shares.tolist()
        each = len(shares), 1
        return Term(
            casadi.Function("steered", inputs, [equations, SX(0)]),
            np.hstack([places.own[term.variables], np.tile(values, each)]),
            np.column_stack([term.data, np.tile(positions, each), columns]),
            term.equations,
        )

    def memory(self) -> Term:
        """Write the choices, measure the moves, and read the feeds."""
        places = self._places
        s = self.variables
        data = self.data
        values: dict[int, SX] = {}
        cost = SX(0)
        for store, at in zip(self._stores, places.stores, strict=True):
            if store.control is None:
                continue
            choices = s[at.choices]
            is_written = casadi.sum1(data[at.writes])
            for (slot, knot), place in np.ndenumerate(at.written):
                kept = s[at.memory[slot, knot]]
                values[place] = data[at.writes[slot]] * choices[knot] + (1 - data[at.writes[slot]]) * kept
            cost += (
                data[places.idleness] * (1 - is_written) * casadi.sumsqr((choices - store.guess) / store.size)
            )
            if len(at.moves):
                before = casadi.dot(data[at.follows], s[at.memory[:, -1]])
                moves = is_written * casadi.diff(casadi.vertcat(before, choices))
                values |= zip(at.moves.tolist(), moves.elements(), strict=True)
            if store.control.move_scale:
                weight = data[places.weight] * data[places.move_probability]
                cost += weight * casadi.sumsqr(s[at.moves] / store.control.move_scale)
        for feed in places.feeds:
            for place, slots in zip(feed.values, places.stores[feed.store].written.T, strict=True):
                if place not in slots:
                    values[place] = data[feed.known] + casadi.dot(data[feed.reads], s[slots])
        return self._term({place: s[place] - value for place, value in values.items()}, cost)

    def goal(self) -> Term:
        """The costs, and the equations of the limits' values."""
        places = self._places
        data = self.data
        equations, cost, penalty = self._spending
        if places.risk:
            share = share_of_risk(self._goal.options, places, places.risk, self.variables, data, cost)
            equations = equations | {at: self.variables[at] - value for at, value in share.values.items()}
            cost = share.cost
            penalty = penalty + data[places.idleness] * share.idle
        return self._term(equations, data[places.weight] * data[places.probability] * cost + penalty)

    def spending(self) -> Term:
        """The cost of its own scenario, without the moves."""
        return self._term({}, self._spending.cost)

    @cached_property
    def _spending(self) -> _Spending:
        places = self._places
        data = self.data
        s = self.variables
        weights = self._transcription.scheme.quadrature()
        end = self._measures(s[places.end_values], 1.0)
        nodes = self._at_nodes()
        scales = casadi.DM([aim.target.scale for aim in self._goal.targets.values()])
        misses = casadi.sumsqr((end.targets - data[places.targets]) / scales) if len(places.targets) else 0
        cost = self.length() * self._mean_running_cost(nodes)
        cost += casadi.if_else(data[places.ends_interval], misses, 0)
        cost += casadi.if_else(data[places.ends_horizon], end.final_cost, 0)

        equations = self._algebraics_after_a_step()
        penalty = SX(0)
        for i, ((_, limit), at) in enumerate(zip(self._steered.limits.values(), places.limits, strict=True)):
            imposed = nodes[: len(at.values)] if at.at_points else [end]
            found = casadi.vertcat(*(each.limits[i] for each in imposed))
            values = s[at.values]
            excesses = values if limit.equals is not None else s[at.excesses] if len(at.excesses) else SX(0)
            found -= excesses if limit.equals is None else limit.equals
            if limit.at == "end":
                found = casadi.if_else(data[places.ends_horizon], found, _inside(limit, data[at.size]))
            equations |= zip(at.values.tolist(), (values - found).elements(), strict=True)
            if limit.soft_scale:
                shares = (
                    1 if limit.at == "end" else data[places.share] * casadi.DM(weights if at.at_points else 1)
                )
                cost += casadi.sum1(shares * (excesses / limit.soft_scale) ** 2)
            elif limit.equals is not None:
                penalty += data[places.firmness] * casadi.sumsqr(values / data[at.size])
                penalty += casadi.dot(data[at.slopes], values)
        return _Spending(equations, cost, penalty)

    def cost_errors(self) -> Tape:
        """The running cost's integral over the element less Gauss' for one more point, and its size."""
        scheme = self._transcription.scheme
        places, weights = np.polynomial.legendre.leggauss(len(scheme.points) + 1)
        finer = casadi.vertcat(*(self._between(share).running_cost for share in ((places + 1) / 2).tolist()))
        error = self._mean_running_cost(self._at_nodes()) - casadi.dot(casadi.DM(weights / 2), finer)
        size = casadi.dot(casadi.DM(weights / 2), casadi.fabs(finer))
        gather = np.r_[: self.variables.numel(), -1 : -1 - self.data.numel() : -1][None]
        results = self.length() * casadi.vertcat(error, size)
        return record_tape(casadi.vertcat(self.variables, self.data), results, gather, np.array([[0, 1]]))

    def _mean_running_cost(self, nodes: list[Measures]) -> SX:
        weights = self._transcription.scheme.quadrature()
        costs = casadi.vertcat(*(point.running_cost for point in nodes[: len(weights)]))
        return casadi.dot(casadi.DM(weights), costs)

    def _at_nodes(self) -> list[Measures]:
        """The later ones, just inside the end, where the goal may switch; or a discrete step's start."""
        plant = self._steered.plant
        if not plant.is_integrated:
            return [self._measures(self.variables[self._places.own[: plant.nx + plant.nz]], 0.0)]
        shares = self._transcription.scheme.nodes[1:] * (1 - self._transcription.inside)
        pairs = zip(self._places.polynomials[1:], shares.tolist(), strict=True)
        return [self._measures(self._with_parameters(self.variables[row]), share) for row, share in pairs]

    def _between(self, share: float) -> Measures:
        nodes = casadi.horzcat(*(self.variables[row] for row in self._places.polynomials))
        return self._measures(self._with_parameters(nodes @ self._transcription.scheme.weights(share)), share)

    def _with_parameters(self, states_and_z: SX) -> SX:
        plant = self._steered.plant
        parameters = self.variables[plant.moving : plant.nx, 0]
        return casadi.vertcat(states_and_z[: plant.moving], parameters, states_and_z[plant.moving :, 0])

    def _algebraics_after_a_step(self) -> dict[int, SX]:
        plant = self._steered.plant
        if plant.is_integrated or not plant.nz:
            return {}
        residuals = plant.evaluate(*self._arguments(self.variables[self._places.end_values], 1.0)).residuals
        return dict(zip(self._places.end_values[plant.nx :].tolist(), residuals.elements(), strict=True))

    def _measures(self, x_and_z: SX, share: float) -> Measures:
        return self._steered.measures(*self._arguments(x_and_z, share))

    def _arguments(self, x_and_z: SX, share: float) -> tuple[SX, SX, SX, SX]:
        nx = self._steered.plant.nx
        return self.time(SX(share)), x_and_z[:nx, 0], x_and_z[nx:, 0], self.feeds(SX(share))

    def time(self, share: SX) -> SX:
        return self._stretch() * (self.data[START] + share * self.data[LENGTH])

    def length(self) -> SX:
        return self._stretch() * self.data[LENGTH]

    def feeds(self, share: SX) -> SX:
        """Their values at that share of the element."""
        values = []
        for feed in self._places.feeds[: self._steered.plant.nu]:
            weights = self._stores[feed.store].weights(self.data[feed.start] + share * self.data[feed.share])
            values.append(casadi.dot(casadi.vertcat(*weights), self.variables[feed.values]))
        return casadi.vertcat(SX(0, 1), *values)

    def _stretch(self) -> SX:
        feeds = self._places.feeds
        return self.variables[feeds[-1].values] if len(feeds) > self._steered.plant.nu else SX(1)

    def _term(self, equations: dict[int, SX], cost: SX) -> Term:
        """Each equation is given by the variable that it defines."""
        places = self._places
        results = [casadi.vertcat(SX(0, 1), *equations.values()), cost]
        names = {symbol.name() for symbol in casadi.symvar(casadi.vertcat(*results))}
        used = np.array(
            [i for i, symbol in enumerate(self.variables.elements()) if symbol.name() in names], int
        )
        return Term(
            casadi.Function("term", [self.variables[used.tolist(), 0], self.data], results),
            used[None],
            np.arange(places.data_size)[None],
            np.array([[*equations]], int) - places.interior,
        )


def _inside(limit: Limit, size: SX) -> SX:
    """A value well within its bounds, for where it is not imposed."""
    room = casadi.fmin(size, (limit.max - limit.min) / 2)
    return casadi.fmin(casadi.fmax(0, limit.min + room), limit.max - room)
