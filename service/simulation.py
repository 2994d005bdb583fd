"""A simulated plant as a source of samples."""

from collections.abc import Callable, Iterator, Mapping

from plant_models import Simulator
from service.sample import Sample


def simulate_samples(
    plant: Simulator, steps: int, inputs_at: Callable[[int], Mapping[str, float]] = lambda step: {}
) -> Iterator[tuple[Sample, dict[str, float]]]:
    """Each sample with the true states at its time."""
    for step in range(steps):
        if step:
            plant.advance()
        plant.set_inputs(inputs_at(step))
        yield Sample(plant.time, {**plant.read(), **plant.inputs}), dict(plant.states)
