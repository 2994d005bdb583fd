"""Keep a window's mesh fine enough that its error is lost in the estimate's own uncertainty."""

import math
from typing import NamedTuple

import numpy as np

from estimator.collocation.marching import Marcher, error_norm
from estimator.collocation.mesh import JITTER, Mesh, Mesher
from estimator.collocation.plant import Plant
from estimator.collocation.trajectory import Trajectory
from estimator.intake.samples import TIME, SampleRows
from estimator.intake.schedule import Schedule
from estimator.window.covariance import Covariances
from estimator.window.formulation import Formulation
from estimator.window.window import Window
from kkt import Solution
from kkt.kernels import Floats, Matrix, Places, Struct, Vector, entry, kernel

# An element's error in a state may be the sum of these shares. The disturbance hides an error at once.
# Without one, errors add up for as long as the estimator remembers, so they must be smaller.
_OF_PROCESS_SD = 0.1
# An element costs the cube of the number of states, so a large model allows more, as the root of that number.
_MOST_OF_PROCESS_SD = 0.5
_SMALL_MODEL = 4
_OF_SD = 0.01
_OF_RANGE = 1e-7  # for a state that is known exactly
_OF_SIZE = 1e-10  # the solver's own accuracy


class MeshErrors(NamedTuple):
    tolerances: Vector  # of each state
    norms: Vector  # of each element's errors, where 1 is the limit


class MeshControl(Struct):
    """A window's guess carries its mesh: each of the guess's elements stays a cut."""

    _mesher: Mesher
    _hidden: Vector  # the error in each state that its disturbance hides
    _sizes: Vector
    _sensor_sds: Vector
    _exit: Places
    _moving: int

    def __init__(
        self,
        plant: Plant,
        rows: SampleRows,
        schedule: Schedule,
        formulation: Formulation,
        mesher: Mesher,
        marcher: Marcher,
    ) -> None:
        self._plant = plant
        self._rows = rows
        self._schedule = schedule
        self._has_own_cuts = bool(plant.channels.has_signals or plant.channels.live)
        self._formulation = formulation
        self._mesher = mesher
        self._marcher = marcher
        share = np.clip(
            _OF_PROCESS_SD * math.sqrt(plant.moving / _SMALL_MODEL), _OF_PROCESS_SD, _MOST_OF_PROCESS_SD
        )
        self._hidden = share * np.sqrt(plant.process_variances)
        self._sizes = plant.sizes
        self._sensor_sds = plant.sensor_sds[: plant.sensors]
        self._exit = formulation.stage.layout.exit
        self._moving = plant.moving

    def mesh(self, window: Window, ahead: float) -> Mesh:
        """The guess's."""
        if self._has_own_cuts or self._mesher.has_switches:
            cuts = np.concatenate((self._needed_cuts(window, ahead), window.guess.starts))
            return self._mesh(window, ahead, np.sort(cuts))
        return self._mesh(window, ahead, None)

    def coarsest_mesh(self, window: Window, ahead: float) -> Mesh:
        return self._mesh(window, ahead, np.sort(self._needed_cuts(window, ahead)))

    @entry
    def was_cut(self, window: Window) -> bool:
        """Whether the guess has just reached the newest sample, by more elements than it had to."""
        starts = window.guess.starts
        if len(window.samples) < 2 or starts[-1] != window.samples[-1, TIME]:
            return False
        start = window.samples[-2, TIME]
        fewest = math.ceil((starts[-1] - start) / self._mesher.longest - JITTER)
        return len(starts) > fewest + 1 and starts[-2 - fewest] >= start

    @entry
    def tolerances(self, rows: Matrix, sds: Vector) -> Floats:
        """For states that take the values in these rows, and have these sds."""
        return self._tolerances(rows, rows[-1], sds)

    @kernel
    def errors(self, mesh: Mesh, solution: Solution, covariances: Covariances) -> MeshErrors:
        nx = len(self._exit)
        newest = solution.sensitivities[mesh.nodes[-1]]
        sds = np.empty(nx)
        end = np.empty(nx)
        for i in range(nx):
            # The least of the state's sd now, its sd at the next sample, and the move that a sensor notices.
            now = covariances.variances[-1, i]
            predicted = 0.0
            for k in range(nx):
                predicted += covariances.predicted_root[k, i] ** 2
            sds[i] = np.sqrt(min(predicted, now) if now > 1e-160 else predicted)
            for j, sensor_sd in enumerate(self._sensor_sds):
                sds[i] = min(sds[i], sensor_sd / (abs(newest[nx + j, i]) + 1e-300))
            end[i] = solution.iterate[-1, self._exit[i]]
        tolerances = self._tolerances(solution.iterate, end, sds)
        norms = np.empty(len(mesh.starts))
        for k in range(len(norms)):
            norms[k] = error_norm(solution.exit_errors[k], tolerances, self._moving)
        return MeshErrors(tolerances, norms)

    def refined(
        self, window: Window, mesh: Mesh, solution: Solution, errors: MeshErrors
    ) -> Trajectory | None:
        """The solution, with each coarse element marched through afresh. None if no more can be cut."""
        is_coarse = (errors.norms > 1) & (mesh.lengths >= 2 * self._marcher.shortest)
        data = self._formulation.simulation_data(window, mesh)
        room = self._room(window, mesh)
        starts = list(mesh.starts[:, None])
        rows = list(solution.iterate[:, None])
        if room <= 0 or not is_coarse.any():
            return None
        added = 0
        for k in np.flatnonzero(is_coarse):
            if added < room:
                march = self._marcher.march(data[k], solution.iterate[k], errors.tolerances)
                starts[k] = march.starts
                rows[k] = self._entered_as(march.rows, solution.iterate[k])
                added += len(march.starts) - 1
        return Trajectory(np.concatenate(starts), np.concatenate(rows))

    def marched(self, window: Window, ahead: float, first: int, last: int) -> Trajectory:
        """The guess, with the intervals from sample `first` on integrated afresh, on meshes of their own.

        Those up to sample `last` start at the guess. The later ones go on from the one before.
        """
        plant = self._plant
        mesh = self.coarsest_mesh(window, ahead)
        data = self._formulation.simulation_data(window, mesh)
        nodes = window.guess.at(window.samples[:, TIME])
        tolerances = self.tolerances(nodes, window.prediction.sds)
        guessed = dict(zip(mesh.nodes.tolist()[: last + 1], nodes, strict=False))
        kept = window.guess.starts < mesh.starts[mesh.nodes[first]]
        starts = [window.guess.starts[kept]]
        rows = [window.guess.rows[kept]]
        values = nodes[first]
        restarted = self._schedule.restarts(window.samples, mesh).values
        for k in range(mesh.nodes[first], len(data)):
            values = guessed.get(k, values).copy()
            if k not in guessed:
                np.copyto(values[: plant.nx], restarted[k], where=~np.isnan(restarted[k]))
            if k in guessed or mesh.disturbed[k - 1]:
                values[: len(plant.lower)] = values[: len(plant.lower)].clip(plant.lower, plant.upper)
            march = self._marcher.march(data[k], values, tolerances)
            starts.append(march.starts)
            rows.append(self._entered_as(march.rows, guessed[k]) if k in guessed else march.rows)
            values = march.end
        return Trajectory(np.concatenate(starts), np.concatenate(rows))

    def _entered_as(self, rows: Floats, old_row: Floats) -> Floats:
        """The first piece keeps the multipliers of its link and bounds, which stand for the disturbance."""
        link_duals = self._formulation.columns.link_duals
        rows[0, link_duals:] = old_row[link_duals:]
        return rows

    def _room(self, window: Window, mesh: Mesh) -> float:
        """How many elements may still be added, so that the time and memory of a solve are bounded."""
        fewest = mesh.lengths.sum() / self._mesher.longest
        return fewest + self._marcher.most_pieces * (len(window.samples) + 1) - len(mesh.starts)

    def _needed_cuts(self, window: Window, ahead: float) -> Floats:
        """Where an input changes, or the model switches, in no order."""
        times = window.samples[:, TIME]
        cuts = self._mesher.switch_times(times, window.samples[:, self._rows.inputs], ahead)
        if self._has_own_cuts:
            return np.concatenate((cuts, self._schedule.cuts(times[0], times[-1] + ahead)))
        return cuts

    @entry
    def _mesh(self, window: Window, ahead: float, cuts: Vector | None) -> Mesh:
        """Cut where the guess is, unless cuts are given."""
        times = np.empty(len(window.samples))
        for k in range(len(times)):
            times[k] = window.samples[k, TIME]
        return self._mesher.cut(times, ahead, window.origin, window.guess.starts if cuts is None else cuts)

    @kernel
    def _tolerances(self, rows: Floats, end: Floats, sds: Floats) -> Floats:
        tolerances = np.empty(len(sds))
        for i in range(len(sds)):
            lowest = highest = end[i]
            for k in range(len(rows)):
                lowest = min(lowest, rows[k, i])
                highest = max(highest, rows[k, i])
            floor = _OF_RANGE * (highest - lowest) + _OF_SIZE * max(self._sizes[i], highest, -lowest)
            tolerances[i] = self._hidden[i] + _OF_SD * sds[i] + floor
        return tolerances
