"""The error of the mesh in space, which no error bar covers: the plant against a finer copy of itself."""

from collections.abc import Iterator, Mapping
from contextlib import suppress

import numpy as np

from estimator.diagnosis.findings import Finding
from kkt.kernels import Floats
from plant_models import Model, ModelError, Simulator
from plant_models.completion import refined

_LOOKS = 9  # at the start, and after 1, 2, 4, ... sample times
_INPUT_MOVE = 0.1  # A plant at rest has no error to show.


def check_resolution(model: Model, sample_time: float, parameters: Mapping[str, float]) -> Iterator[Finding]:
    if not model.space.domains:
        return
    try:
        coarse, fine = (_readings(each, sample_time, parameters) for each in (model, refined(model)))
    except ModelError as failure:
        cause = str(failure).removeprefix(f"{model.source}: ")
        yield Finding("warning", f"the error of the mesh in space is unknown, because {cause}")
        return
    count = min(len(coarse), len(fine))
    sensors = model.sensors.values()
    sds = np.hypot(
        [each.sd or 0.0 for each in sensors], [each.relative_sd for each in sensors] * fine[:count]
    )
    moves = np.abs(coarse[:count] - fine[:count])
    ratios = np.divide(moves, sds, out=np.zeros_like(moves), where=sds > 0)
    if not sds.any():
        return
    moment, sensor = np.unravel_index(ratios.argmax(), ratios.shape)
    found = (
        f"twice the elements in space move sensors.{[*model.sensors][sensor]} by {moves[moment, sensor]:.2g} "
        f"at t = {sample_time * (2**moment // 2):g}, {ratios.max():.2g} times its sd."
    )
    if ratios.max() <= 1:
        yield Finding("note", found)
    else:
        yield Finding(
            "warning", f"{found} The error bars do not cover that. Use more elements, or another scheme."
        )


def _readings(model: Model, sample_time: float, parameters: Mapping[str, float]) -> Floats:
    """For as long as the plant can be simulated, after a step of its inputs."""
    plant = Simulator(model, sample_time, noise=False, parameters=parameters)
    readings = [[*plant.read().values()]]
    plant.set_inputs({name: _stepped(model, name) for name in model.inputs})
    plant.advance()
    readings.append([*plant.read().values()])
    with suppress(ModelError):
        while len(readings) < _LOOKS:
            plant.advance(plant.time)
            readings.append([*plant.read().values()])
    return np.array(readings)


def _stepped(model: Model, name: str) -> float:
    record = model.inputs[name]
    value = (1 - _INPUT_MOVE) * record.default or 1.0
    return float(np.clip(value, record.min, record.max))
