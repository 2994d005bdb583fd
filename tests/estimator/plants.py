"""Small models and streams that several tests share."""

import numpy as np

from plant_models import Simulator, load_model


def scalar(rate="0", state=None, sensor=None, **tables):
    """One state x, an input u, and a sensor y that measures x."""
    return load_model(
        {
            "states": {"x": {"initial": 1, "initial_sd": 1, "process_sd": 0.05, **(state or {})}},
            "inputs": {"u": {"default": 1}},
            "derivatives": {"x": rate},
            "sensors": {"y": {"measures": "x", "sd": 0.1, **(sensor or {})}},
            "estimator": {"sample_time": 1, "horizon": 4},
            **tables,
        }
    )


def simulate(model, steps, seed=0, **inputs):
    plant = Simulator(model, seed=seed)
    plant.set_inputs(inputs)
    for _ in range(steps):
        yield plant.time, plant.read() | plant.inputs
        plant.advance()


def vector(estimate):
    """The values and the sds of the states and algebraics."""
    return np.array([*estimate.states.values(), *estimate.algebraics.values()]).T
