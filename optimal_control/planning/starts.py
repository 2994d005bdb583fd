"""Starts for the solver: from guesses, or from a solution on another grid."""

from collections.abc import Iterator
from typing import NamedTuple

import casadi
import numpy as np

from estimator.collocation.transcription import START
from kkt import SolveError
from kkt.kernels import Floats, Indices
from optimal_control.formulating.formulation import Formulation, on_stages
from optimal_control.formulating.memory import Store
from optimal_control.formulating.risk import start_risk
from optimal_control.planning.grid import Grid, Setting, Situation
from optimal_control.planning.simulation import Simulation
from plant_models.control_records import Control

# Of each control's size. At rest, a plant may sit on a saddle, or be deaf to its controls to first order.
_DITHERS = 0.003, 0.2
_RUNAWAY = 1e4  # times a state's start
_EXPLOSION = 1e3  # in the horizon's second half
_MOST_STEPS = 2000  # An unstable plant may run into a singularity, where the integrator would crawl for long.


class _Carry(NamedTuple):
    """How rows pass from one grid to another."""

    old: Grid
    new: Grid
    elapsed: float
    sources: Indices
    parts: Indices  # the stages that are only part of their source
    weights: Floats  # of that one's polynomials, for each


class Starts:
    def __init__(self, formulation: Formulation) -> None:
        self._simulation = Simulation(formulation, _MOST_STEPS)
        self._formulation = formulation
        self._places = places = formulation.places
        self._carry: _Carry | None = None  # the last, which a controller needs again and again
        own_feeds = [
            *places.feeds[: len(formulation.steered.model.inputs)],
            *places.feeds[formulation.steered.plant.nu :],
        ]
        self._chosen_feeds = np.concatenate(
            [feed.values for feed in own_feeds if formulation.stores[feed.store].control]
        )
        layout = formulation.stage.layout
        # The multipliers of each control's bounds and move limits.
        self._multipliers = [
            layout.bound_duals + np.flatnonzero(np.isin(layout.bound_variables, np.r_[at.choices, at.moves]))
            for at in places.stores
        ]

    def cold(self, setting: Setting, near: Floats | None) -> Iterator[Floats]:
        """With no multipliers, the most promising first."""
        situation, _, grid = setting
        data = setting.data(self._formulation)
        if near is not None:
            yield np.where(np.arange(near.shape[1]) < self._places.size, near, 0.0)
        for share in _DITHERS:
            resting = self._resting(situation, grid, share)
            if self._formulation.goal.guesses:
                yield self._completed(grid, data, self._guessed(situation, grid, resting))
            if (simulated := self._simulated(setting, resting)) is not None:
                yield self._completed(grid, data, simulated)
            yield self._completed(grid, data, resting)

    def _resting(self, situation: Situation, grid: Grid, dither: float) -> Floats:
        """The states stay at their start, and the controls near their guesses."""
        formulation = self._formulation
        places = self._places
        steered = formulation.steered
        plant = steered.plant
        rows = np.zeros((len(grid.data), formulation.stage.layout.end))
        for own, x in zip(grid.by_scenario(rows), situation.entries, strict=True):
            node = np.r_[x, plant.algebraic_guesses, np.zeros(plant.ny)]
            own[:, places.own] = node[formulation.transcription.copies]
            own[:, places.end_values] = node[: len(places.end_values)]
        for i, (store, at) in enumerate(zip(formulation.stores, places.stores, strict=True)):
            values = store.guess if store.control else situation.inputs[i]
            if store.control and i < len(situation.inputs):
                values = _dithered(store, store.control, dither, i, grid)
            rows[:, np.r_[at.memory.ravel(), at.written.ravel(), at.choices]] = values
        rows[0, plant.nx : places.linking] = places.first_memory(situation.inputs)
        for feed in places.feeds:
            written = rows[:, places.stores[feed.store].written[0]]
            is_read = grid.data[:, feed.reads].any(axis=1, keepdims=True)
            rows[:, feed.values] = np.where(is_read, written, grid.data[:, [feed.known]])
        self._choose(grid, rows)
        return rows

    def carried_over(self, old: Grid, old_rows: Floats, grid: Grid, elapsed: float) -> Floats:
        """To a horizon that starts that much later. Beyond the old one's end, its last element repeats."""
        if not (
            self._carry
            and self._carry.old is old
            and self._carry.new is grid
            and self._carry.elapsed == elapsed
        ):
            self._carry = self._carry_between(old, grid, elapsed)
        carry = self._carry
        rows = old_rows.take(carry.sources, axis=0)
        if len(carry.parts):
            polynomials = carry.parts[:, None, None], self._places.polynomials
            rows[polynomials] = carry.weights @ rows[polynomials]
        self._choose(grid, rows)
        return rows

    def _carry_between(self, old: Grid, grid: Grid, elapsed: float) -> _Carry:
        scheme = self._formulation.transcription.scheme
        starts = grid.starts + elapsed
        elements = old.starts.searchsorted(starts + grid.lengths / 2, "right") - 1
        sources = np.add.outer(len(old.starts) * np.arange(grid.scenarios), elements).ravel()
        shares = np.tile(grid.lengths / old.lengths[elements], grid.scenarios)
        begins = np.tile((starts - old.starts[elements]) / old.lengths[elements], grid.scenarios)
        parts = np.flatnonzero(shares < 0.999)
        nodes = (begins[parts, None] + shares[parts, None] * scheme.nodes).clip(0, 1)
        weights = scheme.weights(nodes.ravel()).reshape(*nodes.shape, len(scheme.nodes))
        return _Carry(old, grid, elapsed, sources, parts, weights)

    def _choose(self, grid: Grid, rows: Floats) -> None:
        """Make the choices those that the feeds show, and idle where nothing is written."""
        formulation = self._formulation
        rows[:, formulation.choices] = rows.take(self._chosen_feeds, axis=1)
        for i in [] if grid.writes_always else range(len(formulation.stores)):
            at = self._places.stores[i]
            idle = np.flatnonzero(~grid.is_written[:, i])[:, None]
            rows[idle, at.choices] = formulation.stores[i].guess
            rows[idle, np.r_[at.moves, self._multipliers[i]]] = 0.0

    def _simulated(self, setting: Setting, resting: Floats) -> Floats | None:
        """None if the plant runs away under the guesses."""
        places = self._places
        plant = self._formulation.steered.plant
        try:
            found = self._simulation.run(setting, resting)
        except SolveError:
            return None
        peaks = np.abs(found.x).max(axis=1)
        start = np.abs(setting.situation.entries[0])
        early = peaks[: (len(setting.grid.starts) + 1) // 2].max(axis=0)
        if (peaks > np.where(start > 0, _RUNAWAY * start, _EXPLOSION * early)).any():
            return None
        unknowns = np.concatenate([found.x, found.z], axis=2)[:, self._simulation.nodes].clip(
            plant.lower, plant.upper
        )
        rows = resting.copy()
        rows[:, places.own[: plant.nx + plant.nz]] = unknowns[:, 0]
        rows[:, places.polynomials] = unknowns[..., self._formulation.transcription.polynomials[0]]
        rows[:, places.end_values] = unknowns[:, -1]
        return rows

    def _guessed(self, situation: Situation, grid: Grid, resting: Floats) -> Floats:
        rows = resting.copy()
        formulation = self._formulation
        steered = formulation.steered
        t, x, _, _ = steered.plant.symbols
        times = (
            situation.time
            + grid.starts[:, None]
            + grid.lengths[:, None] * formulation.transcription.scheme.nodes
        )
        for name, expression in formulation.goal.guesses.items():
            guess = casadi.Function("guess", [t, x], [steered.of_model(expression)])
            columns = self._places.polynomials[:, list(steered.model.states).index(name)]
            for own, entry in zip(grid.by_scenario(rows), situation.entries, strict=True):
                own[:, columns] = guess(times.reshape(1, -1), entry).full().reshape(times.shape)
        return rows

    def _completed(self, grid: Grid, data: Floats, rows: Floats) -> Floats:
        rows = self._with_limits(data, rows)
        if self._places.risk:
            term = self._formulation.terms.spending()
            spending = np.nan_to_num(on_stages(term.function, term, rows, data)[1].full(), posinf=0, neginf=0)
            start_risk(self._places.risk, spending.reshape(grid.scenarios, -1), grid.by_scenario(rows))
        return rows

    def _with_limits(self, data: Floats, rows: Floats) -> Floats:
        """An equality starts as if it held, since its cost is so firm."""
        formulation = self._formulation
        places = self._places
        steered = formulation.steered
        if not places.limits:
            return rows
        nx = steered.plant.nx
        ends = rows[:, places.end_values].T
        feeds = rows[:, [feed.values[0] for feed in places.feeds[: steered.plant.nu]]].T
        values = np.nan_to_num(
            steered.measures(data[None, :, START], ends[:nx], ends[nx:], feeds).limits.full()
        )
        for found, (_, limit), at in zip(values, steered.limits.values(), places.limits, strict=True):
            if limit.equals is None:
                rows[:, at.values] = found.clip(limit.min, limit.max)[:, None]
        return rows


def _dithered(store: Store, control: Control, share: float, number: int, grid: Grid) -> Floats:
    """A column of values about the guess: an offset, and a wave that differs between the controls."""
    phases = np.tile(grid.intervals / len(grid.firsts), grid.scenarios)[:, None]
    reach = min(share * store.size, (control.max_move or np.inf) / 4)
    values = store.guess + reach * (0.3 + 0.7 * np.cos(2 * np.pi * (number + 1) * phases + number))
    return np.asarray(values.clip((control.min + store.guess) / 2, (control.max + store.guess) / 2))
