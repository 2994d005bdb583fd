"""Find the times at which a model switches by itself. A pulse between two points would go unseen."""

import math

import casadi
import numpy as np

from estimator.collocation.plant import Plant
from kkt.kernels import Floats, Matrix, Struct, Tape, Vector, entry, kernel, record_tape

_GRID = 8  # points in the longest element, between which a switching function may turn once
_HALVINGS = 52


class SwitchTimes(Struct):
    _tape: Tape  # the switching functions' slopes, and then their values
    _count: int

    def __init__(self, plant: Plant) -> None:
        symbols = plant.symbols
        functions = casadi.vertcat(casadi.jacobian(plant.time_switches, symbols.t), plant.time_switches)
        self._count = plant.time_switches.numel()
        inputs = symbols.u[plant.channels.inputs, 0]
        gather = np.r_[0, -1 : -1 - inputs.numel() : -1][None]
        self._tape = record_tape(
            casadi.vertcat(symbols.t, inputs), functions, gather, np.arange(2 * self._count)[None]
        )

    @entry
    def between(self, edges: Vector, inputs: Matrix, longest: float) -> Floats:
        """The functions' roots and turning points, in no order. `inputs` has a row for each interval."""
        found = []
        for k in range(len(inputs)):
            length = edges[k + 1] - edges[k]
            cells = max(math.ceil(_GRID * length / longest), 1)
            grid = np.empty(cells + 1)
            for i in range(cells + 1):
                grid[i] = edges[k] + length * i / cells if i < cells else edges[k + 1]
            values = self._values(grid, inputs[k])
            for i in range(cells):
                for slope in range(self._count):
                    function = self._count + slope
                    low = grid[i]
                    was_positive = values[i, function] > 0
                    if (values[i, slope] > 0) != (values[i + 1, slope] > 0):
                        turn = self._sign_change(slope, low, grid[i + 1], inputs[k])
                        found.append(turn)
                        if self._is_positive(function, turn, inputs[k]) != was_positive:
                            found.append(self._sign_change(function, low, turn, inputs[k]))
                            was_positive = not was_positive
                        low = turn
                    if (values[i + 1, function] > 0) != was_positive:
                        found.append(self._sign_change(function, low, grid[i + 1], inputs[k]))
        return np.array(found)

    @kernel
    def _sign_change(self, function: int, low: float, high: float, inputs: Floats) -> float:
        before = self._is_positive(function, low, inputs)
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            if self._is_positive(function, middle, inputs) == before:
                low = middle
            else:
                high = middle
        return high

    @kernel
    def _is_positive(self, function: int, time: float, inputs: Floats) -> bool:
        return bool(self._values(np.full(1, time), inputs)[0, function] > 0)

    @kernel
    def _values(self, times: Floats, inputs: Floats) -> Floats:
        held = np.empty((len(times), len(inputs)))
        for k in range(len(times)):
            for i in range(len(inputs)):
                held[k, i] = inputs[i]
        values = np.empty((len(times), 2 * self._count))
        self._tape.evaluate(times.reshape(len(times), 1), held, values)
        return values
