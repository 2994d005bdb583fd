"""A simulated plant as a source of samples."""

import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import NamedTuple, TypeVar

from plant_models import Scenario, Simulator
from plant_models.faults import apply_faults
from service.sample import Sample

Item = TypeVar("Item")


class Truth(NamedTuple):
    """What a sample does not tell."""

    states: dict[str, float]
    bad_sensors: set[str]


def simulate_samples(
    plant: Simulator, scenario: Scenario, inputs_at: Callable[[int], Mapping[str, float]] = lambda step: {}
) -> Iterator[tuple[Sample, Truth]]:
    """Each sample with the truth at its time."""
    reports: dict[str, float | None] = {}
    for step in range(scenario.steps):
        if step:
            plant.advance()
        if jump := scenario.jumps.get(step):
            plant.set_states({name: plant.states[name] + rise for name, rise in jump.items()})
        plant.set_inputs(inputs_at(step))
        readings = plant.read()
        reports = apply_faults(scenario.faults, step, readings, reports)
        bad_sensors = {name for name in readings if reports[name] != readings[name]}
        yield Sample(plant.time, {**reports, **plant.inputs}), Truth(dict(plant.states), bad_sensors)


def paced(items: Iterable[Item], interval: float) -> Iterator[Item]:
    """An item that is late delays the rest, so that no burst follows it."""
    due = time.monotonic()
    for item in items:
        time.sleep(max(0.0, due - time.monotonic()))
        due = time.monotonic() + interval
        yield item
