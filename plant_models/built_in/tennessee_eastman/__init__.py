"""Downs and Vogel's Tennessee Eastman process. examples/tennessee_eastman/README.md describes it."""

import casadi
from casadi import SX

from plant_models.built_in.tennessee_eastman import base_case
from plant_models.built_in.tennessee_eastman.components import MOLAR_MASSES, mass
from plant_models.built_in.tennessee_eastman.flowsheet import Contents, Disturbances, Flowsheet, PlantState
from plant_models.built_in.tennessee_eastman.instruments import KG_PER_LB, instruments
from plant_models.model import Model


def build(valve_lags: bool = True, noisy_inputs: bool = True) -> Model:
    """Return the plant at its base case.

    Without `valve_lags` it has 38 states in place of 50. Without `noisy_inputs`, each input is known to hold
    its value from one sample to the next.
    """
    model = Model("tennessee_eastman", time_unit="h")
    state = _declare_state(model)
    commands = _declare_inputs(model, noisy_inputs)
    valves = _declare_valves(model, commands) if valve_lags else commands
    plant = Flowsheet(state, valves, _declare_disturbances(model))
    for symbol, rate in zip(_flattened(state), _flattened(plant.rates()), strict=True):
        model.derivative(symbol, rate)
    _declare_sensors(model, plant)

    G, H = (MOLAR_MASSES * plant.x_stripper)[-2:].elements()
    model.definition("production", KG_PER_LB * mass(plant.product))
    model.definition("G_share", 100 * G / (G + H))
    model.settings = {"sample_time": 0.05, "horizon": 10, "loss": "least_squares"}
    if noisy_inputs:
        model.settings["sensor_sd"] = dict(base_case.FLOW_SDS)
    return model


def _declare_state(model: Model) -> PlantState:
    holdups = [_declare_holdups(model, vessel) for vessel in base_case.VESSELS]
    *in_vessels, reactor_water, condenser_water = (
        model.state(f"T_{place}", each.value, initial_sd=0.5, process_sd=each.process_sd, unit="°C")
        for place, each in base_case.TEMPERATURES.items()
    )
    reactor, separator, stripper, mixer = map(Contents, holdups, in_vessels)
    return PlantState(reactor, separator, stripper, mixer, reactor_water, condenser_water)


def _declare_holdups(model: Model, vessel: str) -> SX:
    at = base_case.VESSELS.index(vessel)
    holdups = []
    for component, amounts in base_case.HOLDUPS.items():
        base = amounts[at]
        sds = {"initial_sd": 0.01 * base, "process_sd": base_case.RELATIVE_PROCESS_SDS[component][at] * base}
        holdups.append(model.state(f"N{vessel}_{component}", base, min=0, unit="lbmol", **sds))
    return casadi.vertcat(*holdups)


def _declare_inputs(model: Model, is_noisy: bool) -> dict[str, SX]:
    percent = {"min": 0, "max": 100, "unit": "%"}
    commands = {}
    for name, valve in base_case.VALVES.items():
        if name == "agitator":  # The logs have no column for it, since it never moves.
            commands[name] = model.parameter(f"u_{name}", valve.position, **percent)
        else:
            noise = {"sd": valve.input_sd} if is_noisy else {}
            commands[name] = model.input(f"u_{name}", default=valve.position, **noise, **percent)
    return commands


def _declare_valves(model: Model, commands: dict[str, SX]) -> dict[str, SX]:
    positions = {}
    for name, valve in base_case.VALVES.items():
        sds = {"initial_sd": max(valve.input_sd, valve.process_sd), "process_sd": valve.process_sd}
        positions[name] = position = model.state(f"v_{name}", valve.position, unit="%", **sds)
        model.derivative(position, (commands[name] - position) * (3600 / valve.lag))
    return positions


def _declare_disturbances(model: Model) -> Disturbances:
    """Each drifts slowly, and may jump by about as much as in the published faults."""
    fraction = {"estimate": True, "min": 0, "max": 1}
    water = {"estimate": True, "initial_sd": 0.25, "process_sd": 0.015, "jump_sd": 5, "unit": "°C"}
    return Disturbances(
        model.parameter("z_A", 0.485, initial_sd=0.005, process_sd=1e-4, jump_sd=0.03, **fraction),
        model.parameter("z_B", 0.005, initial_sd=0.001, process_sd=4e-5, jump_sd=0.005, **fraction),
        model.parameter("T_wr_in", 35, **water),
        model.parameter("T_ws_in", 40, **water),
    )


def _declare_sensors(model: Model, plant: Flowsheet) -> None:
    """Each is a definition too, which a [control] table can name."""
    for name, each in instruments(plant).items():
        measures = model.definition(name, each.measures)
        repeats = "held" if each.delay else "fault"
        model.sensor(name, measures, sd=each.sd, unit=each.unit, delay=each.delay, repeats=repeats)


def _flattened(state: PlantState) -> list[SX]:
    vessels = state.reactor, state.separator, state.stripper, state.mixer
    parts = [part for contents in vessels for part in contents]
    return list(casadi.vertcat(*parts, state.reactor_water, state.condenser_water).elements())
