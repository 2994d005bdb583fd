"""Answer a sample from its prediction alone."""

import numpy as np

from estimator.collocation.instant import InstantModel, Linearisation
from estimator.collocation.plant import Plant
from estimator.intake.samples import TIME, SampleRows
from estimator.intake.schedule import Schedule
from estimator.sensors.health import SensorHealth
from estimator.sensors.losses import Losses
from estimator.sensors.readings import ReadingNoise
from estimator.sensors.screening import SCREENED, Screened, screen
from estimator.update.active_set import Correction, correct
from estimator.update.gains import (
    ErrorBarGains,
    EstimateGains,
    find_error_bar_gains,
    find_estimate_gains,
    move_quantities,
)
from estimator.update.linearity import PROBES, is_nearly_linear, keeps_bounds, place_probes, refine_algebraics
from estimator.update.prediction import Prediction
from estimator.update.reweighting import weighted_sds
from estimator.window.square_roots import WIDE, images, posterior_root
from kkt.kernels import Floats, Records, Struct, Vector, entry, given, kernel, long_entry

ROUNDING = 1e-10  # of a sample time


class Step(Struct):
    """All that can be done before the sample comes, down to the arrays for its results. It serves once."""

    time: float
    prediction: Prediction
    known: Vector  # t and u
    is_defined: bool  # whether the model could be evaluated there
    model: Linearisation  # at the prediction
    precisions: Vector  # of y
    estimate_gains: EstimateGains
    error_bar_gains: ErrorBarGains
    reaches: Vector  # to the rivals' predictions of the readings, in their sds
    screened: Screened  # filled in when it is taken, as is the next
    correction: Correction


class SensitivityUpdate(Struct):
    """From x_{k|k-1} to x_{k|k}: the window's first-order response to the readings of sample k.

    Its error is of the order of the innovation squared. It screens the readings, reweights them
    (`reweighting`) within the bounds (`active_set`) using the backsolve in hand (`gains`), and then checks
    that the model is nearly linear over the step (`linearity`).
    """

    _rows: SampleRows
    _instant: InstantModel
    _health: SensorHealth
    _losses: Losses
    _precisions: Vector  # of y, unless a reading has its own
    _lower: Vector  # of x and z, as is the next
    _upper: Vector
    _moving: int
    _step_length: float

    def __init__(
        self,
        plant: Plant,
        rows: SampleRows,
        schedule: Schedule,
        instant: InstantModel,
        health: SensorHealth,
        losses: Records,
    ) -> None:
        self._rows = rows
        self._schedule = schedule
        self._noise = ReadingNoise(plant)
        self._plant = plant
        self._health = health
        self._losses = losses
        self._instant = instant
        self._precisions = 1 / plant.sensor_sds
        self._lower = plant.lower
        self._upper = plant.upper
        self._moving = plant.moving
        self._step_length = 1.0 if plant.model.discrete else plant.conditions.sample_time

    @long_entry
    def prepare(self, prediction: Prediction, inputs: Vector) -> tuple[Step, Linearisation]:
        model, is_defined = self._linearised(prediction, inputs)
        return self._step(prediction, model, is_defined, None), model

    def prepare_for(self, sample: Floats, prediction: Prediction) -> Step:
        """With the sample in hand, whatever it brings. Its equivalent readings are filled in."""
        if not sample.item(self._rows.is_unusual):
            return self.prepare(prediction, sample[self._rows.inputs])[0]
        plant = self._plant
        prediction = prediction.restarted(self._schedule.restarts_at(sample))
        model, is_defined = self._linearised(prediction, self._schedule.at(sample))
        seen = images(prediction.root, model.jacobian[plant.nz :][: plant.sensors], True)
        readings = self._rows.records(sample)
        self._noise.find_equivalents(readings, model.values[plant.sensor_values], np.square(seen).sum(axis=0))
        if readings["spread"].any():
            model, is_defined = self._linearised(prediction, self._schedule.at(sample))
        precisions = np.r_[self._rows.precisions(sample), self._precisions[plant.sensors :]]
        return self._step(prediction, model, is_defined, precisions)

    def adjust(self, step: Step, sample: Floats, inputs_hold: bool) -> Step:
        """Move a step to the time and inputs that came."""
        time = sample.item(TIME)
        is_off_time = time != step.time
        if (
            not step.is_defined
            or (is_off_time and self._instant.depends_on_time)
            or (not inputs_hold and self._instant.depends_on_inputs)
        ):
            return self.prepare_for(sample, step.prediction.delayed(time))
        if abs(time - step.time) <= ROUNDING * self._plant.conditions.sample_time:
            return self._with_inputs(step, sample)
        prediction = step.prediction.delayed(time)
        return self._step(prediction, self._moved(step, prediction, sample), True, None)

    def with_rivals(self, step: Step, distances: Floats) -> Step:
        """Where other branches are possible, a reading may fit any of them, and no linear step will do."""
        prediction = step.prediction._replace(needs_solve=True, rival_distances=distances)
        return self._step(prediction, step.model, step.is_defined, None)

    @entry
    def take(self, step: Step, sample: Vector) -> bool:
        """Fill in the step's results. False if they only serve to start a solve."""
        model = step.model
        correction = step.correction
        readings = self._rows.readings_of(sample)
        predicted = model.values[len(correction.sds) :]
        innovation_sds = step.error_bar_gains.innovation_sds
        health = self._health
        screen(
            health.sensors, health.records, readings, predicted, innovation_sds, step.reaches, step.screened
        )
        converged = correct(step.estimate_gains, readings, step.screened, self._losses, correction)
        weighted_sds(step.error_bar_gains, correction.weights, correction.sds)
        if converged and step.is_defined:
            return self._refine_and_check(step) and not step.prediction.needs_solve
        for i, value in enumerate(model.values):
            correction.values[i] = value
        correction.multipliers.fill(0.0)
        return False

    def posterior_root(self, step: Step) -> Floats:
        """Of x, once the step has been taken."""
        root = step.prediction.root
        seen = images(root, step.model.jacobian[self._plant.nz :], True)
        return posterior_root(root, seen, step.precisions * np.sqrt(step.correction.weights), True)

    @kernel
    def _refine_and_check(self, step: Step) -> bool:
        model = step.model
        correction = step.correction
        probes = np.empty((PROBES, len(correction.sds)))
        place_probes(model, step.prediction.disturbance, correction, probes)
        outputs = self._instant.values_at(probes, step.known)
        refined = refine_algebraics(model, outputs, correction.values)
        is_accurate = is_nearly_linear(model, outputs, refined, correction, step.screened, self._step_length)
        is_accurate &= keeps_bounds(refined, correction, self._lower, self._upper)
        for i in range(len(correction.sds)):
            if np.isfinite(refined[i]):
                correction.values[i] = refined[i]
        for sd in step.error_bar_gains.innovation_sds:
            is_accurate &= sd <= WIDE
        return is_accurate

    @entry
    def _linearised(self, prediction: Prediction, inputs: Vector) -> tuple[Linearisation, bool]:
        """Where the model is undefined: a flat one with the last readings, and False."""
        known = _known(prediction.time, inputs)
        model = self._instant.linearise(prediction.point, known)
        if model is not None:
            return given(model), True
        nx = len(prediction.root)
        y = len(prediction.point)
        values = np.empty(y + len(prediction.last_readings))
        for i in range(len(values)):
            values[i] = prediction.point[i] if i < y else prediction.last_readings[i - y]
        jacobian = np.zeros((len(values) - nx, nx))
        newton_gain = np.zeros((len(values) - nx, y - nx))
        return Linearisation(known, values, jacobian, newton_gain, np.zeros(self._moving)), False

    @entry
    def _moved(self, step: Step, prediction: Prediction, sample: Vector) -> Linearisation:
        """The step's model, carried to a prediction nearby."""
        model = step.model
        move = np.empty(len(prediction.root))
        for i in range(len(move)):
            move[i] = prediction.point[i] - step.prediction.point[i]
        values = np.empty(len(model.values))
        move_quantities(model.jacobian, move, model.values, values)
        known = _known(prediction.time, self._rows.inputs_of(sample))
        return Linearisation(known, values, model.jacobian, model.newton_gain, model.decay_rates)

    @entry
    def _with_inputs(self, step: Step, sample: Vector) -> Step:
        """Where they act on the rates alone."""
        return Step(
            time=step.time,
            prediction=step.prediction,
            known=_known(step.time, self._rows.inputs_of(sample)),
            is_defined=step.is_defined,
            model=step.model,
            precisions=step.precisions,
            estimate_gains=step.estimate_gains,
            error_bar_gains=step.error_bar_gains,
            reaches=step.reaches,
            screened=step.screened,
            correction=step.correction,
        )

    @long_entry
    def _step(
        self, prediction: Prediction, model: Linearisation, is_defined: bool, own_precisions: Vector | None
    ) -> Step:
        precisions = self._precisions if own_precisions is None else given(own_precisions)
        nx = len(prediction.root)
        y = len(prediction.point)
        estimate_gains = find_estimate_gains(
            model, prediction.kkt_covariance, prediction.near_bounds, self._lower, self._upper, precisions
        )
        return Step(
            time=prediction.time,
            prediction=prediction,
            known=model.known,
            is_defined=is_defined,
            model=model,
            precisions=precisions,
            estimate_gains=estimate_gains,
            error_bar_gains=find_error_bar_gains(model, prediction.root, precisions),
            reaches=_reaches(prediction, model.jacobian[y - nx :], precisions),
            screened=np.empty(len(self._losses), SCREENED),
            correction=Correction(
                np.empty(len(model.values)), np.empty(y), np.zeros(len(precisions)), np.empty(nx)
            ),
        )


@kernel
def _known(time: float, inputs: Floats) -> Floats:
    known = np.empty(1 + len(inputs))
    known[0] = time
    for i, value in enumerate(inputs):
        known[1 + i] = value
    return known


@kernel
def _reaches(prediction: Prediction, jacobian: Floats, precisions: Floats) -> Floats:
    reaches = np.zeros(len(precisions))
    distances = prediction.rival_distances
    if distances is not None:
        for j in range(len(reaches)):
            for i in range(jacobian.shape[1]):
                reaches[j] += abs(jacobian[j, i]) * distances[i] * precisions[j]
    return reaches
