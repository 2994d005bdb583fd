"""The horizon cut into elements, once for each scenario, with what each element reads and writes."""

from typing import NamedTuple

import numpy as np

from estimator.collocation.mesh import Mesher
from estimator.collocation.transcription import LENGTH, START
from kkt.kernels import Flags, Floats, Indices
from optimal_control.formulating.formulation import Formulation
from optimal_control.planning.history import History


class Situation(NamedTuple):
    """Where a plan starts, and what it aims for."""

    time: float
    entries: Floats  # x, for each scenario
    inputs: Floats  # in force
    past: History
    targets: Floats


class Grid(NamedTuple):
    """The first four have an entry for each element of one scenario, and the next two for each stage."""

    starts: Floats  # from the horizon's start
    lengths: Floats
    intervals: Indices
    firsts: Indices  # each interval's first element
    is_written: Flags  # [stage, store]
    data: Floats
    writes_always: bool  # whether no choice is ever idle

    @property
    def scenarios(self) -> int:
        return len(self.data) // len(self.starts)

    def by_scenario(self, rows: Floats) -> Floats:
        return rows.reshape(self.scenarios, len(self.starts), -1)


class Setting(NamedTuple):
    """A problem, but for its sizes."""

    situation: Situation
    cuts: Floats  # that the mesh control has added, in intervals from the horizon's start
    grid: Grid

    def data(self, formulation: Formulation) -> Floats:
        data = self.grid.data.copy()
        data[:, START] += self.situation.time
        data[:, formulation.places.targets] = self.situation.targets
        return data


class Grids:
    def __init__(self, formulation: Formulation) -> None:
        self._formulation = formulation
        timing = formulation.timing
        plant = formulation.steered.plant
        step = timing.sample_time if plant.model.discrete else timing.interval
        self._mesher = Mesher(plant, step, step / formulation.goal.options.elements)
        self._is_timeless = not (formulation.steered.delays or plant.time_switches.numel())
        self._last: tuple[bytes, Grid] | None = None

    def grid(self, situation: Situation, cuts: Floats) -> Grid:
        """Its data lack the start's time, the targets and the weights."""
        if self._last and self._is_timeless and self._last[0] == cuts.tobytes():
            return self._last[1]
        self._last = cuts.tobytes(), self._built(situation, cuts)
        return self._last[1]

    def _built(self, situation: Situation, cuts: Floats) -> Grid:
        formulation = self._formulation
        steered = formulation.steered
        places = formulation.places
        timing = formulation.timing
        now = situation.time
        edges = timing.interval * np.arange(timing.horizon)
        dead_times = np.array([steered.dead_times(x) for x in situation.entries])
        arrivals = np.add.outer(dead_times.ravel(), np.r_[situation.past.changes - now, edges])
        cuts = np.union1d(cuts * timing.interval, arrivals)
        feeds = np.tile(situation.inputs[steered.feed_inputs], (timing.horizon, 1))
        origin = now if steered.plant.time_switches.numel() else 0.0  # A late one would only cost digits.
        mesh = self._mesher.mesh(origin + edges, feeds, timing.interval, origin, origin + cuts)
        starts = mesh.starts - origin
        count = len(starts)
        intervals = mesh.nodes.searchsorted(np.arange(count), "right") - 1
        is_first = np.isin(np.arange(count), mesh.nodes)

        scenarios = formulation.goal.scenarios
        data = np.tile(formulation.blank_data, (len(scenarios), count, 1))
        data[..., START] = starts
        data[..., LENGTH] = mesh.lengths
        data[..., places.share] = mesh.lengths / timing.interval
        data[..., places.ends_interval] = np.roll(is_first, -1)
        data[:, -1, places.ends_horizon] = 1.0
        data[..., places.idleness] = 1.0
        if places.risk:
            data[0, 0, places.risk.begins_chain] = 1.0
        data[..., places.probability] = [[scenario.probability] for scenario in scenarios]
        is_shared = intervals < formulation.goal.options.shared_intervals
        data[..., places.move_probability] = np.where(is_shared, 1.0, data[..., places.probability])

        is_written = np.zeros((len(scenarios), count, len(formulation.stores)), bool)
        for i, (store, at) in enumerate(zip(formulation.stores, places.stores, strict=True)):
            if i == len(situation.inputs):  # the stretch of time
                is_written[0, 0, i] = True
            elif store.control:
                is_written[..., i] = is_first
                is_written[1:, is_shared, i] = False
            scenario, element = np.nonzero(is_written[..., i])
            if store.control:
                data[scenario, element, at.writes[store.slot(intervals[element])]] = 1.0
            if len(at.follows):
                data[scenario, element, at.follows[store.slot(np.maximum(intervals[element] - 1, 0))]] = 1.0

        for own, lags in zip(data, dead_times, strict=True):
            self._fill_feeds(own, np.r_[np.zeros(len(situation.inputs)), lags, 0.0], situation)
        stages = len(scenarios) * count
        return Grid(
            starts,
            mesh.lengths,
            intervals,
            mesh.nodes,
            is_written.reshape(stages, -1),
            data.reshape(stages, -1),
            bool(is_written[..., [bool(store.control) for store in formulation.stores]].all()),
        )

    def _fill_feeds(self, data: Floats, dead_times: Floats, situation: Situation) -> None:
        """An element's middle tells where it reads from, since it is cut wherever that changes."""
        formulation = self._formulation
        interval = formulation.timing.interval
        for feed, dead_time in zip(formulation.places.feeds, dead_times, strict=False):
            store = formulation.stores[feed.store]
            starts = data[:, START] - dead_time
            middles = starts + data[:, LENGTH] * (0.5 + 1e-9)
            sources = np.floor(middles / interval).astype(int)
            is_ahead = sources >= 0
            data[is_ahead, feed.reads[store.slot(sources[is_ahead])]] = 1.0
            data[:, feed.start] = starts / interval - sources
            data[:, feed.share] = data[:, LENGTH] / interval
            if not is_ahead.all():
                past = situation.past.at(situation.time + middles[~is_ahead])
                data[~is_ahead, feed.known] = past[:, feed.store]
