"""Where things are in a stage of the control problem, and in its data.

    | x | memory | choices | excesses | the transcription's interior | Z | written | feeds | moves | limits |
    |  linking   |       free         |

`choices` are the values that the element may write to the memory, and `written` is the memory after that.
`feeds` are the knots' values that each feed has in this element. `excesses` are by how much soft limits are
broken. Only a discrete model has Z, its algebraics after the step. If risk is weighed, each of the three
parts ends with its variables.
"""

from typing import NamedTuple

import casadi
import numpy as np

from estimator.collocation.scheme import Scheme
from estimator.collocation.transcription import Transcription
from kkt.kernels import Floats, Indices
from optimal_control.formulating.memory import Store
from optimal_control.formulating.steered_plant import SteeredPlant
from plant_models.control_records import Limit


class _Counter:
    def __init__(self, first: int) -> None:
        self.count = first

    def claim(self, *shape: int) -> Indices:
        first = self.count
        self.count += int(np.prod(shape))
        return np.arange(first, self.count).reshape(shape)


class StorePlaces(NamedTuple):
    memory: Indices  # [slot, knot], as is `written`
    choices: Indices
    written: Indices
    moves: Indices  # from each value to the next, if they are limited or have a cost
    # The rest are data.
    writes: Indices  # 1 for the slot that is written, if any
    follows: Indices  # 1 for the slot from whose last value the first move starts


class FeedPlaces(NamedTuple):
    store: int
    values: Indices
    # The rest are data.
    reads: Indices  # 1 for the slot that is read, if any
    known: int  # or else a value from the past
    start: int  # where the element lies in the interval that is read, as shares of that
    share: int


class LimitPlaces(NamedTuple):
    """Each array has an entry for each point at which the limit is imposed."""

    at_points: bool  # or only at the element's end
    values: Indices
    excesses: Indices  # of a soft inequality
    # The rest are data.
    size: int
    slopes: Indices  # of a hard equality's cost


class RiskPlaces(NamedTuple):
    """As in `risk.py`."""

    threshold_before: int
    spent_before: int
    choice: int  # of the threshold
    excess: int
    threshold: int
    spent: int
    margin: int
    # The rest are data.
    begins_chain: int
    size: int

    @property
    def variables(self) -> list[int]:
        return list(self[:-2])


class Places:
    def __init__(
        self, steered: SteeredPlant, transcription: Transcription, stores: list[Store], weighs_risk: bool
    ) -> None:
        plant = steered.plant
        variables = _Counter(plant.nx)
        data = _Counter(len(transcription.blank_data))
        limits = [each.limit for each in steered.limits.values()]
        at_points = [self._is_at_points(steered, name) for name in steered.limits]
        counts = [
            _imposed_at(limit, transcription.scheme) if each else 1
            for limit, each in zip(limits, at_points, strict=True)
        ]
        sources = [*steered.feed_inputs, *range(len(steered.model.inputs), len(stores))]

        memory = [variables.claim(store.slots, store.width) for store in stores]
        self.owners = np.arange(len(stores)).repeat([each.size for each in memory])  # of each place in it
        risk = variables.claim(2 * weighs_risk).tolist()
        self.linking = variables.count
        choices = [variables.claim(store.width * bool(store.control)) for store in stores]
        excesses = [
            variables.claim(count * bool(limit.soft_scale and limit.equals is None))
            for limit, count in zip(limits, counts, strict=True)
        ]
        risk += variables.claim(2 * weighs_risk).tolist()
        self.interior = variables.count
        # Of each of the transcription's variables.
        self.own = np.r_[: plant.nx, variables.claim(len(transcription.copies) - plant.nx)]
        self.polynomials = self.own[transcription.polynomials]
        self.end_values = self.own[transcription.end_values]  # x and z
        if not plant.is_integrated:
            self.end_values[plant.nx :] = variables.claim(plant.nz)
        self.stores = [
            StorePlaces(
                kept,
                chosen,
                variables.claim(*kept.shape) if store.control else kept,
                variables.claim(store.width * _has_moves(store)),
                data.claim(store.slots * bool(store.control)),
                data.claim(store.slots * _has_moves(store)),
            )
            for store, kept, chosen in zip(stores, memory, choices, strict=True)
        ]
        self.feeds = []
        for number, i in enumerate(sources):
            is_delayed = len(steered.model.inputs) <= number < plant.nu
            is_slot = stores[i].slots == 1 and not is_delayed  # It then needs no variables of its own.
            values = self.stores[i].written[0] if is_slot else variables.claim(stores[i].width)
            self.feeds.append(FeedPlaces(i, values, data.claim(stores[i].slots), *data.claim(3).tolist()))
        self.limits = [
            LimitPlaces(each, variables.claim(count), excess, data.claim(1).item(), data.claim(count))
            for each, count, excess in zip(at_points, counts, excesses, strict=True)
        ]
        risk += [*variables.claim(3 * weighs_risk).tolist(), *data.claim(2 * weighs_risk).tolist()]
        self.risk = RiskPlaces(*risk) if weighs_risk else None
        self.size = variables.count
        self.exit = np.concatenate(
            [self.end_values[: plant.nx], *(each.written.ravel() for each in self.stores)]
        )
        if self.risk:
            self.exit = np.append(self.exit, [self.risk.threshold, self.risk.spent])

        self.share = data.claim(1).item()  # of its interval that the element is
        self.ends_interval = data.claim(1).item()
        self.ends_horizon = data.claim(1).item()
        self.probability = data.claim(1).item()
        self.move_probability = data.claim(1).item()  # of all scenarios that share the move
        self.weight = data.claim(1).item()  # of the objective
        self.firmness = data.claim(1).item()  # of the equalities
        self.idleness = data.claim(1).item()  # the weight that holds a choice which is not written
        self.targets = data.claim(steered.target_count)
        self.data_size = data.count

    def first_memory(self, inputs: Floats) -> Floats:
        """Every slot starts with the value in force, and a free duration's stretch with 1."""
        memory = np.array([*inputs.tolist(), 1.0]).take(self.owners)
        return np.append(memory, [0.0, 0.0]) if self.risk else memory

    @staticmethod
    def _is_at_points(steered: SteeredPlant, name: str) -> bool:
        """A discrete model's one point is the step's start, where only an input can still change anything."""
        expression, limit = steered.limits[name]
        if limit.at == "end" or steered.plant.is_integrated:
            return limit.at == "always"
        t, x, z, feeds = steered.plant.symbols
        value = steered.of_model(expression)
        residuals = steered.plant.evaluate(t, x, z, feeds).residuals
        through_algebraics = z.numel() and casadi.depends_on(value, z) and casadi.depends_on(residuals, feeds)
        return bool(through_algebraics or casadi.depends_on(value, feeds))


def _imposed_at(limit: Limit, scheme: Scheme) -> int:
    """At how many of the nodes after the first.

    An end that is not a point has no weight in a soft limit's mean, and no control left to meet an equality.
    """
    is_hard_inequality = limit.equals is None and not limit.soft_scale
    return len(scheme.nodes) - 1 if is_hard_inequality else len(scheme.points)


def _has_moves(store: Store) -> bool:
    return bool(store.control and (store.control.max_move or store.control.move_scale))
