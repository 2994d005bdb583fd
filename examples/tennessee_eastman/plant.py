"""The built-in plant as its controller sees it: 38 states, and inputs that hold their values exactly."""

from asmhe import Model
from plant_models.built_in import tennessee_eastman


def build() -> Model:
    return tennessee_eastman.build(valve_lags=False, noisy_inputs=False)
