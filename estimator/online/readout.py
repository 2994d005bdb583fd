"""The model at a single instant: its algebraics and readings, and their slopes in the state."""

from typing import NamedTuple

import casadi
import numpy as np
from casadi import SX

from estimator.modelling.plant import Plant
from kkt.compiled import Floats, kernel
from kkt.evaluation.tape import record
from kkt.linear.dense import copy_into, invert, multiply, multiply_by_transpose

_MOST_ITERATIONS = 50
_TOLERANCE = 1e-6  # of the last Newton step, which is still taken
_WORST_MISFIT = 1.0  # in standard deviations


class Linearisation(NamedTuple):
    values: Floats  # x, z, y
    slopes: Floats  # d (z, y) / d x
    remedies: Floats  # d (z, y) / d (the algebraic residuals), to cancel them
    stiffness: Floats  # |d rate / d state| on the diagonal


class Readout:
    def __init__(self, plant: Plant, sample_time: float) -> None:
        self._plant, self._sample_time = plant, 1.0 if plant.model.discrete else sample_time
        x, z, t, u = SX.sym("x", plant.nx), SX.sym("z", plant.nz), SX.sym("t"), SX.sym("u", plant.nu)
        rates, residuals, readings = plant.equations(t, x, z, u)
        unknowns, outputs = casadi.vertcat(x, z), casadi.vertcat(residuals, readings)
        self.depends_on_time = bool(casadi.depends_on(outputs, t))
        self.depends_on_inputs = bool(plant.nu and casadi.depends_on(outputs, u))

        guarded = np.r_[np.zeros(plant.nx, bool), plant.guarded]
        self._guards = np.where(guarded, plant.lower, -np.inf), np.where(guarded, plant.upper, np.inf)
        inputs = casadi.vertcat(unknowns, t, u)
        gather = np.r_[: unknowns.numel(), -1 : -2 - plant.nu : -1][None]
        values = casadi.vertcat(outputs, rates)
        self._values = record(inputs, values, gather, np.arange(values.numel())[None])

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

    def confirm(
        self,
        line: Linearisation,
        known: Floats,
        values: Floats,
        carried: Floats,
        sds: Floats,
        precisions: Floats,
    ) -> bool:
        """Whether the model is near enough to linear over a step from `line` to `values`.

        `carried` is the part of the state's step that came through the dynamics. The algebraics
        in `values` are improved by a Newton step.
        """
        plant = self._plant
        outputs = np.zeros((4, plant.nz + plant.ny + plant.moving))
        self._values.add(_probes(line, values, carried, plant.nz), known.repeat(4, axis=0), outputs)
        return _misfit(line, outputs, values, sds, precisions, self._sample_time) <= _WORST_MISFIT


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


@kernel
def _probes(line: Linearisation, values: Floats, carried: Floats, nz: int) -> Floats:
    """The new point, and three points evenly along the carried step."""
    nx = len(carried)
    probes, step = np.empty((4, nx + nz)), np.empty((1, nx + nz))
    copy_into(carried.reshape(1, nx), step)
    multiply_by_transpose(
        1.0, carried.reshape(1, nx), line.slopes[:nz], 0.0, step.reshape(-1)[nx:].reshape(1, nz)
    )
    for i in range(nx + nz):
        probes[0, i] = values[i]
        for k in range(3):
            probes[1 + k, i] = line.values[i] + 0.5 * k * step[0, i]
    return probes


@kernel
def _misfit(
    line: Linearisation, outputs: Floats, values: Floats, sds: Floats, precisions: Floats, sample_time: float
) -> float:
    """The largest error of the linearisation, in standard deviations; infinite where the model
    is undefined.
    """
    count, nz = line.remedies.shape
    nx = len(values) - count
    worst = total = 0.0
    for i in range(count):
        value = values[nx + i] if i < nz else outputs[0, i]
        for j in range(nz):
            value += line.remedies[i, j] * outputs[0, j]
        error = abs(value - values[nx + i])
        if i < nz:  # Newton's step removes this error, unless it is large
            error /= sds[nx + i] + 0.02 * abs(value) + 0.2 * abs(value - line.values[nx + i]) + 1e-12
        else:  # a small share of a large correction is no reason to make the caller wait
            error = (error - 0.01 * abs(values[nx + i] - line.values[nx + i])) * precisions[i - nz]
        worst, total = max(worst, error), total + value
        if i < nz and np.isfinite(value):
            values[nx + i] = value
    for i in range(len(line.stiffness)):
        rates = outputs[:, count + i]
        error = 2 * abs(rates[1] - 2 * rates[2] + rates[3]) / (1 / sample_time + line.stiffness[i])
        worst, total = max(worst, error / (sds[i] + 1e-6 * abs(values[i]) + 1e-12)), total + rates[0] + error
    return worst if np.isfinite(total) else np.inf
