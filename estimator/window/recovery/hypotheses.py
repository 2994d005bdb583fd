"""A bank of extended Kalman filters from different starts: a Gaussian sum, with room for many branches."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from estimator.collocation.instant import InstantModel, Linearisation
from estimator.collocation.marching import March, Marcher
from estimator.collocation.mesh import Mesh
from estimator.collocation.plant import Plant
from estimator.collocation.trajectory import Trajectory
from estimator.intake.samples import TIME, SampleRows
from estimator.intake.schedule import Restarts, Schedule
from estimator.sensors.evidence import improbability, student_weights
from estimator.sensors.readings import UNUSED
from estimator.sensors.screening import SCREENED
from estimator.window.formulation import Formulation
from estimator.window.mesh_control import MeshControl
from estimator.window.square_roots import Gaussian, predicted_root
from estimator.window.window import Window
from kkt import SolveError
from kkt.kernels import Floats

_HOPELESS = 20.0  # of the negative log-likelihood, behind the best
_SAME = 0.5  # sds
_MOST_ITERATIONS = 5


@dataclasses.dataclass
class Hypothesis:
    time: float  # of the last sample that it has taken in
    state: Gaussian
    algebraics: Floats
    cost: float  # the negative log of its prior weight and its likelihood, less the estimator's own
    prior: Gaussian | None = None  # of the state, before that sample's readings
    improbabilities: list[float] = dataclasses.field(default_factory=list)  # of each sample
    surprises: list[Floats] = dataclasses.field(default_factory=list)  # NaN where there was no reading
    marches: list[March] = dataclasses.field(default_factory=list)

    def path(self) -> Trajectory | None:
        if not self.marches:
            return None
        starts = np.concatenate([march.starts for march in self.marches])
        return Trajectory(starts, np.concatenate([march.rows for march in self.marches]))

    def without_history(self) -> "Hypothesis":
        return Hypothesis(self.time, self.state, self.algebraics, self.cost, self.prior)

    def to_row(self) -> Floats:
        return np.r_[self.time, self.cost, self.state.mean, self.state.root.ravel(), self.algebraics]

    @classmethod
    def from_row(cls, row: Floats, nx: int) -> "Hypothesis":
        root_end = 2 + nx + nx * nx
        state = Gaussian(row[2 : 2 + nx], row[2 + nx : root_end].reshape(nx, nx))
        return cls(row.item(0), state, row[root_end:], row.item(1))


class _Course(NamedTuple):
    mesh: Mesh
    data: Floats
    restarts: Restarts


class FilterBank:
    def __init__(
        self,
        plant: Plant,
        rows: SampleRows,
        schedule: Schedule,
        instant: InstantModel,
        formulation: Formulation,
        control: MeshControl,
        marcher: Marcher,
    ) -> None:
        self._plant = plant
        self._rows = rows
        self._schedule = schedule
        self._instant = instant
        self._formulation = formulation
        self._control = control
        self._marcher = marcher

    def filtered(self, window: Window, hypotheses: list[Hypothesis]) -> list[Hypothesis]:
        """Take in the window's samples that they have not had. Return the survivors, likeliest first."""
        mesh = self._control.coarsest_mesh(window, 0.0)
        course = self._course(window, mesh)
        with np.errstate(all="ignore"):  # A start may well run away.
            for k, sample in enumerate(window.samples):
                if k:
                    elements = range(mesh.nodes[k - 1], mesh.nodes[k])
                    hypotheses = [each for each in hypotheses if self._predict(each, course, elements)]
                hypotheses = [
                    each for each in hypotheses if each.time >= sample[TIME] or self._correct(each, sample)
                ]
                hypotheses = _distinct(hypotheses)
        return hypotheses

    def predicted(self, window: Window, ahead: float, hypotheses: list[Hypothesis]) -> list[Hypothesis]:
        """Copies of them, that long after the window's newest sample."""
        newest = window._replace(samples=window.samples[-1:])
        mesh = self._control.coarsest_mesh(newest, ahead)
        course = self._course(newest, mesh)
        with np.errstate(all="ignore"):
            copies = [each.without_history() for each in hypotheses]
            return [each for each in copies if self._predict(each, course, range(len(mesh.starts)))]

    def _course(self, window: Window, mesh: Mesh) -> _Course:
        restarts = self._schedule.restarts(window.samples, mesh)
        restarts.values[mesh.nodes] = np.nan  # A sample's own come with its readings.
        return _Course(mesh, self._formulation.simulation_data(window, mesh), restarts)

    def _correct(self, hypothesis: Hypothesis, sample: Floats) -> bool:
        plant = self._plant
        state = hypothesis.state
        if sample.item(self._rows.is_unusual):
            state = state.restarted(*self._schedule.restarts_at(sample))
        known = np.r_[sample[TIME], self._schedule.at(sample)]
        model = self._instant.linearise(np.r_[state.mean, hypothesis.algebraics], known)
        if model is None:
            return False
        is_read = sample[self._rows.uses] != UNUSED
        own_precisions = self._rows.precisions(sample)
        jacobian = model.jacobian[plant.nz :]
        innovations = np.where(is_read, sample[self._rows.readings] - model.values[plant.sensor_values], 0.0)
        innovations = innovations.clip(-1e100, 1e100)
        seen = state.root @ jacobian[: plant.sensors].T * own_precisions
        innovation_sds = np.hypot(1, Gaussian(state.mean, seen).sds)
        surprises = (innovations * own_precisions / innovation_sds).clip(-1e100, 1e100)

        screened = np.zeros(plant.sensors, SCREENED)
        screened["use"] = sample[self._rows.uses]
        screened["surprise"] = surprises
        screened["innovation_sd"] = innovation_sds
        cost = improbability(screened)
        hypothesis.prior = state
        hypothesis.time = sample.item(TIME)
        hypothesis.cost += cost - sample[self._rows.improbability]
        hypothesis.improbabilities.append(cost)
        hypothesis.surprises.append(np.where(is_read, surprises, np.nan))
        targets = np.pad(model.values[plant.sensor_values] + innovations, (0, plant.ny - plant.sensors))
        precisions = np.ones(plant.ny)
        precisions[: plant.sensors] = is_read * np.sqrt(student_weights(surprises)) * own_precisions
        hypothesis.state = self._iterated_update(state, model, targets, precisions)
        hypothesis.algebraics = model.values[plant.nx : plant.nx + plant.nz]
        return math.isfinite(cost + hypothesis.state.mean.sum())

    def _iterated_update(
        self, prior: Gaussian, model: Linearisation, targets: Floats, precisions: Floats
    ) -> Gaussian:
        """One linear step would miss a precise, curved reading, which would count against the branch."""
        nx = self._plant.nx
        y = nx + self._plant.nz
        for _ in range(_MOST_ITERATIONS):
            jacobian = model.jacobian[y - nx :]
            innovations = targets - model.values[y:] - jacobian @ (prior.mean - model.values[:nx])
            posterior = self._within_bounds(prior.conditioned(jacobian, innovations, precisions))
            expected = model.values[y:] + jacobian @ (posterior.mean - model.values[:nx])
            there = self._instant.readings_bend and self._instant.linearise(
                np.r_[posterior.mean, model.values[nx:y]], model.known
            )
            if not there or (np.abs(there.values[y:] - expected) * precisions < _SAME).all():
                break
            model = there
        return posterior

    def _predict(self, hypothesis: Hypothesis, course: _Course, elements: range) -> bool:
        plant = self._plant
        mesh, data, restarts = course
        for k in elements:
            state = hypothesis.state.restarted(restarts.values[k], restarts.sds[k])
            values = np.r_[state.mean, hypothesis.algebraics, np.zeros(plant.ny)]
            try:
                march = self._marcher.march(
                    data[k], values, self._control.tolerances(values[None], state.sds)
                )
            except SolveError:
                return False
            root = predicted_root(
                state.root @ march.transition.T, self._formulation.disturbance(mesh.disturbed[k]), True
            )
            hypothesis.state = self._within_bounds(Gaussian(march.end[: plant.nx], root))
            hypothesis.algebraics = march.end[plant.nx : plant.nx + plant.nz]
            hypothesis.marches.append(march)
        return True

    def _within_bounds(self, state: Gaussian) -> Gaussian:
        nx = self._plant.nx
        return Gaussian(state.mean.clip(self._plant.lower[:nx], self._plant.upper[:nx]), state.root)


def _distinct(hypotheses: list[Hypothesis]) -> list[Hypothesis]:
    """The likeliest first, without those that have no hope or that have met a likelier one."""
    kept: list[Hypothesis] = []
    for each in sorted(hypotheses, key=lambda hypothesis: hypothesis.cost):
        reach = _SAME * each.state.sds
        if kept and each.cost > kept[0].cost + _HOPELESS:
            break
        if not any((np.abs(each.state.mean - other.state.mean) <= reach).all() for other in kept):
            kept.append(each)
    return kept
