"""A bank of extended Kalman filters from different starts: a Gaussian sum, with room for many branches."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from estimator.collocation.instant import InstantModel
from estimator.collocation.marching import March, Marcher
from estimator.collocation.mesh import Mesh
from estimator.collocation.plant import Plant
from estimator.collocation.trajectory import Trajectory
from estimator.intake.samples import TIME, SampleRows
from estimator.intake.schedule import Restarts, Schedule
from estimator.window.formulation import Formulation
from estimator.window.mesh_control import MeshControl
from estimator.window.recovery.correction import SAME, Corrector
from estimator.window.square_roots import Gaussian, predicted_root
from estimator.window.window import Window
from kkt import SolveError
from kkt.kernels import Floats, entry

_HOPELESS = 20.0  # of the negative log-likelihood, behind the best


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
        self._corrector = Corrector(plant, rows, instant)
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
        prior = hypothesis.state
        if sample.item(self._rows.is_unusual):
            prior = prior.restarted(*self._schedule.restarts_at(sample))
        hypothesis.state, hypothesis.algebraics, surprises, cost = self._corrector.corrected(
            prior, hypothesis.algebraics, sample, self._schedule.at(sample)
        )
        hypothesis.prior = prior
        hypothesis.time = sample.item(TIME)
        hypothesis.cost += cost - sample.item(self._rows.improbability)
        hypothesis.improbabilities.append(cost)
        hypothesis.surprises.append(surprises)
        return math.isfinite(cost)

    def _predict(self, hypothesis: Hypothesis, course: _Course, elements: range) -> bool:
        plant = self._plant
        mesh, data, restarts = course
        for k in elements:
            state = hypothesis.state.restarted(restarts.values[k], restarts.sds[k])
            values = np.concatenate((state.mean, hypothesis.algebraics, np.zeros(plant.ny)))
            try:
                march = self._marcher.march(
                    data[k], values, self._control.tolerances(values[None], state.sds)
                )
            except SolveError:
                return False
            root = predicted_root(
                state.root @ march.transition.T, self._formulation.disturbance(mesh.disturbed[k]), True
            )
            hypothesis.state = self._corrector.within_bounds(Gaussian(march.end[: plant.nx], root))
            hypothesis.algebraics = march.end[plant.nx : plant.nx + plant.nz]
            hypothesis.marches.append(march)
        return True


def _distinct(hypotheses: list[Hypothesis]) -> list[Hypothesis]:
    """The likeliest first, without those that have no hope or that have met a likelier one."""
    kept: list[Hypothesis] = []
    for each in sorted(hypotheses, key=lambda hypothesis: hypothesis.cost):
        if kept and each.cost > kept[0].cost + _HOPELESS:
            break
        if not any(_has_met(each.state, other.state) for other in kept):
            kept.append(each)
    return kept


@entry
def _has_met(state: Gaussian, other: Gaussian) -> bool:
    for i, value in enumerate(state.mean):
        variance = 0.0
        for k in range(len(state.root)):
            variance += state.root[k, i] ** 2
        if not abs(value - other.mean[i]) <= SAME * math.sqrt(variance):
            return False
    return True
