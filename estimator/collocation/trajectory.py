"""A solution's rows, kept with their times, so that they can start a solve on another mesh."""

from typing import NamedTuple

import numpy as np

from estimator.collocation.mesh import Mesh
from kkt.kernels import Floats, Matrix, Vector, copy_into, kernel


class Trajectory(NamedTuple):
    starts: Vector  # of each row's element
    rows: Matrix  # as in `kkt.problem.Layout`

    def at(self, times: Floats) -> Floats:
        """The row of the element that holds each time."""
        return self.rows[self.starts[1:].searchsorted(times, "right")]


@kernel
def rows_on(mesh: Mesh, trajectory: Trajectory) -> Floats:
    """The row that holds the middle of each of the mesh's elements."""
    starts = trajectory.starts
    rows = np.empty((len(mesh.starts), trajectory.rows.shape[1]))
    old = 0
    for k in range(len(rows)):
        while old + 1 < len(starts) and starts[old + 1] <= mesh.starts[k] + 0.5 * mesh.lengths[k]:
            old += 1
        copy_into(trajectory.rows[old : old + 1], rows[k:])
    return rows


@kernel
def followed_by(
    trajectory: Trajectory,
    time: float,
    node_values: Floats,
    link_duals: int,
    multipliers: Floats,
    sensitivities: Floats,
) -> Trajectory:
    """Add an element that starts at the node: the last one, moved there along its own sensitivities."""
    starts, rows = trajectory
    kept = len(starts)
    while kept and starts[kept - 1] >= time:
        kept -= 1
    new_starts = np.full(kept + 1, time)
    new_rows = np.zeros((kept + 1, rows.shape[1]))
    for k in range(kept):
        new_starts[k] = starts[k]
        for i in range(rows.shape[1]):
            new_rows[k, i] = rows[k, i]
    for i in range(len(sensitivities)):
        moved = rows[-1, i]
        for j in range(len(multipliers)):
            moved += sensitivities[i, j] * (node_values[j] - rows[-1, j])
        new_rows[kept, i] = node_values[i] if i < len(node_values) else moved
    for j in range(len(multipliers)):
        new_rows[kept, link_duals + j] = multipliers[j]
    return Trajectory(new_starts, new_rows)
