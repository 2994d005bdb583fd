"""The model at a single instant: its algebraics and readings, and their slopes in the state."""

from typing import NamedTuple

import casadi
import numpy as np
from casadi import SX

from estimator.modelling.plant import Plant
from kkt.compiled import Floats, kernel
from kkt.evaluation.tape import record
from kkt.linear.dense import invert, multiply

_MOST_ITERATIONS = 50
_TOLERANCE = 1e-6  # of the last Newton step, which is still taken


class Linearisation(NamedTuple):
    values: Floats  # x, z, y
    slopes: Floats  # d (z, y) / d x
    remedies: Floats  # d (z, y) / d (the algebraic residuals), to cancel them
    stiffness: Floats  # |d rate / d state| on the diagonal


class Readout:
    def __init__(self, plant: Plant) -> None:
        self._plant = plant
        x, z, t, u = SX.sym("x", plant.nx), SX.sym("z", plant.nz), SX.sym("t"), SX.sym("u", plant.nu)
        rates, residuals, readings = plant.equations(t, x, z, u)
        unknowns, outputs = casadi.vertcat(x, z), casadi.vertcat(residuals, readings)
        self.depends_on_time = bool(casadi.depends_on(outputs, t))
        self.depends_on_inputs = bool(plant.nu and casadi.depends_on(outputs, u))

        guarded = np.r_[np.zeros(plant.nx, bool), plant.guarded]
        self._guards = np.where(guarded, plant.lower, -np.inf), np.where(guarded, plant.upper, np.inf)
        inputs = casadi.vertcat(unknowns, t, u)
        gather = np.r_[: unknowns.numel(), -1 : -2 - plant.nu : -1][None]
        values = casadi.vertcat(outputs, rates)  # from a row of x and z, and a row of t and u
        self.values = record(inputs, values, gather, np.arange(values.numel())[None])

        # One dense table: a row for each output, with its slopes and then its value. The stiffness follows.
        table = casadi.horzcat(casadi.jacobian(outputs, unknowns), outputs)
        rows, columns = (np.array(part, int) for part in table.sparsity().get_triplet())
        stiffness = casadi.densify(casadi.diag(casadi.jacobian(rates, x[: plant.moving])))
        places = np.r_[rows * table.size2() + columns, table.numel() : table.numel() + plant.moving]
        self._table = record(inputs, casadi.vertcat(casadi.vec(table.nz[:]), stiffness), gather, places[None])
        self._table_size = table.numel() + plant.moving

    def linearise(self, guess: Floats, known: Floats) -> Linearisation | None:
        """Solve for the algebraics, from `guess` of x and z, at `known` = [[t, u]]. None if that fails."""
        plant, point, last = self._plant, guess, None
        for _ in range(_MOST_ITERATIONS):
            table = np.zeros((1, self._table_size))
            self._table.add(point[None], known, table)
            size, result = _eliminate(point, table[0], plant.nominal, plant.nx, plant.ny)
            if size <= _TOLERANCE:
                return result
            if size < np.inf:
                floor, ceiling = (0.99 * limit + 0.01 * point for limit in self._guards)
                last, point = point, result.values[: len(point)].clip(floor, ceiling)
            elif last is None:
                break
            else:
                point = (last + point) / 2
        return None


@kernel
def _eliminate(point: Floats, flat: Floats, nominal: Floats, nx: int, ny: int) -> tuple[float, Linearisation]:
    """Take a Newton step in the algebraics. Return its relative size, or infinity, and the linearisation."""
    nz = len(point) - nx
    end = (nz + ny) * (nx + nz + 1)
    table = flat[:end].reshape(nz + ny, nx + nz + 1)
    values, slopes, remedies = np.empty(nx + nz + ny), np.zeros((nz + ny, nx)), np.empty((nz + ny, nz))
    result = Linearisation(values, slopes, remedies, np.abs(flat[end:]))
    for i in range(nz + ny):
        for j in range(nz):
            remedies[i, j] = -table[i, nx + j]
        for j in range(nx):
            slopes[i, j] = table[i, j]
    if nz:
        if not invert(remedies[:nz]):
            return np.inf, result
        multiply(-1.0, remedies[nz:].copy(), remedies[:nz], 0.0, remedies[nz:])
        residual_slopes = slopes[:nz].copy()
        multiply(1.0, remedies[:nz], residual_slopes, 0.0, slopes[:nz])
        multiply(1.0, remedies[nz:], residual_slopes, 1.0, slopes[nz:])
    size = total = 0.0
    for i in range(nx):
        values[i] = point[i]
    for i in range(nz + ny):
        step = 0.0
        for j in range(nz):
            step += remedies[i, j] * table[j, -1]
        values[nx + i] = step + (point[nx + i] if i < nz else table[i, -1])
        if i < nz:
            size = max(size, abs(step) / (abs(point[nx + i]) + 1e-4 * nominal[nx + i]))
        total += values[nx + i]
        for j in range(nx):
            total += slopes[i, j]
    return (size if np.isfinite(total) else np.inf), result
