"""The data of the speed benchmarks: a noisy run in which one input steps back and forth."""

from plant_models import Model, Simulator

INPUT_STEPS = {"cstr": ("F", 100.0, 120.0), "column": ("R", 1.5, 1.3)}

Sample = tuple[float, dict[str, float]]


def record(model: Model, steps: int) -> list[Sample]:
    return record_with_truth(model, steps)[0]


def record_with_truth(model: Model, steps: int) -> tuple[list[Sample], list[list[float]]]:
    """The samples, and the true states at each."""
    plant, samples, truth = Simulator(model, seed=0), [], []
    name, *levels = INPUT_STEPS[model.name]
    for k in range(steps):
        plant.set_inputs({name: levels[4 * k // steps % 2]})
        samples.append((plant.time, plant.read() | plant.inputs))
        truth.append([*plant.states.values()])
        plant.advance()
    return samples, truth
