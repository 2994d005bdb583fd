"""The plant under the PI control that made the Braatz group's logs, for the faults whose logs we lack.

The pairings and the tuning are those of Russell, Chiang and Braatz. Their override of the purge valve, at
separator pressures beyond 2300 to 2950 kPa, is left out, since none of these faults comes near it.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import casadi
import numpy as np
from numpy.typing import NDArray

from plant_models import Model

Table = dict[str, NDArray]  # a log's columns

FAULTS: dict[int, dict[str, float]] = {
    0: {},
    1: {"z_A": 0.455},
    2: {"z_A": 0.48256281, "z_B": 0.01},
    4: {"T_wr_in": 40.0},
    5: {"T_ws_in": 45.0},
}
FAULT_TIME = 8.0  # h
_TICK = 3  # s, as all periods here
_ROW = 180
_ANALYSERS = {"feed": 360, "purge": 360, "product": 900}


class Loop(NamedTuple):
    sensor: str
    moves: str  # an input, or the sensor whose set point it gives
    gain: float  # in their own units
    reset_time: float = math.inf
    period: int = _TICK


# The inner loops of a cascade come first, so they meet a new set point one tick later.
_LOOPS = (
    Loop("D_feed", "u_D_feed", 100 / 5811),
    Loop("E_feed", "u_E_feed", 100 / 8354),
    Loop("A_feed", "u_A_feed", 100 / 1.017),
    Loop("AC_feed", "u_AC_feed", 100 / 15.25),
    Loop("recycle_flow", "u_recycle", -8.3 / 53, 1),
    Loop("purge_flow", "u_purge", 122),
    Loop("separator_level", "u_separator", -206 / 70),
    Loop("stripper_level", "u_product", -162 / 70),
    Loop("steam_flow", "u_steam", 41 / 460),
    Loop("reactor_water_out", "u_reactor_water", -156 / 150, 1452),
    Loop("product_flow", "u_condenser_water", 109 / 46, 2600),
    Loop("stripper_temperature", "steam_flow", 0.169 * 460 / 130, 236),
    Loop("reactor_level", "AC_feed", 1.11 * 15.25 / 50, 3168),
    Loop("reactor_temperature", "reactor_water_out", 28.3, 982),
    Loop("feed_A", "A_feed", 18 * 1.017 / 100, 3168, 360),
    Loop("feed_D", "D_feed", 8.3 * 5811 / 100, 3168, 360),
    Loop("feed_E", "E_feed", 2.37 * 8354 / 100, 5069, 360),
    Loop("purge_B", "purge_flow", -83.2 / 15 / 26, 6336, 360),
    Loop("product_E", "stripper_temperature", -3.26 * 130 / 1.6, 12408, 900),
)


class Run(NamedTuple):
    log: Table  # t, the sensors and the inputs
    truth: Table  # the states


class _Plant:
    """Advances by a tick in Euler steps of one second, as the original does. Its arrays change in place."""

    def __init__(self, model: Model) -> None:
        self.p = np.array([record.value for record in model.parameters.values()])
        self.u = np.array([record.default for record in model.inputs.values()])
        self.x = model.initial_state()(self.p).full().ravel()
        self.y = model.equations()(0, self.x, [], self.u, self.p)[2].full().ravel()

        _, start, _, u, p = model.equations().sx_in()
        x = start
        for _ in range(_TICK):
            rates, _, y = model.equations()(0, x, [], u, p)
            x = x + rates / 3600
        self._next = self.x.copy()
        self._buffer, self._evaluate = casadi.Function("tick", [start, u, p], [x, y]).buffer()
        for at, argument in enumerate((self.x, self.u, self.p)):
            self._buffer.set_arg(at, memoryview(argument))
        for at, result in enumerate((self._next, self.y)):
            self._buffer.set_res(at, memoryview(result))

    def advance(self) -> None:
        self._evaluate()
        self.x[:] = self._next


class _Controllers:
    """In velocity form. `commands` holds the inputs and the set points."""

    def __init__(self, commands: Mapping[str, float]) -> None:
        self.commands = dict(commands)
        self._errors = dict.fromkeys(_LOOPS, 0.0)

    def act(self, second: int, readings: Mapping[str, float]) -> None:
        for loop in _LOOPS:
            if second % loop.period == 0:
                error = self.commands[loop.sensor] - readings[loop.sensor]
                change = error - self._errors[loop] + error * loop.period / loop.reset_time
                self.commands[loop.moves] += loop.gain * change
                self._errors[loop] = error
                if loop.moves.startswith("u_"):
                    self.commands[loop.moves] = min(max(self.commands[loop.moves], 0.0), 100.0)


def simulate(model: Model, fault: int, seed: int, hours: float = 48) -> Run:
    random = np.random.default_rng(seed)
    plant = _Plant(model)
    sds = np.array([sensor.sd for sensor in model.sensors.values()])
    periods = np.array(
        [_ANALYSERS[name.split("_")[0]] if each.delay else 0 for name, each in model.sensors.items()]
    )
    shown = plant.y.copy()
    in_analysis = plant.y + sds * random.standard_normal(len(sds))
    controllers = _Controllers(dict(zip([*model.sensors, *model.inputs], [*plant.y, *plant.u], strict=True)))
    is_meter = periods == 0
    rows = []
    states = []
    for second in range(_TICK, round(3600 * hours) + 1, _TICK):
        plant.advance()
        readings = plant.y + sds * random.standard_normal(len(sds))
        shown[is_meter] = readings[is_meter]
        controllers.act(second, dict(zip(model.sensors, shown.tolist(), strict=True)))
        plant.u[:] = [controllers.commands[name] for name in model.inputs]
        if second % _ROW == 0:
            rows.append([second / 3600, *(float(f"{value:.5g}") for value in (*shown, *plant.u))])
            states.append(plant.x.copy())
            # A result comes just after the row of its time.
            is_due = ~is_meter & (second % np.maximum(periods, 1) == 0)
            shown[is_due] = in_analysis[is_due]
            in_analysis[is_due] = readings[is_due]
        if second == 3600 * FAULT_TIME:
            plant.p[:] = [FAULTS[fault].get(name, each.value) for name, each in model.parameters.items()]
    log = dict(zip(["t", *model.sensors, *model.inputs], np.transpose(rows), strict=True))
    return Run(log, dict(zip(model.states, np.transpose(states), strict=True)))
