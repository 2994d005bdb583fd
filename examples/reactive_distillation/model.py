"""A batch column that makes ethyl acetate, an index-1 DAE in h, kmol, m3, K, Pa and MJ.

Stage 0 is the total condenser with its drum, and the last stage is the still. Acid and ethanol react to ester
and water in the liquid of every stage. README.md says which constants are published, and which are chosen.
"""

import math
from typing import NamedTuple

import casadi
from casadi import DM, SX

from asmhe import Model

# Of acetic acid, ethanol, ethyl acetate and water.
ANTOINE_A = DM([9.54456, 10.33675, 9.13361, 10.11564])
ANTOINE_B = DM([1555.12, 1648.22, 1195.13, 1687.537])
ANTOINE_C = DM([-48.5, -42.232, -60.68, -42.98])
FORMATION = DM([-484.3, -277.6, -479.3, -285.8])  # the liquid's enthalpy at 298.15 K
HEAT_CAPACITY = DM([0.1406, 0.1436, 0.1921, 0.0757])
LATENT_HEAT = DM([23.73, 38.28, 31.52, 41.40])
MOLAR_VOLUME = DM([0.0615, 0.0635, 0.1080, 0.0186])
STOICHIOMETRY = DM([-1, -1, 1, 1])

PRESSURE = 101325.0
WEIR_COEFFICIENT = 3000.0
WEIR_ROUNDING = 1e-4  # m3. A sharp edge would have no second derivative.
ENTHALPY_SCALE = 35.0  # Brings the energy balance to the size of a flow.


class Stage(NamedTuple):
    """A stage's variables, and what follows from them alone. Vectors run over the four components."""

    M: SX
    x: SX
    T: SX
    V: SX  # the vapour that leaves
    volatilities: SX
    y: SX
    enthalpies: SX  # of the pure liquids
    h: SX  # of the liquid
    H: SX  # of the vapour
    molar_volume: SX


def build(trays: int = 8) -> Model:
    """The column with an equimolar charge, and the goal of the most distillate that is pure enough."""
    model = Model("reactive_distillation", time_unit="h")
    reflux_ratio = model.input("R", default=20, min=0, description="Reflux ratio")
    duty = model.input("Q", default=700, unit="MJ/h", description="Heat to the still")
    activity = model.parameter("a", value=0.01, description="Factor on the published rate")
    collected = model.state("P", 0, unit="kmol", description="Distillate collected")
    ester = model.state("P_E", 0, unit="kmol", description="Ester in it")
    stages = [_stage(model, i, holdup) for i, holdup in enumerate([1] + [0.32] * trays + [20])]

    overflows = [_overflow(stage, 0.015 if i else 0.05) for i, stage in enumerate(stages[:-1])] + [SX(0)]
    distillate = overflows[0] / (reflux_ratio + 1)
    downflows = [overflows[0] - distillate, *overflows[1:]]
    model.derivative(collected, distillate)
    model.derivative(ester, distillate * stages[0].x[2])
    model.output("D", distillate, unit="kmol/h", description="Distillate flow")

    for i, stage in enumerate(stages):
        # Each stream is a flow into the stage, with its fractions and its enthalpy.
        streams = [(-stage.V, stage.y, stage.H)]
        if i > 0:
            streams.append((downflows[i - 1], stages[i - 1].x, stages[i - 1].h))
        if i <= trays:
            streams.append((stages[i + 1].V, stages[i + 1].y, stages[i + 1].H))
        gains = sum(flow * (fractions - stage.x) for flow, fractions, _ in streams)
        gains += STOICHIOMETRY * activity * _reaction(stage)
        heat = sum(flow * (enthalpy - stage.h) for flow, _, enthalpy in streams)
        surplus = heat + duty * (i > trays) - _heat_to_keep_boiling(stage, gains)

        model.derivative(stage.M, sum(flow for flow, _, _ in streams) - overflows[i])
        for j in range(3):
            model.derivative(stage.x[j], gains[j] / stage.M)
        model.equation(stage.T, casadi.sum1(stage.y) - 1)
        if i > 0:
            model.equation(stage.V, surplus / ENTHALPY_SCALE)
        else:
            model.output("Q_C", surplus, unit="MJ/h", description="Heat from the condenser")

    for i in 0, trays // 2, trays + 1:
        model.sensor(f"T_{i}", stages[i].T, sd=0.1, unit="K")
    model.sensor("P", collected, sd=0.01, unit="kmol")
    model.settings = {"sample_time": 0.01}
    model.control = {
        "duration": 1,
        "horizon": 5,
        "final_cost": "-P",
        "inputs": {"R": {"min": 2, "max": 25}},
        # As a ratio, the purity would be 0 / 0 at the start.
        "limits": {"purity": {"expression": "P_E - 0.48 * P", "min": 0, "at": "end"}},
    }
    return model


def _stage(model: Model, number: int, holdup: float) -> Stage:
    """Declare its variables. Water is the rest of the liquid, and no vapour leaves the condenser."""
    M = model.state(f"M_{number}", holdup, min=0.1, unit="kmol")
    fractions = [model.state(f"{name}_{number}", 0.25, min=0, max=1) for name in ("acid", "ethanol", "ester")]
    T = model.algebraic(f"T_{number}", guess=360, min=330, max=400, unit="K")
    V = model.algebraic(f"V_{number}", guess=20, unit="kmol/h") if number else SX(0)
    x = casadi.vertcat(*fractions, 1 - sum(fractions))
    volatilities = casadi.exp(math.log(10) * (ANTOINE_A - ANTOINE_B / (T + ANTOINE_C))) / PRESSURE
    y = volatilities * x
    enthalpies = FORMATION + HEAT_CAPACITY * (T - 298.15)
    h = casadi.dot(x, enthalpies)
    H = casadi.dot(y, enthalpies + LATENT_HEAT)
    return Stage(M, x, T, V, volatilities, y, enthalpies, h, H, casadi.dot(x, MOLAR_VOLUME))


def _overflow(stage: Stage, below_weir: float) -> SX:
    excess = stage.M * stage.molar_volume - below_weir
    head = (excess + casadi.sqrt(excess**2 + WEIR_ROUNDING**2)) / 2
    return WEIR_COEFFICIENT * head**1.5 / stage.molar_volume


def _reaction(stage: Stage) -> SX:
    """At the published rate, in kmol/h."""
    acid, ethanol, ester, water = stage.x.elements()
    drive = 4.85e4 * acid * ethanol - 1.23e4 * ester * water
    return 3600 * casadi.exp(-7150 / stage.T) * drive * stage.M / stage.molar_volume


def _heat_to_keep_boiling(stage: Stage, gains: SX) -> SX:
    """The bubble point follows the liquid's fractions. Its slope in place of dT/dt makes the index 1."""
    slope = math.log(10) * casadi.dot(stage.y, ANTOINE_B / (stage.T + ANTOINE_C) ** 2)
    warming = -casadi.dot(stage.volatilities, gains) / slope
    return casadi.dot(stage.enthalpies, gains) + casadi.dot(stage.x, HEAT_CAPACITY) * warming
