"""Answer a sample from the outlook alone, with no solve of the window."""

from typing import NamedTuple

import numpy as np

from estimator.background.covariance import standard_deviations
from estimator.background.outlook import Outlook
from estimator.health import SensorHealth, screen
from estimator.modelling.plant import Plant
from estimator.online.correction import correct
from estimator.online.gains import Response, find_response
from estimator.online.linearity import PROBES, is_nearly_linear, place_probes
from estimator.online.readout import Linearisation, Readout
from estimator.online.reweighting import widen
from kkt.compiled import Floats, kernel


class Belief(NamedTuple):
    """The newest sample's node."""

    values: Floats  # x, z, y
    sds: Floats  # of x and z
    weights: Floats


class Expectation(NamedTuple):
    """All that can be done before the sample comes, down to the arrays for its answer. It serves once."""

    outlook: Outlook
    known: Floats  # t and u, in a row for each probe
    is_defined: bool  # whether the model could be evaluated there
    line: Linearisation
    response: Response
    belief: Belief
    force: Floats  # on the state: the multiplier of its link
    screening: Floats


class OnlineStep:
    def __init__(self, plant: Plant, sample_time: float, health: SensorHealth, shapes: Floats) -> None:
        self._plant, self._health, self._shapes = plant, health, shapes
        self._readout = Readout(plant)
        self._y, self._precisions = plant.nx + plant.nz, 1 / plant.sensor_sds
        self._step_length = 1.0 if plant.model.discrete else sample_time
        self._probes = np.empty((PROBES, self._y))
        self._outputs = np.empty((PROBES, plant.nz + plant.ny + plant.moving))

    def expect(self, outlook: Outlook, inputs: Floats, last_readings: Floats) -> Expectation:
        """`last_readings` stand in for the predicted ones where the model is undefined."""
        known = _known(outlook.time, inputs)
        line = self._readout.linearise(outlook.point, known[:1])
        return self._expectation(outlook, known, line is not None, line or self._flat(outlook, last_readings))

    def adjust(self, expected: Expectation, time: float, inputs: Floats) -> Expectation:
        """Move an expectation to the time and inputs that came."""
        outlook, line, readout = expected.outlook, expected.line, self._readout
        late = time != outlook.time
        if late:
            outlook = outlook.delayed(time)
        if (
            not expected.is_defined
            or (late and readout.depends_on_time)
            or (readout.depends_on_inputs and (inputs != expected.known[0, 1:]).any())
        ):
            return self.expect(outlook, inputs, line.values[self._y :])
        if not late:
            return expected._replace(known=_known(time, inputs))
        step = (outlook.point - expected.outlook.point)[: self._plant.nx]
        line = line._replace(values=line.values + np.concatenate((step, line.slopes.dot(step))))
        return self._expectation(outlook, _known(time, inputs), True, line)

    def answer(self, expected: Expectation, readings: Floats) -> bool:
        """Fill in its belief, force and screening. False if they only serve to start a solve."""
        outlook, known, is_defined, line, response, (values, sds, weights), force, screening = expected
        health, outputs = self._health, self._outputs
        settled = _answer(
            line.values,
            line.slopes,
            response,
            outlook.noise,
            readings,
            health.facts,
            health.record,
            self._shapes,
            screening,
            values,
            sds,
            weights,
            force,
            self._probes,
            outputs,
        )
        if not (settled and is_defined):
            values[:], force[:] = line.values, 0.0
            return False
        self._readout.values.add(self._probes, known, outputs)
        return is_nearly_linear(
            line.values, line.remedies, line.stiffness, outputs, values, sds, screening, self._step_length
        )

    def deviations(self, root: Floats, values: Floats, time: float, inputs: Floats) -> Floats:
        """The sds of x and z at a node with these values, whose state has the covariance root' root."""
        nx, nz = self._plant.nx, self._plant.nz
        line = self._readout.linearise(values[: self._y], _known(time, inputs)[:1]) if nz else None
        return standard_deviations(root, line.slopes[:nz] if line else np.zeros((nz, nx)))

    def _expectation(
        self, outlook: Outlook, known: Floats, is_defined: bool, line: Linearisation
    ) -> Expectation:
        plant = self._plant
        response = find_response(
            line,
            outlook.covariance,
            outlook.spread,
            outlook.watched,
            plant.lower,
            plant.upper,
            self._precisions,
        )
        belief = Belief(np.empty(len(line.values)), np.empty(self._y), np.zeros(plant.ny))
        return Expectation(
            outlook, known, is_defined, line, response, belief, np.empty(plant.nx), np.empty((3, plant.ny))
        )

    def _flat(self, outlook: Outlook, readings: Floats) -> Linearisation:
        nx, nz, ny = self._plant.nx, self._plant.nz, self._plant.ny
        values = np.concatenate((outlook.point, readings))
        return Linearisation(
            values, np.zeros((nz + ny, nx)), np.zeros((nz + ny, nz)), np.zeros(self._plant.moving)
        )


@kernel
def _known(time: float, inputs: Floats) -> Floats:
    known = np.full((PROBES, 1 + len(inputs)), time)
    for probe in range(PROBES):
        for i, value in enumerate(inputs):
            known[probe, 1 + i] = value
    return known


@kernel
def _answer(
    prior: Floats,
    slopes: Floats,
    response: Response,
    noise: Floats,
    readings: Floats,
    facts: Floats,
    record: Floats,
    shapes: Floats,
    screening: Floats,
    values: Floats,
    sds: Floats,
    weights: Floats,
    force: Floats,
    probes: Floats,
    outputs: Floats,
) -> bool:
    gains, spreads = response.contents
    screen(facts, record, readings, prior[len(sds) :], spreads.innovation_sds, screening)
    settled = correct(gains, slopes, readings, screening, shapes, values, weights, force)
    widen(spreads, weights, sds)
    place_probes(prior, slopes, values, force, noise, probes)
    outputs.fill(0.0)
    return settled
