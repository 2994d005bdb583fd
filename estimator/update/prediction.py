"""What the background solve leaves for the next sample: a predicted state, and its covariances."""

import numpy as np

from estimator.collocation.transcription import Transcription
from estimator.intake.samples import SampleRows
from estimator.intake.schedule import Restarts
from estimator.window.near_bounds import NearBounds, no_near_bounds
from estimator.window.solved import SolvedWindow
from estimator.window.square_roots import Gaussian, covariance_of, root_of
from kkt.kernels import (
    Floats,
    Indices,
    Integers,
    IntegerTable,
    Matrices,
    Matrix,
    Struct,
    Vector,
    entry,
    kernel,
    multiply_by_transpose,
    transpose_multiply,
)


class Prediction(Struct):
    """The state at `time`, from all readings before it: x_{k+1|k}."""

    time: float
    point: Vector  # x, and a guess of z
    last_readings: Vector  # which stand in for the predicted ones where the model is undefined
    # The block of the inverse KKT matrix at that state. With the exact Hessian it gives the solution's
    # true sensitivity to the readings. Curvature is left out only where it is negative: Hampel's always, and
    # the model's if the inertia is wrong with it.
    kkt_covariance: Matrix
    root: Matrix  # of the same by Gauss-Newton, which is never indefinite: for error bars
    needs_solve: bool  # as when these are too wide to have the digits for an on-line step
    disturbance: Matrix  # Q of the last interval, which both include
    near_bounds: NearBounds
    # For a sample that comes off time, the coefficients of its delay and of the delay squared:
    point_rates: Matrix
    covariance_rates: Matrices
    rival_distances: Vector | None = None  # to the farthest prediction on another branch, if there is one

    @classmethod
    def at_rest(cls, time: float, point: Floats, root: Floats, last_readings: Floats) -> "Prediction":
        """A prior that no window stands behind."""
        size = len(root)
        covariance = root.T.dot(root)
        return cls(
            time=time,
            point=point,
            last_readings=last_readings,
            kkt_covariance=covariance,
            root=root,
            needs_solve=False,
            disturbance=np.diag(covariance.diagonal()),
            near_bounds=no_near_bounds(size),
            point_rates=np.zeros((2, len(point))),
            covariance_rates=np.zeros((2, size, size)),
        )

    @entry
    def delayed(self, time: float) -> "Prediction":
        """Follow the last element a little further, or stop a little short."""
        delay = time - self.time
        if not delay:
            return self
        point = self.point.copy()
        for i in range(len(point)):
            point[i] += delay * (self.point_rates[0, i] + delay * self.point_rates[1, i])
        kkt_covariance = self.kkt_covariance.copy()
        covariance = covariance_of(self.root)
        for i in range(len(covariance)):
            for j in range(len(covariance)):
                change = delay * (self.covariance_rates[0, i, j] + delay * self.covariance_rates[1, i, j])
                kkt_covariance[i, j] += change
                covariance[i, j] += change
        return Prediction(
            time=time,
            point=point,
            last_readings=self.last_readings,
            kkt_covariance=kkt_covariance,
            root=self.root if self.needs_solve else root_of(covariance),
            needs_solve=self.needs_solve,
            disturbance=self.disturbance,
            near_bounds=self.near_bounds,
            point_rates=self.point_rates,
            covariance_rates=self.covariance_rates,
            rival_distances=self.rival_distances,
        )

    def restarted(self, restarts: Restarts) -> "Prediction":
        """With those variables started afresh, and independent of all else."""
        is_kept = np.isnan(restarts.values)
        if is_kept.all():
            return self
        nx = len(is_kept)
        state = Gaussian(self.point[:nx], self.root).restarted(*restarts)
        kept = np.outer(is_kept, is_kept)
        own = np.diag(np.nan_to_num(restarts.sds) ** 2)
        covariances = self.near_bounds.covariances.copy()
        covariances[:, :nx] *= is_kept
        return self._replace(
            point=np.r_[state.mean, self.point[nx:]],
            kkt_covariance=kept * self.kkt_covariance + own,
            root=state.root,
            disturbance=kept * self.disturbance + own,
            near_bounds=self.near_bounds._replace(covariances=covariances),
        )


class Predictor(Struct):
    """Reads the prediction off the end of a solved window's last element."""

    _rows: SampleRows
    _end_values: Integers
    _states: IntegerTable
    _taylor: Matrix

    def __init__(self, transcription: Transcription, rows: SampleRows) -> None:
        self._rows = rows
        self._end_values = transcription.end_values
        self._states = transcription.polynomials[:, : transcription.plant.moving].copy()
        # Taylor's first two coefficients at the element's end, as weights on the polynomial's values.
        self._taylor = np.array([transcription.scheme.weights(1.0, order) / order for order in (1, 2)])

    @entry
    def predict(self, solved: SolvedWindow) -> tuple[Prediction, Floats]:
        """Also return the inputs in force."""
        columns = solved.columns
        iterate = solved.solution.iterate
        covariances = solved.covariances
        point = np.empty(len(self._end_values))
        for i, at in enumerate(self._end_values):
            point[i] = iterate[-1, at]
        kkt_covariance = solved.exit_covariance.copy()
        for i in range(columns.nx):
            for j in range(columns.nx):
                kkt_covariance[i, j] += covariances.last_disturbance[i, j]
        point_rates = np.zeros((2, len(point)))
        prediction = Prediction(
            time=solved.time + solved.ahead,
            point=point,
            last_readings=iterate[solved.mesh.nodes[-1], columns.y : columns.y + columns.ny],
            kkt_covariance=kkt_covariance,
            root=covariances.predicted_root,
            needs_solve=solved.is_wide,
            disturbance=covariances.last_disturbance,
            near_bounds=solved.near_bounds,
            point_rates=point_rates,
            covariance_rates=_end_rates(solved, self._states, self._taylor, point_rates),
            rival_distances=None,
        )
        return prediction, self._rows.inputs_of(solved.window.samples[-1])


@kernel
def _end_rates(solved: SolvedWindow, states: Indices, taylor: Floats, point_rates: Floats) -> Floats:
    """Fill in the point's rates, and return the covariance's."""
    row = solved.solution.iterate[-1]
    sensitivities = solved.solution.last_sensitivities
    length = solved.mesh.lengths[-1]
    disturbed_time = solved.mesh.disturbed[-1]
    root = solved.covariances.last_root
    disturbance = solved.covariances.last_disturbance
    nx = len(root)
    moving = states.shape[1]
    transition = np.zeros((nx, nx))
    transition_rate = np.zeros((nx, nx))
    for i in range(nx):
        for j in range(nx):
            transition[i, j] = sensitivities[states[-1, i] if i < moving else i, j]
    for p in range(len(states) if length > 0 else 0):
        for i in range(moving):
            rise = row[states[p, i]] - row[i]
            point_rates[0, i] += taylor[0, p] / length * rise
            point_rates[1, i] += taylor[1, p] / length**2 * rise
            for j in range(nx):
                transition_rate[i, j] += taylor[0, p] / length * sensitivities[states[p, i], j]

    carried = np.empty((nx, nx))
    carried_rate = np.empty((nx, nx))
    rates = np.empty((2, nx, nx))
    multiply_by_transpose(1.0, root, transition, 0.0, carried)
    multiply_by_transpose(1.0, root, transition_rate, 0.0, carried_rate)
    transpose_multiply(1.0, carried, carried_rate, 0.0, rates[0])
    transpose_multiply(1.0, carried_rate, carried_rate, 0.0, rates[1])
    for i in range(nx):
        for j in range(i + 1):
            rates[0, i, j] = rates[0, j, i] = (
                rates[0, i, j] + rates[0, j, i] + disturbance[i, j] / disturbed_time
            )
    return rates
