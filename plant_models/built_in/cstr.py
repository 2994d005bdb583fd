"""A cooled stirred tank in which thiosulfate reacts with peroxide. docs/models.md credits the sources."""

import casadi

from plant_models.model import Model

VOLUME, JACKET_VOLUME = 100.0, 10.0  # L
FEED_CONCENTRATION = 1.0  # mol/L
FEED_TEMPERATURE, COOLANT_TEMPERATURE = 275.0, 250.0  # K
RATE_CONSTANT = 6.85e11  # L/(mol s)
ACTIVATION_TEMPERATURE = 76534.704 / 8.314472  # K
REACTION_HEAT = 596619.0  # J/mol released
CONDUCTANCE = 20000.0  # W/K
HEAT_CAPACITY = 4200.0  # J/(L K), of both liquids


def build() -> Model:
    model = Model("cstr")
    concentration = model.state(
        "C_A", initial=0.01919379, initial_sd=1e-3, process_sd=1e-4, min=0, max=1, unit="mol/L"
    )
    temperature = {"initial_sd": 0.25, "process_sd": 0.01, "min": 200, "max": 420, "unit": "K"}
    reactor = model.state("T_R", initial=384.007243, **temperature)
    jacket = model.state("T_cw", initial=371.273523, **temperature)
    dilution = model.input("F", default=120, unit="L/min") / (60 * VOLUME)
    jacket_dilution = model.input("F_cw", default=30, unit="L/min") / (60 * JACKET_VOLUME)

    reaction = 2 * RATE_CONSTANT * casadi.exp(-ACTIVATION_TEMPERATURE / reactor) * concentration**2
    exchange = CONDUCTANCE / HEAT_CAPACITY * (reactor - jacket)
    model.derivative(concentration, dilution * (FEED_CONCENTRATION - concentration) - reaction)
    model.derivative(
        reactor,
        dilution * (FEED_TEMPERATURE - reactor)
        + REACTION_HEAT / HEAT_CAPACITY * reaction
        - exchange / VOLUME,
    )
    model.derivative(jacket, jacket_dilution * (COOLANT_TEMPERATURE - jacket) + exchange / JACKET_VOLUME)

    model.sensor("T_R", reactor, sd=0.25, unit="K")
    model.sensor("T_cw", jacket, sd=0.25, unit="K")
    model.settings = {"sample_time": 1.2, "horizon": 5, "loss": "redescending", "loss_constants": [1, 2, 6]}
    return model
