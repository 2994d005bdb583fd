"""A Kalman filter along a solved path, which reduces it to the readings' innovations.

The model is linearised at the path, and the filter's mean is kept as its distance from there. The mean's
slopes in the entries are carried too (de Jong, Ann. Statist. 19, 1991). Under exact dynamics the filter has
no gain: the innovations are then the residuals, and the slopes their sensitivities.
"""

from typing import NamedTuple

import numpy as np

from estimator.fitting.chain import has_freedom
from estimator.fitting.paths import Path
from estimator.window.square_roots import root_of
from kkt import Problem, add_link_covariance, link_sources
from kkt.kernels import (
    Floats,
    Indices,
    Integers,
    Matrices,
    Matrix,
    Vector,
    copy_into,
    kernel,
    long_entry,
    multiply_by_transpose,
    triangularise,
)


class Innovations(NamedTuple):
    """A row for each reading that has a precision, in the order of the samples."""

    samples: Integers
    columns: Integers  # of the precisions
    values: Vector  # each over its sd
    slopes: Matrix  # of those
    widenings: Vector  # the innovation's sd over the reading's


def innovations_of(
    path: Path, exit: Indices, residuals: Floats, precisions: Floats, entering: Floats
) -> Innovations:
    """The residuals and precisions have a row for each sample. `entering` is [experiment, variable, x]."""
    problem = path.problem
    rows = path.solution.iterate
    sources = np.vstack([problem.entry_mean, link_sources(problem, slice(-1), rows[:-1, exit])])
    samples, columns = np.nonzero(precisions)
    found = Innovations(
        samples,
        columns,
        residuals[samples, columns],
        np.empty((len(samples), entering.shape[1])),
        np.ones(len(samples)),
    )
    readings = _Readings(np.flatnonzero(path.mesh.is_node)[samples], precisions[samples, columns])
    misses = sources - rows[:, : len(exit)]
    sensitivities = path.solution.sensitivities
    _filter(problem, has_freedom(problem), sensitivities, misses, path.mesh.edges, entering, readings, found)
    return found


class _Readings(NamedTuple):
    stages: Integers
    precisions: Vector


@long_entry
def _filter(
    problem: Problem,
    is_uncertain: bool,
    sensitivities: Matrices,
    misses: Matrix,
    edges: Integers,
    entering: Matrices,
    readings: _Readings,
    found: Innovations,
) -> None:
    """`found.values` comes in as the residuals."""
    _, count, nx = entering.shape
    means = np.zeros((count + 1, nx))  # the slopes, and then the mean
    carried = np.empty_like(means)
    root = root_of(problem.entry_covariance)
    gain = np.zeros(nx)
    experiment = row = 0
    for k in range(len(misses)):
        if k == edges[experiment]:
            copy_into(entering[experiment], means)
            experiment += 1
        for i in range(nx):
            means[count, i] += misses[k, i]
        while row < len(readings.stages) and readings.stages[row] == k:
            jacobian = sensitivities[k, nx + found.columns[row]]
            precision = readings.precisions[row]
            if is_uncertain:
                found.widenings[row] = _condition(root, jacobian, precision, gain)
            for j in range(count + 1):
                innovation = found.values[row] if j == count else 0.0
                for i in range(nx):
                    innovation -= jacobian[i] * means[j, i]
                innovation *= precision / found.widenings[row]
                for i in range(nx if is_uncertain else 0):
                    means[j, i] += gain[i] * innovation
                if j == count:
                    found.values[row] = innovation
                else:
                    found.slopes[row, j] = innovation
            row += 1
        multiply_by_transpose(1.0, means, sensitivities[k, :nx], 0.0, carried)
        means, carried = carried, means
        if is_uncertain:
            _carry(problem, k, sensitivities[k, :nx], root)


@kernel
def _condition(root: Floats, jacobian: Floats, precision: float, gain: Floats) -> float:
    """Potter's update of the root R of R'R. Fill in the gain for a standardised innovation."""
    nx = len(root)
    seen = np.zeros(nx)
    variance = 1.0
    for k in range(nx):
        for i in range(nx):
            seen[k] += precision * root[k, i] * jacobian[i]
        variance += seen[k] ** 2
    widening = np.sqrt(variance)
    gain.fill(0.0)
    for k in range(nx):
        for i in range(nx):
            gain[i] += root[k, i] * seen[k] / widening
    for k in range(nx):
        for i in range(nx):
            root[k, i] -= seen[k] * gain[i] / (widening + 1)
    return float(widening)


@kernel
def _carry(problem: Problem, stage: int, transition: Floats, root: Floats) -> None:
    nx = len(root)
    stack = np.empty((2 * nx, nx))
    multiply_by_transpose(1.0, root, transition, 0.0, stack[:nx])
    disturbance = np.zeros((nx, nx))
    add_link_covariance(problem, stage, disturbance)
    if disturbance.any():
        copy_into(root_of(disturbance), stack[nx:])
        triangularise(stack)
    copy_into(stack[:nx], root)
