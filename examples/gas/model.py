"""Twelve gas pipes in a line, with a compressor at the head of each of the inner ten.

Pressure is in bar, flow in 1e4 standard m3/h, power in kW. Each pipe has two fields,

    dp/dt = -STORAGE df/dx        df/dt = -PUSH dp/dx - FRICTION f^2 / p.

Forward differences suit only the waves that run upstream, so they cannot be integrated. The study steps them
by implicit Euler, which makes a discrete model: the algebraics are the fields after the step. The first step
has no time derivatives, so it reaches the steady state of the inputs that the plan chooses for it.
"""

from typing import Any, NamedTuple

import casadi
from casadi import SX

from asmhe import Model

LENGTHS = [300e3, *[100e3] * 10, 300e3]  # m
STEP = 0.5  # h
SUPPLY_PRESSURE = 57.0
DEMAND = 1000 / 24

STORAGE = 3600 * 4.124261688
PUSH = 3600 * 33221.2
FRICTION = 3600 * 0.02125926713
WORK = 1371.942  # kW for a unit of flow
EXPONENT = 1 - 1.85 / 2.34


class Pipe(NamedTuple):
    x: SX
    length: float
    pressure: SX  # after the step, as is the next
    flow: SX
    change: SX  # the sum of squares, over its nodes, of all that has changed since the first step


def build(points: int = 2, peaks: tuple[float, ...] = (1.2,)) -> Model:
    """`points` are in each pipe. There is a scenario for each of the `peaks`, which multiply the demand."""
    model = Model("gas pipeline", "h")
    pipes = [_pipe(model, number, length, points) for number, length in enumerate(LENGTHS, 1)]
    delivery = model.input("delivery", default=DEMAND, unit="1e4 m3/h")
    inputs: dict[str, Any] = {"delivery": {"min": 1, "max": 100}}
    limits: dict[str, Any] = {}
    powers = []
    suction = SX(SUPPLY_PRESSURE)
    for number, pipe in enumerate(pipes, 1):
        boost = SX(0)
        if 1 < number < len(pipes):
            boost = model.input(f"boost_{number}", default=2, unit="bar")
            power = WORK * model.at(pipe.flow, 0) * ((1 + boost / suction) ** EXPONENT - 1)
            powers.append(model.definition(f"power_{number}", power))
            inputs[f"boost_{number}"] = {"min": 0, "max": 100}
            limits[f"power_{number}"] = {"max": 3000}
            limits[f"discharge_{number}"] = {"expression": f"at(p{number}, 0)", "max": 70}
        is_last = number == len(pipes)
        outflow = delivery if is_last else model.at(pipes[number].flow, 0)
        model.boundary(pipe.pressure, left=pipe.pressure - suction - boost)
        model.boundary(pipe.flow, right=pipe.flow - outflow)
        suction = model.at(pipe.pressure, pipe.length)
        low, high = (39, 41) if is_last else (34, 70)
        limits[f"outlet_{number}"] = {"expression": f"at(p{number}, {pipe.length})", "min": low, "max": high}

    is_peak = casadi.fabs(model.t + STEP - 12.5) < 2.25  # the times from 10.5 to 14.5 h
    demand = DEMAND * casadi.if_else(is_peak, model.parameter("peak", peaks[0]), 1)
    model.output("power", model.definition("power", sum(powers)), unit="kW")
    model.definition("shortfall", demand - delivery)
    model.definition("change", sum(pipe.change for pipe in pipes))
    model.settings = {"sample_time": STEP}
    model.control = {
        "horizon": 48,
        "running_cost": f"1e-7 * power + shortfall^2 / {STEP}",
        "final_cost": "change",
        "inputs": inputs,
        "limits": limits,
        "scenarios": [{"parameters": {"peak": peak}} for peak in peaks],
        "shared_intervals": 20,
    }
    return model


def _pipe(model: Model, number: int, length: float, points: int) -> Pipe:
    x = model.domain(f"x{number}", end=length, elements=points - 1, scheme="forward", unit="m")
    is_first = model.t < STEP / 2
    after = {}
    rates = {}
    change = SX(0)
    for letter, guess, least in (("p", 50, 10), ("f", 42, 1)):
        name = f"{letter}{number}"
        now = model.state(name, guess, over=x, min=least, max=100)
        first = model.state(f"{name}_first", guess, over=x)
        after[letter] = model.algebraic(f"{name}_next", guess=guess, over=x)
        model.update(now, after[letter])
        model.update(first, casadi.if_else(is_first, after[letter], first))
        rates[letter] = casadi.if_else(is_first, 0, (after[letter] - now) / STEP)
        change += sum(model.at((now - first) ** 2, length * k / (points - 1)) for k in range(points))
    p, f = after["p"], after["f"]
    model.equation(p, rates["p"] + STORAGE * model.diff(f, x))
    model.equation(f, rates["f"] + PUSH * model.diff(p, x) + FRICTION * f**2 / p)
    return Pipe(x, length, p, f, change)
