import math
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from estimator import Estimator
from plant_models import Simulator, load_model

MODEL = Path(__file__).parents[2] / "examples" / "pendulum" / "pendulum.toml"


def test_it_swings_as_its_angle_does():
    plant = Simulator(load_model(MODEL), noise=False)
    plant.advance(10)
    swing = solve_ivp(
        lambda _, y: (y[1], -9.81 * math.sin(y[0])), (0, 10), (math.asin(0.8), 0), rtol=1e-12, atol=1e-12
    )
    angle, speed = swing.y[:, -1]
    assert (plant.states["x"], plant.states["y"]) == pytest.approx(
        (math.sin(angle), -math.cos(angle)), abs=1e-6
    )
    assert plant.algebraics["tension"] == pytest.approx(speed**2 + 9.81 * math.cos(angle), abs=1e-5)


@pytest.mark.parametrize("shaking", [0, 0.02])
def test_it_is_estimated_and_keeps_its_length(shaking):
    model = load_model(MODEL)
    for name in "xy":
        model.states[name] = model.states[name].model_copy(update={"process_sd": shaking})
    plant = Simulator(model, seed=1)
    plant.set_states({"x": 0.7, "vx": 0.1})
    errors = []
    with Estimator(model) as estimator:
        for _ in range(100):
            found = estimator.update(plant.time, plant.read())
            assert found.status == "ok"
            assert abs(math.hypot(found.states["x"].value, found.states["y"].value) - 1) < 1e-8
            assert abs(plant.outputs["stretch"]) < 1e-9
            errors += [(state.value - plant.states[name]) / state.sd for name, state in found.states.items()]
            plant.advance()
        ahead = estimator.forecast(40)[-1]
    assert abs(ahead.outputs["stretch"].value) < 1e-8
    assert 0.5 < np.sqrt(np.mean(np.square(errors))) < 1.4
