"""The example's controller, on the estimated states of a noisy plant."""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from estimator import Estimator
from optimal_control import Controller
from plant_models import Simulator, load_model

EXAMPLE = Path(__file__).parents[2] / "examples/tennessee_eastman/pressure_change.toml"
_CYCLES = 72


def closed_loop_report(seed: int) -> Iterator[str]:
    model = load_model(EXAMPLE)
    plant = Simulator(model, seed=seed)
    statuses: Counter[str] = Counter()
    readings = []
    with Estimator(model) as estimator, Controller(model) as controller:
        for _ in range(_CYCLES + 1):
            readings.append(plant.read())
            estimate = estimator.update(plant.time, readings[-1])
            moves = controller.move(estimate)
            statuses.update([f"estimates {estimate.status}", f"moves {moves.status}"])
            plant.set_inputs(moves)
            estimator.update(plant.time, moves)
            controller.prepare()
            plant.advance()

    yield str(dict(statuses))
    pressures = (f"{readings[round(6 * hours)]['reactor_pressure']:.1f}" for hours in (0.5, 2, 6, 12))
    yield f"the pressure reads {', '.join(pressures)} at 0.5, 2, 6 and 12 h"
    for name, limit in model.control["limits"].items():
        values = np.array([each[name] for each in readings])
        yield f"{name:<20} {values.min():.1f} to {values.max():.1f}, with the limits {limit}"
