"""A window as the numbers of a staged NLP."""

import numpy as np

from estimator.collocation.mesh import Mesh
from estimator.collocation.trajectory import rows_on
from estimator.collocation.transcription import INPUTS, LENGTH, START, Transcription
from estimator.intake.samples import SampleRows
from estimator.intake.schedule import Restarts, Schedule
from estimator.sensors.cost import Columns, ReadingCost
from estimator.sensors.losses import Losses, same_loss
from estimator.sensors.readings import USED
from estimator.window.square_roots import covariance_of
from estimator.window.window import Window
from kkt import Problem
from kkt.kernels import Flags, Floats, Matrices, Places, Records, Struct, Vector, entry, kernel

_EXPLAINED = 3.0  # process sds


class Formulation(Struct):
    """The moving-horizon problem at sample k, for a horizon N (the thesis' 2.1, with robust losses):

        minimise    1/2 |x_{k-N} - mean|^2 / P                      the arrival cost
                  + sum_{l = k-N .. k} loss((reading_l - y_l) / sd)
                  + sum_{l = k-N .. k-1} 1/2 |w_l|^2 / Q_l
        subject to  x_{l+1} = F(x_l, u_l) + w_l,   y_l = h(x_l, u_l),   lower <= x_l <= upper

    F is collocation over the mesh. Each sample starts an interval, and the newest one's runs *ahead*, to the
    time at which sample k + 1 is expected. The thesis puts a predicted reading there. A reading that equals
    its prediction adds no cost and no gradient, so we leave it out: the solution is the same, and the KKT
    factor gives the covariance of the prediction directly.
    """

    columns: Columns
    _rows: SampleRows
    _exit: Places
    _blank_data: Vector
    _precisions: Vector  # of the sensors
    _variance_rates: Vector
    _correlations: Matrices
    _lower: Vector
    _upper: Vector
    _sizes: Vector

    def __init__(self, transcription: Transcription, rows: SampleRows, schedule: Schedule) -> None:
        plant = transcription.plant
        cost = ReadingCost(transcription)
        self.stage = cost.stage
        self.columns = cost.columns
        self._variance_rates = plant.process_variances / plant.conditions.sample_time
        self._correlations = plant.process_correlation[None]
        self._is_correlated = bool(plant.model.correlations.names("process"))
        self._rows = rows
        self._schedule = schedule
        self._channels = plant.channels
        self._sensor_values = plant.sensor_values
        self._precisions = 1 / plant.sensor_sds[: plant.sensors]
        self._least_squares = same_loss("least_squares", plant.sensors)
        self._blank_data = cost.blank_data(self._least_squares)
        self._exit = self.stage.layout.exit
        self._lower = plant.lower
        self._upper = plant.upper
        self._sizes = plant.nominal

    def problem(self, window: Window, mesh: Mesh, losses: Records) -> tuple[Problem, Floats]:
        """Also return the rows from which to solve it."""
        problem, start, is_unusual = self._problem(window, mesh, losses)
        if not self._channels.is_plain:
            self._fill_channels(window, mesh, problem.data)
        if is_unusual:
            problem = with_restarts(
                problem, self._schedule.restarts(window.samples, mesh), self._is_correlated
            )
        return problem, start

    @kernel
    def give_way_ahead(self, problem: Problem, rows: Floats) -> tuple[float, int]:
        """Widen the last link too, which only the prediction crosses, now that its end is known.

        Return the most by which any stage's exit passes a bound, over its size, and in which state.
        """
        self._give_way(rows[-1], problem.link_variances[-1])
        worst = 0.0
        state = 0
        for row in rows:
            for i, at in enumerate(self._exit):
                on_bound = min(max(row[at], self._lower[i]), self._upper[i])
                overshoot = abs(row[at] - on_bound) / max(self._sizes[i], abs(on_bound), abs(row[i]))
                if overshoot > worst and at != i:
                    worst = overshoot
                    state = i
        return worst, state

    def disturbance(self, time: float) -> Floats:
        """Q for so long a time."""
        sds = np.sqrt(time * self._variance_rates)
        return sds[:, None] * self._correlations[0] * sds

    def simulation_data(self, window: Window, mesh: Mesh) -> Floats:
        """With no readings."""
        data = self._data(window, mesh, self._least_squares)
        if not self._channels.is_plain:
            self._fill_channels(window, mesh, data)
        return data

    def cost_of_newest(self, window: Window) -> float:
        """Of the newest readings at their predictions, by least squares, which no other loss exceeds."""
        sample = window.samples[-1]
        predicted = window.prediction.mean
        innovations = np.nan_to_num(sample[self._rows.readings] - predicted[self._sensor_values])
        residuals = np.r_[
            innovations * self._rows.precisions_in_use(sample), predicted[self._sensor_values.stop :]
        ]
        return 0.5 * float(residuals @ residuals)

    def _fill_channels(self, window: Window, mesh: Mesh, data: Floats) -> None:
        data[:, INPUTS : INPUTS + self._channels.size] = self._schedule.channels(window.samples, mesh)

    @entry
    def _problem(self, window: Window, mesh: Mesh, losses: Losses) -> tuple[Problem, Floats, bool]:
        """Also return whether any sample is unusual."""
        columns = self.columns
        start = rows_on(mesh, window.guess)
        data = self._data(window, mesh, losses)
        is_unusual = False
        for sample, node in enumerate(mesh.nodes):
            self._add_readings(window.samples[sample], data[node])
            is_unusual |= window.samples[sample, self._rows.is_unusual] != 0
        bounded, variances = self._links(mesh, start)
        for k in range(len(data)):
            for j in range(columns.sensors, columns.ny):  # The equalities hold wherever the bounds do.
                data[k, columns.precisions + j] = bounded[k]
        mean, root = window.arrival
        no_restarts = np.empty((0, 0))
        problem = Problem(
            data, bounded, variances, mean, covariance_of(root), self._correlations, no_restarts
        )
        return problem, start, is_unusual

    @entry
    def _data(self, window: Window, mesh: Mesh, losses: Losses) -> Floats:
        """With each interval's inputs, and no readings."""
        data = np.empty((len(mesh.starts), len(self._blank_data)))
        sample = 0
        for k in range(len(data)):
            if sample + 1 < len(mesh.nodes) and mesh.nodes[sample + 1] == k:
                sample += 1
            for i, value in enumerate(self._blank_data):
                data[k, i] = value
            data[k, START] = mesh.starts[k]
            data[k, LENGTH] = mesh.lengths[k]
            for i, value in enumerate(self._rows.inputs_of(window.samples[sample])):
                data[k, INPUTS + i] = value
            for j, loss in enumerate(losses):
                at = self.columns.losses + 3 * j
                data[k, at] = loss.a
                data[k, at + 1] = loss.b
                data[k, at + 2] = loss.c
        return data

    @kernel
    def _add_readings(self, sample: Floats, data: Floats) -> None:
        for j, reading in enumerate(self._rows.readings_of(sample)):
            if self._precisions[j] and reading.use == USED:
                precision = self._precisions[j] if np.isnan(reading.sd) else 1 / reading.sd
                data[self.columns.readings + j] = reading.value
                data[self.columns.precisions + j] = precision

    @kernel
    def _links(self, mesh: Mesh, start: Floats) -> tuple[Flags, Floats]:
        """Which stages are bounded, and the links' variances.

        Bounds hold wherever a disturbance enters: at the samples, and at the empty ones of a gap.
        """
        bounded = np.empty(len(start), np.bool_)
        variances = np.empty((len(start), self.columns.nx))
        for k in range(len(bounded)):
            bounded[k] = k > 0 and mesh.disturbed[k - 1] > 0
            for i, rate in enumerate(self._variance_rates):
                variances[k, i] = mesh.disturbed[k] * rate
        for k in mesh.nodes:
            bounded[k] = True
        for k in range(len(bounded) - 1):
            if bounded[k + 1]:
                self._give_way(start[k], variances[k])
        return bounded, variances

    @kernel
    def _give_way(self, row: Floats, variances: Floats) -> None:
        """Widen the link where the model carries a state further past its bound than a disturbance could.

        The state then rests on the bound. Otherwise the window would be bent, or have no solution.
        """
        for i, at in enumerate(self._exit):
            overshoot = max(self._lower[i] - row[at], row[at] - self._upper[i], 0.0)
            if overshoot**2 > _EXPLAINED**2 * variances[i]:
                variances[i] = overshoot**2


def with_restarts(problem: Problem, restarts: Restarts, is_correlated: bool) -> Problem:
    """The restarts of each stage but the first go to the link before it, whose variances are overwritten."""
    values = np.roll(restarts.values, -1, axis=0)
    values[-1] = np.nan
    is_kept = np.isnan(values)
    if is_kept.all():
        return problem
    problem.link_variances[~is_kept] = np.roll(restarts.sds, -1, axis=0)[~is_kept] ** 2
    correlations = problem.link_correlations
    if is_correlated:
        correlations = np.where(is_kept[:, None] & is_kept[:, :, None], correlations, np.eye(values.shape[1]))
    return problem._replace(link_restarts=values, link_correlations=correlations)
