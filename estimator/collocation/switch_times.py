"""Find the times at which a model switches by itself. A pulse between two points would go unseen."""

import casadi
import numpy as np

from estimator.collocation.plant import Plant
from kkt.kernels import Floats, Indices, record_tape

_GRID = 8  # points in the longest element, between which a switching function may turn once
_HALVINGS = 52


class SwitchTimes:
    def __init__(self, plant: Plant) -> None:
        symbols = plant.symbols
        functions = casadi.vertcat(casadi.jacobian(plant.time_switches, symbols.t), plant.time_switches)
        self._count = plant.time_switches.numel()
        inputs = symbols.u[plant.channels.inputs, 0]
        gather = np.r_[0, -1 : -1 - inputs.numel() : -1][None]
        self._tape = record_tape(
            casadi.vertcat(symbols.t, inputs), functions, gather, np.arange(2 * self._count)[None]
        )

    def between(self, edges: Floats, inputs: Floats, longest: float) -> Floats:
        """The switching functions' roots and turning points. `inputs` has a row for each interval."""
        count = int(_GRID * (edges[-1] - edges[0]) / longest) + 2
        grid = np.union1d(edges, np.linspace(edges[0], edges[-1], count))
        turns = self._sign_changes(grid, edges, inputs, np.arange(self._count))
        roots = self._sign_changes(
            np.union1d(grid, turns), edges, inputs, self._count + np.arange(self._count)
        )
        return np.union1d(turns, roots)

    def _sign_changes(self, grid: Floats, edges: Floats, inputs: Floats, functions: Indices) -> Floats:
        held = inputs[edges.searchsorted(grid[:-1], "right") - 1]
        before = self._is_positive(grid[:-1], held)[:, functions]
        cells, which = np.nonzero(before != self._is_positive(grid[1:], held)[:, functions])
        low = grid[cells]
        high = grid[cells + 1]
        for _ in range(_HALVINGS if len(cells) else 0):
            middle = (low + high) / 2
            signs = self._is_positive(middle, held[cells])[np.arange(len(cells)), functions[which]]
            unchanged = signs == before[cells, which]
            low = np.where(unchanged, middle, low)
            high = np.where(unchanged, high, middle)
        return high

    def _is_positive(self, times: Floats, inputs: Floats) -> Floats:
        values = np.empty((len(times), 2 * self._count))
        self._tape.evaluate(times[:, None], inputs, values)
        return np.greater(values, 0).astype(float)
