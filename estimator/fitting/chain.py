"""All experiments as one chain of stages, which only the shared parameters pass along.

    | opening | sample, elements ... | last sample | opening | sample, ...

Each link either keeps a variable or starts it anew, from a given value with some variance. That gives each
experiment its own states and parameters, and each reconciled input its own error. Since nothing else joins
two experiments, reducing one to a span leaves its term of the Schur complement in the shared parameters.

An opening has no length. It lets a start depend on its experiment's own parameters.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import casadi
import numpy as np
from casadi import SX

from estimator.fitting.experiments import Experiment
from estimator.modelling.plant import Plant
from estimator.modelling.transcription import INPUTS, LENGTH, START, Transcription
from estimator.online.readout import Readout
from kkt import Problem, Term
from kkt.compiled import Floats, Indices
from plant_models.records import Parameter, State


class Mesh(NamedTuple):
    """Each stage's experiment, its sample there (-1 for the opening), and its place in that interval."""

    experiments: Indices
    samples: Indices
    pieces: Indices
    counts: Indices

    def nodes(self, experiment: int) -> Indices:
        return np.flatnonzero((self.experiments == experiment) & (self.samples >= 0) & (self.pieces == 0))

    @property
    def firsts(self) -> Indices:
        """Each experiment's first sample."""
        return np.flatnonzero(self.samples < 0) + 1


class Beliefs(NamedTuple):
    """What the problem assumes, beyond the readings."""

    centres: Floats  # [experiment, x]: where each start and parameter is expected
    variances: Floats  # about those centres
    drift: Floats  # each state's variance over a whole experiment
    sensor_sds: Floats
    shapes: Floats


class Chain:
    def __init__(self, plant: Plant, points: int, experiments: Sequence[Experiment], step: float) -> None:
        """`step` is the longest element of the coarsest mesh, or a discrete model's step."""
        self.plant, self.experiments, self._step = plant, experiments, step
        self.transcription = Transcription(plant, points)
        model, stage, nx, moving = plant.model, self.transcription.stage, plant.nx, plant.moving
        parameters = [model.parameters[name] for name in plant.parameter_names]
        self.parameters = slice(moving, moving + len(parameters))
        self.shared = np.zeros(nx, bool)
        self.shared[self.parameters] = [not parameter.per_experiment for parameter in parameters]
        records: list[State | Parameter] = [*model.states.values(), *parameters]
        self.prior_sds = np.array(
            [record.initial_sd for record in records] + [0] * len(plant.reconciled), np.float64
        )
        self._reconciled = [list(model.inputs).index(name) for name in plant.reconciled]

        # The exit is (kept) * the element's end + (from the start) * the model's start + a given value.
        x, end, leaving = SX.sym("x", nx), SX.sym("end", moving), SX.sym("exit", nx)
        kept, started, given = (SX.sym(name, nx) for name in ("kept", "started", "given"))
        link = leaving - kept * casadi.vertcat(end, x[moving:, 0]) - started * plant.start(x) - given
        function = casadi.Function(
            "exit", [casadi.vertcat(x, end, leaving), casadi.vertcat(kept, started, given)], [link, 0]
        )
        exit, self._links = len(stage.nominal) + np.arange(nx), len(self.transcription.blank_data)
        term = Term(
            function,
            np.r_[:nx, stage.exit[:moving], exit][None],
            self._links + np.arange(3 * nx)[None],
            exit[None] - nx,
        )
        self.stage = dataclasses.replace(
            stage,
            terms=(*stage.terms, term),
            exit=exit,
            lower=np.r_[stage.lower, np.full(nx, -np.inf)],
            upper=np.r_[stage.upper, np.full(nx, np.inf)],
            always_bounded=np.r_[stage.always_bounded, np.zeros(nx, bool)],
            nominal=np.r_[stage.nominal, plant.nominal[:nx]],
        )

    def mesh(self, level: int) -> Mesh:
        """Each level halves the elements."""
        parts = []
        for number, experiment in enumerate(self.experiments):
            lengths = self._lengths(experiment)
            counts = (
                np.rint(lengths / self._step)
                if self.plant.model.discrete
                else np.ceil(lengths / self._step - 0.05)
            )
            counts = np.r_[1, np.where(lengths > 0, np.maximum(counts, 1) * 2**level, 1)].astype(int)
            samples = np.repeat(np.arange(-1, len(lengths)), counts)
            pieces = np.arange(len(samples)) - (np.cumsum(counts) - counts)[samples + 1]
            parts.append([np.full(len(samples), number), samples, pieces, counts[samples + 1]])
        return Mesh(*np.hstack(parts))

    def refine(self, rows: Floats, finer: Mesh) -> Floats:
        """A start for the next level, on the polynomials of this one."""
        rows, points = rows[np.cumsum(finer.pieces % 2 == 0) - 1], self.transcription.points
        firsts = np.flatnonzero((finer.counts > 1) & (finer.pieces % 2 == 0))
        for half, weights in enumerate(self.transcription.halves):
            places = (firsts + half)[:, None, None], points
            rows[places] = weights @ rows[places]
        rows[firsts[:, None], self.stage.exit] = rows[firsts + 1, : self.plant.nx]
        return rows

    def resting_rows(self, mesh: Mesh, centres: Floats) -> Floats:
        """A start in which nothing moves."""
        plant, copies = self.plant, self.transcription.copies
        x = centres[mesh.experiments]
        for number, experiment in enumerate(self.experiments):
            own = mesh.experiments == number
            x[own, self.parameters.stop :] = experiment.inputs[mesh.samples[own].clip(0)][:, self._reconciled]
        readout, nodes = Readout(plant), np.zeros((len(self.experiments), plant.nx + plant.nz + plant.ny))
        for node, first, experiment in zip(nodes, mesh.firsts, self.experiments, strict=True):
            guess = node[: plant.nx + plant.nz] = np.r_[x[first], plant.algebraic_guesses]
            if line := readout.linearise(guess, np.r_[experiment.times[0], experiment.inputs[0]][None]):
                node[:] = line.values
        rows = np.zeros((len(x), self.stage.layout.end))
        rows[:, : len(copies)] = np.hstack([x, nodes[mesh.experiments, plant.nx :]])[:, copies]
        rows[:, self.stage.exit] = x
        return rows

    def problem(self, mesh: Mesh, beliefs: Beliefs) -> Problem:
        nx, stages = self.plant.nx, len(mesh.samples)
        data = np.zeros((stages, self._links + 3 * nx))
        data[:, : self._links] = self.transcription.blank_data
        data[:, self.transcription.columns.shapes :][:, : beliefs.shapes.size] = beliefs.shapes.ravel()
        variances = np.zeros((stages, nx))
        for number, (first, stop) in enumerate(
            zip(mesh.firsts - 1, [*(mesh.firsts[1:] - 1), stages], strict=True)
        ):
            own = slice(first, stop)
            self._fill(number, Mesh(*(column[own] for column in mesh)), beliefs, data[own], variances[own])
        entry = np.where(np.arange(nx) < self.plant.moving, 0.0, beliefs.variances)
        return Problem(
            data,
            (mesh.samples >= 0) & (mesh.pieces == 0),
            variances,
            beliefs.centres[0].copy(),
            np.diag(entry),
        )

    def parameter_places(self) -> tuple[Indices, Indices]:
        """The experiment and the place in x of each shared parameter, and then of each experiment's own."""
        every, count = np.arange(self.plant.nx)[self.parameters], len(self.experiments)
        shared, own = every[self.shared[every]], every[~self.shared[every]]
        return np.r_[0 * shared, np.arange(count).repeat(len(own))], np.r_[shared, np.tile(own, count)]

    def noise_times(self, mesh: Mesh) -> Floats:
        """For each stage, the time whose disturbance is added at its end."""
        lengths = np.concatenate([np.r_[0, self._lengths(experiment)] for experiment in self.experiments])
        whole = lengths[np.cumsum(mesh.pieces == 0) - 1]
        return whole / mesh.counts if self.plant.model.discrete else whole * (mesh.pieces == mesh.counts - 1)

    def equation_place(self, equation: int) -> str:
        beyond = equation - (self.stage.exit[0] - self.plant.nx)
        names = list(self.plant.model.states)
        return (
            self.transcription.equation_place(equation)
            if beyond < 0
            else f"states.{names[beyond % len(names)]}.initial"
        )

    def _lengths(self, experiment: Experiment) -> Floats:
        times = experiment.times
        if self.plant.model.discrete:
            times = np.floor((times - times[0]) / self._step + 0.5) * self._step
        return np.diff(times, append=times[-1])

    def _fill(self, number: int, mesh: Mesh, beliefs: Beliefs, data: Floats, variances: Floats) -> None:
        plant, columns, experiment = self.plant, self.transcription.columns, self.experiments[number]
        samples, nodes, states = mesh.samples.clip(0), mesh.nodes(number), slice(plant.moving)
        data[:, LENGTH] = lengths = np.r_[0, self._lengths(experiment)][mesh.samples + 1] / mesh.counts
        data[:, START] = experiment.times[samples] + mesh.pieces * lengths
        data[:, INPUTS : columns.readings] = experiment.inputs[samples]
        data[nodes, columns.readings : columns.precisions] = np.nan_to_num(experiment.readings)
        data[nodes, columns.precisions : columns.shapes] = (
            np.isfinite(experiment.readings) / beliefs.sensor_sds
        )

        kept, started, given = np.split(data[:, self._links :], 3, axis=1)
        kept[:] = 1.0
        variances[:, states] = np.outer(lengths / (lengths.sum() or math.inf), beliefs.drift)
        # The opening starts the states: as the model says if it gives an initial_sd, else freely.
        is_free = np.isnan(self.prior_sds[states])
        kept[0, states], started[0, states], variances[0, states] = 0.0, ~is_free, beliefs.variances[states]
        given[0, states] = is_free * beliefs.centres[number, states]
        for at, column in enumerate(self._reconciled, self.parameters.stop):
            measured = np.isfinite(experiment.given_inputs[:, column])
            before = nodes[measured] - 1
            kept[0, at], given[0, at] = 0.0, experiment.inputs[0, column]
            kept[before, at], given[before, at] = 0.0, experiment.inputs[measured, column]
            variances[before, at] = (
                plant.model.inputs[plant.reconciled[at - self.parameters.stop]].sd or 0
            ) ** 2
        if number + 1 < len(self.experiments):
            anew = ~self.shared
            kept[-1, anew], given[-1, anew] = 0.0, beliefs.centres[number + 1, anew]
            variances[-1, self.parameters] = (anew * beliefs.variances)[self.parameters]
