"""Answer a sample from the outlook alone, with no solve of the window."""

from typing import NamedTuple

import numpy as np

from estimator.background.covariance import posterior_root, standard_deviations
from estimator.background.outlook import Outlook
from estimator.health import SensorHealth
from estimator.modelling.plant import Plant
from estimator.online.correction import correct
from estimator.online.readout import Linearisation, Readout
from kkt.compiled import Floats


class Belief(NamedTuple):
    """The newest sample's node."""

    values: Floats  # x, z, y
    sds: Floats  # of x and z
    weights: Floats


class Expectation(NamedTuple):
    """An outlook, with the model's readout at it. The readout is None where the model is undefined."""

    outlook: Outlook
    known: Floats  # [[t, u]]
    line: Linearisation | None


class LinearAnswer(NamedTuple):
    belief: Belief
    prior: Linearisation
    screening: Floats
    force: Floats
    trusted: bool


class OnlineStep:
    def __init__(self, plant: Plant, sample_time: float, health: SensorHealth, shapes: Floats) -> None:
        self._plant, self._health, self._shapes = plant, health, shapes
        self._readout = Readout(plant, sample_time)
        self._y = plant.nx + plant.nz

    def expect(self, outlook: Outlook, inputs: Floats) -> Expectation:
        known = np.concatenate(((outlook.time,), inputs))[None]
        return Expectation(outlook, known, self._readout.linearise(outlook.point, known))

    def adjust(self, expected: Expectation, time: float, inputs: Floats) -> Expectation:
        """Move an expectation to the time and inputs that came."""
        (outlook, before, line), readout = expected, self._readout
        known = np.concatenate(((time,), inputs))[None]
        late = time != outlook.time
        if late:
            outlook = outlook.delayed(time)
        if (
            line is None
            or (late and readout.depends_on_time)
            or (readout.depends_on_inputs and known[0, 1:].tolist() != before[0, 1:].tolist())
        ):
            return self.expect(outlook, inputs)
        if late:
            step = (outlook.point - expected.outlook.point)[: self._plant.nx]
            line = line._replace(values=line.values + np.concatenate((step, line.slopes.dot(step))))
        return Expectation(outlook, known, line)

    def answer(self, expected: Expectation, readings: Floats, last_readings: Floats) -> LinearAnswer:
        """`last_readings` stand in for the predicted ones where the model is undefined."""
        plant, (outlook, known, line) = self._plant, expected
        prior = line or self._undefined(outlook, last_readings)
        algebraic_slopes, reading_slopes = prior.slopes[: plant.nz], prior.slopes[plant.nz :]
        screening = self._health.screen(readings, prior.values[self._y :], reading_slopes, outlook.spread)
        precisions = screening[1]
        values, weights, force, settled = correct(
            prior,
            outlook.covariance,
            outlook.watched,
            plant.lower,
            plant.upper,
            readings,
            precisions,
            self._shapes,
        )
        root = posterior_root(outlook.spread, reading_slopes, precisions * np.sqrt(weights))
        sds = standard_deviations(root, algebraic_slopes)
        if not settled or line is None:
            belief = Belief(prior.values, sds, weights)
            return LinearAnswer(belief, prior, screening, np.zeros(plant.nx), False)
        carried = outlook.covariance.dot(force) - outlook.noise * force
        trusted = self._readout.confirm(line, known, values, carried, sds, precisions)
        return LinearAnswer(Belief(values, sds, weights), prior, screening, force, trusted)

    def deviations(self, root: Floats, values: Floats, time: float, inputs: Floats) -> Floats:
        """The sds of x and z at a node with these values, whose state has the covariance root' root."""
        nx, nz = self._plant.nx, self._plant.nz
        line = self._readout.linearise(values[: self._y], np.r_[time, inputs][None]) if nz else None
        return standard_deviations(root, line.slopes[:nz] if line else np.zeros((nz, nx)))

    def _undefined(self, outlook: Outlook, readings: Floats) -> Linearisation:
        nx, nz, ny = self._plant.nx, self._plant.nz, self._plant.ny
        values = np.concatenate((outlook.point, readings))
        return Linearisation(
            values, np.zeros((nz + ny, nx)), np.zeros((nz + ny, nz)), np.zeros(self._plant.moving)
        )
