"""A methanol / n-propanol column, an index-1 DAE in SI units. docs/models.md credits the sources.

Stage 0 is the reboiler and the last stage is the total condenser. Vectors run over the stages:
M is the holdup, x and y the methanol fractions of liquid and vapour, T the temperature, and
L and V the liquid and vapour flows that leave a stage.
"""

from collections.abc import Mapping
from functools import cache

import casadi
import numpy as np
from casadi import DM, SX

from plant_models.built_in.alcohols import METHANOL, PROPANOL
from plant_models.errors import ModelError
from plant_models.model import Model
from plant_models.simulator import Simulator

FEED_FLOW, FEED_FRACTION, FEED_ENTHALPY = 57.5294, 0.32, 9081.3
REFLUX_RATIO, REBOILER_DUTY = 1 / 0.7727009257757738, 1786047.4094
CONDENSER_PRESSURE = 93900.0
WEIR_COEFFICIENT = 0.166
ENTHALPY_SCALE = 40000.0  # Brings the energy balance to the size of a flow.
# In seconds. Tall columns settle slowly, but IDAS fails to start a very long run far from rest.
SETTLING_RUNS = (1e3, 1e6, 1e8)


def build(trays: int = 40, feed_tray: int | None = None) -> Model:
    """Return the column at its nominal steady state. By default the feed enters just above the middle."""
    feed_tray = trays // 2 + 1 if feed_tray is None else feed_tray
    if not 1 <= feed_tray <= trays:
        raise ModelError(
            f"column: feed tray {feed_tray} is not among {trays} trays. Use 1 to the tray count."
        )
    return _column(trays, feed_tray, _steady_state(trays, feed_tray))


@cache
def _steady_state(trays: int, feed_tray: int) -> Mapping[str, float]:
    start: dict[str, float] = {}
    for i, x in enumerate(np.linspace(0.01, 0.98, trays + 2)):
        volume = 8.57 if i == 0 else 0.26 if i <= feed_tray else 0.2
        molar_volume = 8.2e-5 - 3.9e-5 * x
        start |= {
            f"M_{i}": volume / molar_volume,
            f"x_{i}": x,
            f"T_{i}": 370 - 34 * x,
            f"y_{i}": x,
            f"V_{i}": 42,
        }
    plant = Simulator(_column(trays, feed_tray, start), noise=False)
    for duration in SETTLING_RUNS:
        plant.advance(duration)
    # A tall column's ends are pure, to within the integrator's tolerance.
    fractions = {name: min(max(x, 0.0), 1.0) for name, x in plant.states.items() if name.startswith("x_")}
    return plant.states | fractions | plant.algebraics


def _column(trays: int, feed_tray: int, start: Mapping[str, float]) -> Model:
    model = Model("column")
    M, x, T, y, V = _declare_variables(model, trays, start)
    reflux_ratio = model.input("R", default=REFLUX_RATIO)
    duty = model.input("Q_R", default=REBOILER_DUTY, unit="W")

    stage = np.arange(trays + 2)
    pressure_drops = np.append(np.where(stage[:-1] < feed_tray, 250.0, 190.0), 0.0)
    pressure = DM(CONDENSER_PRESSURE + np.cumsum(pressure_drops[::-1])[::-1])
    efficiency = DM([1.0] + [0.62] * feed_tray + [0.35] * (trays - feed_tray + 1))
    weir_volume = DM([8.5] + [0.155] * trays + [0.17])
    feed = DM(FEED_FLOW * (stage == feed_tray))

    (p1, p1_slope), (p2, p2_slope) = METHANOL.vapour_pressure(T), PROPANOL.vapour_pressure(T)
    (h1, cp1), (h2, cp2) = METHANOL.liquid_enthalpy(T), PROPANOL.liquid_enthalpy(T)
    H1, H2 = h1 + METHANOL.latent_heat(T, pressure), h2 + PROPANOL.latent_heat(T, pressure)
    h_gap, p_gap = h1 - h2, p1 - p2
    h, H = h2 + x * h_gap, _mix(y, H1, H2)
    # dh/dx along the bubble line turns the energy balance into an equation for V, hence index 1.
    h_slope = h_gap - p_gap * _mix(x, cp1, cp2) / _mix(x, p1_slope, p2_slope)
    molar_volume = _mix(x, METHANOL.molar_volume(T), PROPANOL.molar_volume(T))
    volume = M * molar_volume
    L = _weir_flow(volume - weir_volume) / molar_volume

    def inflow(liquid: SX, vapour: SX, fed: float) -> SX:
        """The net inflow of a molar quantity, counted relative to the stage's own liquid."""
        rising = _from_below(V) * (_from_below(vapour) - liquid) - V * (vapour - liquid)
        return rising + _from_above(L) * (_from_above(liquid) - liquid) + feed * (fed - liquid)

    holdup_rate = _from_below(V) - V + _from_above(L) - L + feed
    holdup_rate[-1] -= L[-1] / reflux_ratio
    methanol, energy = inflow(x, y, FEED_FRACTION), inflow(h, H, FEED_ENTHALPY)
    energy[0] += duty
    bubble_point = (p2 + x * p_gap) * (1 / pressure) - 1
    murphree = y - efficiency / pressure * x * p1 - (1 - efficiency) * _from_below(y)
    energy_balance = (energy - h_slope * methanol) * (1 / ENTHALPY_SCALE)

    for i in range(trays + 2):
        model.derivative(M[i], holdup_rate[i])
        model.derivative(x[i], methanol[i] / M[i])
        model.equation(T[i], bubble_point[i])
        model.sensor(f"T_{i}", T[i], sd=0.25, unit="K")
    for i in range(trays + 1):
        model.equation(y[i], murphree[i])
        model.equation(V[i], energy_balance[i])
    for i in range(trays + 2):
        model.sensor(f"n_{i}", volume[i], sd=1e-4, unit="m3")
    model.settings = {"sample_time": 60, "horizon": 10, "loss": "redescending", "loss_constants": [1, 2, 4]}
    return model


def _declare_variables(model: Model, trays: int, start: Mapping[str, float]) -> list[SX]:
    """Return M, x, T, y and V. No vapour leaves the condenser, so its y and V are zero."""

    def state(name: str, variance: float, **fields: object) -> SX:
        return model.state(name, start[name], initial_sd=variance**0.5, process_sd=variance**0.5, **fields)

    def algebraic(name: str, unit: str) -> SX:
        return model.algebraic(name, guess=start[name], unit=unit)

    stages = []
    for i, holdup_variance in enumerate([10] + [1] * trays + [5]):
        M = state(f"M_{i}", holdup_variance, min=1, max=1e7, unit="mol")
        x = state(f"x_{i}", 1e-5, min=0, max=1)
        T = algebraic(f"T_{i}", "K")
        y, V = (algebraic(f"y_{i}", ""), algebraic(f"V_{i}", "mol/s")) if i <= trays else (SX(0), SX(0))
        stages.append((M, x, T, y, V))
    return [casadi.vertcat(*variable) for variable in zip(*stages, strict=True)]


def _weir_flow(excess_volume: SX) -> SX:
    # Below the weir the root is taken of 1 instead, so that no derivative meets its singularity.
    overflowing = excess_volume > 0
    head = overflowing * excess_volume
    return WEIR_COEFFICIENT * head * casadi.sqrt(head + (1 - overflowing))


def _mix(fraction: SX, methanol: SX, propanol: SX) -> SX:
    return propanol + fraction * (methanol - propanol)


def _from_below(values: SX) -> SX:
    return casadi.vertcat(0, values[:-1])


def _from_above(values: SX) -> SX:
    return casadi.vertcat(values[1:], 0)
