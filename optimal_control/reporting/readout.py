"""From the solver's rows to a `Plan`."""

from collections.abc import Iterable
from functools import cached_property

import casadi
import numpy as np

from kkt.kernels import Floats
from optimal_control.formulating.formulation import Formulation
from optimal_control.planning.grid import Setting
from optimal_control.planning.simulation import Simulation, Track
from optimal_control.planning.sizes import Sizes
from optimal_control.reporting.breaches import breaches_along
from optimal_control.reporting.plan import Plan, ScenarioPlan


class Readout:
    def __init__(self, formulation: Formulation, simulation: Simulation) -> None:
        self._formulation = formulation
        self._simulation = simulation

    def plan(
        self, setting: Setting, rows: Floats, sizes: Sizes, doubt: str | None, track: Track | None = None
    ) -> Plan:
        """The limits are judged along the track, or else at the collocation points."""
        formulation = self._formulation
        goal = formulation.goal
        data = setting.data(formulation)
        own = self.track(setting, rows)
        tables = self._tables(setting, rows, own)
        limits, warnings = breaches_along(formulation, track or own, sizes, is_simulated=track is not None)
        times = tables[0].times
        return Plan(
            status="degraded" if doubt else "ok",
            reason=doubt,
            objective=formulation.objective(rows, data),
            duration=float(times[-1] - times[0]),
            times=times,
            scenarios=[
                self._named(scenario.probability, table)
                for scenario, table in zip(goal.scenarios, tables, strict=True)
            ],
            target_values=dict(zip(goal.targets, setting.situation.targets.tolist(), strict=True)),
            limits=limits,
            elements=len(rows),
            variables=len(rows) * formulation.places.size,
            warnings=warnings,
        )

    def track(self, setting: Setting, rows: Floats) -> Track:
        """The rows' own, at each element's start and collocation points."""
        formulation = self._formulation
        places = formulation.places
        plant = formulation.steered.plant
        nodes = formulation.transcription.scheme.nodes
        times, feeds = self._simulation.told(rows, setting.data(formulation), nodes)
        unknowns = rows[:, None, places.own[: plant.nx + plant.nz]].repeat(len(nodes), axis=1)
        unknowns[..., formulation.transcription.polynomials[0]] = rows[:, places.polynomials]
        unknowns[:, -1] = rows[:, places.end_values]
        return Track(times, unknowns[..., : plant.nx], unknowns[..., plant.nx :], feeds)

    def _tables(self, setting: Setting, rows: Floats, track: Track) -> list[Track]:
        """For each scenario, with one look at each of the plan's times. Its feeds are the inputs alone."""
        formulation = self._formulation
        grid = setting.grid
        scheme = formulation.transcription.scheme
        horizon = formulation.timing.horizon
        stores = formulation.stores[: len(setting.situation.inputs)]
        is_shaped = any(store.width > 1 for store in stores)
        shares = scheme.nodes[1:] if is_shaped else np.ones(1)
        positions = np.r_[0.0, (np.arange(horizon)[:, None] + shares).ravel()]
        times = positions * formulation.timing.interval
        elements = np.maximum(grid.starts.searchsorted(times - 1e-9 * grid.lengths.min()) - 1, 0)
        weights = scheme.weights((times - grid.starts[elements]) / grid.lengths[elements])
        # A shaped control is shown as its interval reaches a time, and a constant one as it leaves it.
        ended = np.maximum(np.ceil(positions).astype(int) - 1, 0)
        begun = np.minimum(positions.astype(int), horizon - 1)

        tables = []
        for number, own in enumerate(grid.by_scenario(rows)):
            stages = number * len(grid.starts) + elements
            own_times, x, z, feeds = (np.einsum("kn,kn...->k...", weights, each[stages]) for each in track)
            for i, (store, feed) in enumerate(zip(stores, formulation.places.feeds, strict=False)):
                intervals = ended if store.width > 1 else begun
                values = own[grid.firsts[intervals]][:, feed.values]
                feeds[:, i] = (values * np.transpose(store.weights(positions - intervals))).sum(axis=1)
                if store.control:
                    feeds[:, i] = feeds[:, i].clip(store.control.min, store.control.max)
            stretch = (own_times[-1] - own_times[0]) / times[-1] if formulation.timing.stretch else 1.0
            tables.append(Track(setting.situation.time + stretch * times, x, z, feeds))
        return tables

    def _named(self, probability: float, table: Track) -> ScenarioPlan:
        steered = self._formulation.steered
        model = steered.model
        plant = steered.plant
        x = table.x.clip(plant.lower[: plant.nx], plant.upper[: plant.nx])
        # They must suit these inputs, which may just have jumped, and any sensitivity step.
        z = np.array([*map(self._simulation.algebraics, table.times, x, table.z, table.feeds)])
        arguments = table.times[None], x.T, z.T, table.feeds.T
        return ScenarioPlan(
            probability,
            _by_name(model.inputs, table.feeds.T),
            _by_name(model.states, x.T),
            _by_name(model.algebraics, z.T),
            _by_name(model.outputs, self._outputs(*arguments).full()),
            _by_name(self._formulation.goal.targets, steered.measures(*arguments).targets.full()),
        )

    @cached_property
    def _outputs(self) -> casadi.Function:
        steered = self._formulation.steered
        scope = steered.model.output_expressions()
        outputs = steered.of_model(casadi.vertcat(casadi.SX(0, 1), *scope.values()))
        return casadi.Function("outputs", [*steered.plant.symbols], [outputs])


def _by_name(names: Iterable[str], rows: Floats) -> dict[str, Floats]:
    return {name: row.copy() for name, row in zip(names, rows, strict=False)}
