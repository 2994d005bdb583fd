"""All experiments as one chain of stages, for given parameters.

    | sample, elements ... | last sample | sample, elements ... | last sample |

The link into each experiment restarts every variable, at that experiment's *entry*: its start and its
parameters. Within it a link is exact, unless a disturbance enters there or a sample sets a variable.

A noisy input that is logged only at the start has one error throughout, which counts as a start with a prior.
Steady data then need only simulations, and the trust region also guards the steps in those errors.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from estimator.collocation.instant import InstantModel
from estimator.collocation.mesh import Mesh, Mesher
from estimator.collocation.plant import Plant
from estimator.collocation.transcription import INPUTS, LENGTH, START, Transcription
from estimator.fitting.experiments import Experiment
from estimator.fitting.limits import Limits
from estimator.intake.samples import SampleRows
from estimator.intake.schedule import Restarts
from estimator.sensors.cost import ReadingCost
from estimator.sensors.losses import same_loss
from estimator.window.formulation import with_restarts
from kkt import Problem
from kkt.kernels import Flags, Floats, Indices


class ChainMesh(NamedTuple):
    """Each stage's element as in `Mesh`, and what the experiments tell it."""

    starts: Floats
    lengths: Floats
    disturbed: Floats
    is_node: Flags
    edges: Indices  # each experiment's first stage, and then the end
    shares: Floats  # of its experiment's length
    channels: Floats
    restarts: Restarts

    @property
    def firsts(self) -> Indices:
        return self.edges[:-1]

    @property
    def samples(self) -> Indices:
        """The sample that each stage follows, counted through all experiments."""
        return np.cumsum(self.is_node) - 1

    def stages(self, experiment: int) -> slice:
        return slice(self.edges[experiment], self.edges[experiment + 1])


class Assumptions(NamedTuple):
    """The numbers of a chain that do not depend on its mesh."""

    entries: Floats  # [experiment, x]
    entry_sds: Floats  # [x]
    noise_rates: Floats  # each state's variance in a unit of disturbed time
    slack: Floats  # [sample, state]: the sd by which the dynamics may give, if it held for a whole experiment
    readings: Floats  # [sample, sensor]
    precisions: Floats  # [sample, y and then limit]; 0 where there is no reading
    spreads: Floats  # [sample, sensor], as in `READING`

    @property
    def disturbs_states(self) -> bool:
        return bool(self.noise_rates.any() or self.slack.any())


class Chain:
    """A solution's sensitivities are those of the exit, of y, and then of the variables with `limits`."""

    def __init__(self, plant: Plant, experiments: Sequence[Experiment], mesher: Mesher) -> None:
        self.plant = plant
        self.experiments = experiments
        self.mesher = mesher
        self.transcription = Transcription(plant, plant.conditions.points, plant.conditions.collocation)
        self.rows = SampleRows(plant)
        self.limits = Limits(plant)
        cost = ReadingCost(self.transcription)
        self._columns = cost.columns
        blank = cost.blank_data(same_loss("least_squares", plant.sensors))
        self._blank_data = np.r_[blank, self.limits.blank_data]
        self._precisions = np.r_[
            cost.columns.precisions : cost.columns.losses, len(blank) : len(blank) + self.limits.count
        ]
        self.stage = dataclasses.replace(
            cost.stage,
            terms=(*cost.stage.terms, *self.limits.terms(len(blank))),
            reported=np.r_[cost.columns.y : cost.columns.y + plant.ny, self.limits.places],
        )

        self.prior_sds = np.array([record.initial_sd for record in plant.unknowns.records], np.float64)
        # A lag starts where its source does, which the entry does not know if that is uncertain.
        lags = plant.unknowns.lags
        self.prior_sds[lags][plant.initial_covariance.diagonal()[lags] > 0] = np.nan
        self._steady_errors = self._errors_given_once()
        self.prior_sds[self._steady_errors] = plant.unknowns.hidden_sds[self._steady_errors]
        self.starts = np.r_[: plant.moving, self._steady_errors]  # among x
        has_prior = ~np.isnan(self.prior_sds)
        self.prior_correlation = np.where(
            np.outer(has_prior, has_prior), plant.unknowns.correlation("initial"), np.eye(plant.nx)
        )
        correlations = plant.model.correlations
        self._is_correlated = bool(correlations.names("initial") or correlations.names("process"))
        self.coarsest = self._laid_out([self._first_mesh(experiment) for experiment in experiments])
        self.is_set = ~np.isnan(self.coarsest.restarts.values[self.coarsest.firsts])  # [experiment, x]

    def divided(self, mesh: ChainMesh, counts: Indices, starts: Floats, lengths: Floats) -> ChainMesh:
        """With each element in that many pieces, which have these starts and lengths."""
        ends = np.cumsum(counts)
        is_node = np.zeros(ends[-1], bool)
        is_node[ends - counts] = mesh.is_node
        disturbed = np.zeros(ends[-1])
        disturbed[ends - 1] = mesh.disturbed
        edges = np.r_[0, ends][mesh.edges]
        runs = map(slice, edges[:-1], edges[1:])
        return self._laid_out(
            [Mesh(starts[run], lengths[run], disturbed[run], np.flatnonzero(is_node[run])) for run in runs]
        )

    def halved(self, mesh: ChainMesh, rows: Floats, chosen: Flags) -> tuple[ChainMesh, Floats]:
        """With rows on the same polynomials."""
        counts = 1 + chosen
        seconds = np.cumsum(counts)[chosen] - 1
        lengths = (mesh.lengths / counts).repeat(counts)
        starts = mesh.starts.repeat(counts)
        starts[seconds] += lengths[seconds]
        finer = rows.repeat(counts, axis=0)
        finer[seconds - 1] = self.transcription.part_of(rows[chosen], 0.0, 0.5)
        finer[seconds] = self.transcription.part_of(rows[chosen], 0.5, 1.0)
        return self.divided(mesh, counts, starts, lengths), finer

    def resting_rows(self, mesh: ChainMesh, entries: Floats) -> Floats:
        """A start in which nothing moves."""
        plant = self.plant
        instant = InstantModel(plant)
        rows = []
        for entry, first in zip(entries, mesh.firsts, strict=True):
            guess = np.r_[entry, plant.algebraic_guesses]
            line = instant.linearise(guess, np.r_[mesh.starts[first], mesh.channels[first]])
            node = line.values if line else np.r_[guess, np.zeros(plant.ny)]
            rows.append(self.transcription.resting_row(node))
        return np.repeat(rows, np.diff(mesh.edges), axis=0)

    def problem(self, mesh: ChainMesh, assumed: Assumptions) -> Problem:
        """If nothing is left to choose it is a simulation, and has no cost."""
        plant = self.plant
        variances = np.zeros((len(mesh.starts), plant.nx))
        variances[:, : plant.moving] = np.outer(mesh.disturbed, assumed.noise_rates)
        variances[:, : plant.moving] += mesh.shares[:, None] * assumed.slack[mesh.samples] ** 2
        variances[-1] = 0.0

        values = mesh.restarts.values.copy()
        sds = mesh.restarts.sds.copy()
        values[mesh.firsts] = np.where(self.is_set, values[mesh.firsts], assumed.entries)
        sds[mesh.firsts] = np.where(self.is_set, sds[mesh.firsts], assumed.entry_sds)
        entry_covariance = np.outer(sds[0], sds[0]) * self._entry_correlation(0)
        problem = Problem(
            self.dynamics_data(mesh),
            np.zeros(len(variances), bool),
            variances,
            values[0],
            entry_covariance,
            (plant.process_correlation if assumed.noise_rates.any() else np.eye(plant.nx))[None],
        )
        problem = with_restarts(problem, Restarts(values, sds), self._is_correlated)
        if self._is_correlated:
            for number, first in enumerate(mesh.firsts[1:], 1):
                problem.link_correlations[first - 1] = self._entry_correlation(number)
        if has_freedom(problem):
            self._add_readings(problem.data, np.flatnonzero(mesh.is_node), assumed)
        return problem

    def dynamics_data(self, mesh: ChainMesh) -> Floats:
        data = np.tile(self._blank_data, (len(mesh.starts), 1))
        data[:, START] = mesh.starts
        data[:, LENGTH] = mesh.lengths
        data[:, INPUTS : INPUTS + self.plant.nu] = mesh.channels
        return data

    def _errors_given_once(self) -> Indices:
        """Among x, those of the noisy inputs that each experiment gives in its first row alone."""
        errors = np.arange(self.plant.nx)[self.plant.unknowns.input_errors]
        for experiment in self.experiments:
            is_given = ~np.isnan(experiment.samples[:, self.rows.restarts][:, errors])
            errors = errors[is_given[0] & ~is_given[1:].any(axis=0)]
        return errors

    def _add_readings(self, data: Floats, nodes: Indices, assumed: Assumptions) -> None:
        channels = self.plant.channels
        first = self._columns.readings
        data[nodes, first : first + self.plant.sensors] = assumed.readings
        data[nodes[:, None], self._precisions] = assumed.precisions
        data[:, INPUTS:][nodes, channels.spreads] = assumed.spreads[:, channels.sharers]

    def _entry_correlation(self, experiment: int) -> Floats:
        is_set = self.is_set[experiment]
        return np.where(is_set | is_set[:, None], np.eye(len(is_set)), self.prior_correlation)

    def _first_mesh(self, experiment: Experiment) -> Mesh:
        times = experiment.times
        cuts = experiment.schedule.cuts(times[0], times[-1])
        return self.mesher.mesh(times, experiment.samples[:, self.rows.inputs], 0.0, times[0], cuts)

    def _laid_out(self, meshes: list[Mesh]) -> ChainMesh:
        pairs = list(zip(self.experiments, meshes, strict=True))
        own_restarts = [each.schedule.restarts(each.samples, mesh) for each, mesh in pairs]
        restarts = Restarts(*map(np.vstack, zip(*own_restarts, strict=True)))
        for table in restarts:
            table[:, self._steady_errors] = np.nan
        edges = np.cumsum([0, *(len(mesh.starts) for mesh in meshes)])
        is_node = np.zeros(edges[-1], bool)
        for first, mesh in zip(edges, meshes, strict=False):
            is_node[first + mesh.nodes] = True
        return ChainMesh(
            starts=np.concatenate([mesh.starts for mesh in meshes]),
            lengths=np.concatenate([mesh.lengths for mesh in meshes]),
            disturbed=np.concatenate([mesh.disturbed for mesh in meshes]),
            is_node=is_node,
            edges=edges,
            shares=np.concatenate([mesh.lengths / (mesh.lengths.sum() or math.inf) for mesh in meshes]),
            channels=np.vstack([each.schedule.channels(each.samples, mesh) for each, mesh in pairs]),
            restarts=restarts,
        )


def has_freedom(problem: Problem) -> bool:
    """Whether any disturbance or error is left for the solver to choose."""
    return bool(problem.link_variances.any() or problem.entry_covariance.any())
