"""One extended Kalman filter's update with a sample, and how well it foresaw the readings."""

import math

import numpy as np

from estimator.collocation.instant import InstantModel, Linearisation
from estimator.collocation.plant import Plant
from estimator.intake.samples import TIME, SampleRows
from estimator.sensors.evidence import improbability, student_weight
from estimator.sensors.readings import UNUSED
from estimator.sensors.screening import SCREENED
from estimator.window.square_roots import Gaussian, conditioned, images
from kkt.kernels import Floats, Records, Struct, Vector, entry, given, kernel

SAME = 0.5  # sds
_MOST_ITERATIONS = 5
_LARGEST = 1e100  # so that a square is finite


class Corrector(Struct):
    _rows: SampleRows
    _instant: InstantModel
    _readings_bend: bool
    _sensor_sds: Vector
    _lower: Vector
    _upper: Vector

    def __init__(self, plant: Plant, rows: SampleRows, instant: InstantModel) -> None:
        self._rows = rows
        self._instant = instant
        self._readings_bend = instant.readings_bend
        self._sensor_sds = plant.sensor_sds[: plant.sensors]
        self._lower = plant.lower
        self._upper = plant.upper

    @entry
    def corrected(
        self, prior: Gaussian, algebraics: Vector, sample: Vector, inputs: Vector
    ) -> tuple[Gaussian, Floats, Floats, float]:
        """The state, the algebraics, the surprises (NaN where there was no reading) and their improbability.

        That is not finite if the filter has run away.
        """
        nx = len(prior.mean)
        y = nx + len(algebraics)
        found = self._instant.linearise(_joined(prior.mean, algebraics), _joined(sample[: TIME + 1], inputs))
        if found is None:
            return prior, algebraics, algebraics, math.inf
        model = given(found)
        targets = np.zeros(len(model.values) - y)
        precisions = np.ones(len(targets))
        screened = self._compare(prior, model, sample, targets, precisions)
        surprises = np.empty(len(screened))
        for j, reading in enumerate(screened):
            surprises[j] = math.nan if reading.use == UNUSED else reading.surprise
        state = self._iterated_update(prior, model, targets, precisions)
        cost = improbability(screened) if math.isfinite(state.mean.sum()) else math.inf
        return state, model.values[nx:y], surprises, cost

    @entry
    def within_bounds(self, state: Gaussian) -> Gaussian:
        mean = state.mean.copy()
        for i, value in enumerate(mean):
            mean[i] = _clipped(value, self._lower[i], self._upper[i])
        return Gaussian(mean, state.root)

    @kernel
    def _compare(
        self, prior: Gaussian, model: Linearisation, sample: Floats, targets: Floats, precisions: Floats
    ) -> Records:
        """Fill in the sensors' targets, and their precisions under Student's t."""
        readings = self._rows.readings_of(sample)
        predicted = model.values[len(model.values) - len(targets) :]
        seen = images(prior.root, model.jacobian[len(model.jacobian) - len(targets) :], False)
        screened = np.empty(len(readings), SCREENED)
        for j, reading in enumerate(readings):
            is_read = reading.use != UNUSED
            precision = 1 / (self._sensor_sds[j] if np.isnan(reading.sd) else reading.sd)
            innovation = _clipped(reading.value - predicted[j], -_LARGEST, _LARGEST) if is_read else 0.0
            variance = 1.0
            for k in range(len(seen)):
                variance += (seen[k, j] * precision) ** 2
            surprise = _clipped(innovation * precision / math.sqrt(variance), -_LARGEST, _LARGEST)
            screened[j].use = reading.use
            screened[j].surprise = surprise
            screened[j].innovation_sd = math.sqrt(variance)
            targets[j] = predicted[j] + innovation
            precisions[j] = math.sqrt(student_weight(surprise)) * precision if is_read else 0.0
        return screened

    @kernel
    def _iterated_update(
        self, prior: Gaussian, model: Linearisation, targets: Floats, precisions: Floats
    ) -> Gaussian:
        """One linear step would miss a precise, curved reading, which would count against the branch."""
        nx = len(prior.mean)
        y = len(model.values) - len(targets)
        posterior = prior
        for _ in range(_MOST_ITERATIONS):
            innovations = _readings_at(prior.mean, model, y)
            for j, target in enumerate(targets):
                innovations[j] = target - innovations[j]
            posterior = self.within_bounds(
                conditioned(prior, model.jacobian[y - nx :], innovations, precisions)
            )
            if not self._readings_bend:
                break
            there = self._instant.linearise(_joined(posterior.mean, model.values[nx:y]), model.known)
            if there is None:
                break
            is_settled = True
            for j, expected in enumerate(_readings_at(posterior.mean, model, y)):
                is_settled &= abs(there.values[y + j] - expected) * precisions[j] < SAME
            if is_settled:
                break
            model = given(there)
        return posterior


@kernel
def _readings_at(state: Floats, model: Linearisation, y: int) -> Floats:
    """By the linearised model, among whose values they start at `y`."""
    readings = model.values[y:].copy()
    jacobian = model.jacobian[y - len(state) :]
    for j in range(len(readings)):
        for i in range(len(state)):
            readings[j] += jacobian[j, i] * (state[i] - model.values[i])
    return readings


@kernel
def _joined(first: Floats, second: Floats) -> Floats:
    both = np.empty(len(first) + len(second))
    for i in range(len(both)):
        both[i] = first[i] if i < len(first) else second[i - len(first)]
    return both


@kernel
def _clipped(value: float, lower: float, upper: float) -> float:
    """A NaN stays one."""
    return lower if value < lower else upper if value > upper else value
