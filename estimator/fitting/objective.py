"""What one round of a fit minimises, as a function of the variables alone.

With the path x(v) solved for the variables v, it is the simultaneous problem's own objective:

    1/2 sum ((reading - y) / sd)^2  +  1/2 sum (error / sd)^2 of the inputs  +  the priors  +  the limits
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from estimator.fitting.chain import Assumptions, Chain, has_freedom
from estimator.fitting.innovations import Innovations, innovations_of
from estimator.fitting.paths import ROUGH, Path, Paths
from estimator.fitting.reduced import Reduced
from estimator.fitting.variables import Entries, Variables
from estimator.fitting.weighing import Weighing, Weights
from kkt import SolveError
from kkt.kernels import Flags, Floats, Indices

FULL_FIRMNESS = 1e6  # at which an equality has the precision that it has in estimation
_ABSURD = 1e250


class Study(NamedTuple):
    """What all rounds of a fit share."""

    chain: Chain
    paths: Paths
    weighing: Weighing
    variables: Variables
    noise_rates: Floats  # as given, for each state
    sample_time: float  # to which a tuned process_sd refers


class Terms(NamedTuple):
    """What a round takes as given."""

    weights: Weights
    firmness: float  # a limit's precision, times its variable's size
    sizes: Floats  # of x, z and y
    slack: Floats  # as in `Assumptions`


class Point(NamedTuple):
    vector: Floats
    entries: Entries
    path: Path
    innovations: Innovations
    squares: float  # of all residuals
    objective: float


class Objective:
    """Its methods raise SolveError where there is no path."""

    has_cheap_slopes = True
    _integrates_starts = False

    def __init__(self, study: Study, terms: Terms) -> None:
        self.study = study
        self.terms = terms
        self.variables = study.variables
        self.held: Flags = study.variables.is_level  # the variables on which it does not depend
        weights = terms.weights
        self.readings_norm = float(np.linalg.norm(np.nan_to_num(weights.values) * weights.precisions))
        self._sample_edges = np.cumsum([0, *(len(each.samples) for each in study.chain.experiments)])

    @property
    def resolution(self) -> float:
        """Of the slopes, relative to their norm. A curve's have only rounding, and no solver's tolerance."""
        plant = self.study.chain.plant
        return 1e-8 if plant.moving or plant.nz else 1e-12

    def weights(self, vector: Floats) -> Weights:
        return self.terms.weights

    def assumptions(self, vector: Floats, entries: Entries) -> Assumptions:
        chain = self.study.chain
        plant = chain.plant
        weights = self.weights(vector)
        precisions = np.empty((len(weights.values), plant.ny + chain.limits.count))
        precisions[:, : plant.sensors] = weights.precisions
        precisions[:, plant.sensors : plant.ny] = min(self.terms.firmness / FULL_FIRMNESS, 1.0)
        precisions[:, plant.ny :] = self.terms.firmness / self.terms.sizes[chain.limits.places]
        return Assumptions(
            entries.values,
            np.zeros(plant.nx),
            np.zeros(plant.moving),
            self.terms.slack,
            np.nan_to_num(weights.values),
            precisions,
            weights.spreads,
        )

    def experiments_of(self, samples: Indices) -> Indices:
        return self._sample_edges.searchsorted(samples, "right") - 1

    def entries(self, vector: Floats) -> Entries:
        return self.variables.entries(vector, self._integrates_starts)

    def at(self, vector: Floats, near: Path, ceiling: float = math.inf) -> Point:
        """A point that is no better than the ceiling is not worth a finer mesh."""
        entries = self.entries(vector)
        assumed = self.assumptions(vector, entries)
        point = self._on(self.study.paths.moved(near, assumed), vector, entries, assumed)
        return self._refined(point, assumed, ROUGH) if point.objective < ceiling else point

    def taken_over(self, point: Point) -> Point:
        """From another round. A simulation does not depend on the weights."""
        assumed = self.assumptions(point.vector, point.entries)
        if assumed.disturbs_states or has_freedom(point.path.problem):
            return self.at(point.vector, point.path)
        return self._on(point.path, point.vector, point.entries, assumed)

    def on(self, path: Path, vector: Floats) -> Point:
        """The path must have been solved for that vector."""
        entries = self.entries(vector)
        return self._on(path, vector, entries, self.assumptions(vector, entries))

    def linearised(self, point: Point) -> tuple[Point, Reduced]:
        """The point comes back on a mesh that is fine enough."""
        point = self._refined(point, self.assumptions(point.vector, point.entries), 1.0)
        return point, self.reduced(point)

    def reduced(self, point: Point) -> Reduced:
        rows = np.column_stack([point.innovations.slopes, point.innovations.values])
        return self._reduced(rows, point.innovations.samples, point.entries)

    def information(self, point: Point, reduced: Reduced) -> Reduced:
        """The same without the limits, which the sds ignore."""
        if (point.innovations.columns < self.study.chain.plant.ny).all():
            return reduced
        free = type(self)(self.study, self.terms._replace(sizes=np.full(len(self.terms.sizes), np.inf)))
        return free.linearised(free.on(point.path, point.vector))[1]

    def variance(self, point: Point) -> float:
        """Of the standardised innovations."""
        return point.squares / max(len(point.innovations.values), 1)

    def sizes(self, point: Point, reduced: Reduced) -> Floats:
        """Of the variables. A misfit counts as no less than noise would make it."""
        misfit = max(point.squares, len(point.innovations.values))
        return self.variables.sizes(point.vector, reduced, misfit)

    def fitted(self, point: Point) -> Floats:
        """The model's value of every reading."""
        return point.path.nodes[:, self.study.chain.plant.sensor_values]

    def deviance(self, point: Point) -> float:
        """Twice the negative log-likelihood, by which points with different weights compare."""
        return point.squares + 2 * self.study.weighing.remainder(
            self.weights(point.vector), self.fitted(point)
        )

    def _refined(self, point: Point, assumed: Assumptions, allowed: float) -> Point:
        path = self.study.paths.refined(point.path, assumed, allowed)
        return point if path is point.path else self._on(path, point.vector, point.entries, assumed)

    def _on(self, path: Path, vector: Floats, entries: Entries, assumed: Assumptions) -> Point:
        residuals = self._residuals(path, assumed)
        limits = slice(self.study.chain.plant.ny, None)
        precisions = assumed.precisions.copy()
        precisions[:, limits] *= residuals[:, limits] != 0
        innovations = innovations_of(path, self.study.chain.stage.exit, residuals, precisions, entries.slopes)
        squares = self._checked_squares(innovations.values, entries.prior_rows[..., -1])
        return Point(vector, entries, path, innovations, squares, squares / 2)

    def _residuals(self, path: Path, assumed: Assumptions) -> Floats:
        """[sample, y and then limit]."""
        chain = self.study.chain
        nodes = path.nodes
        residuals = np.hstack([-nodes[:, chain.plant.sensor_values.start :], chain.limits.shortfalls(nodes)])
        residuals[:, : chain.plant.sensors] += assumed.readings
        return residuals

    def _reduced(self, rows: Floats, samples: Floats, entries: Entries) -> Reduced:
        """The rows are in the order of their samples."""
        self._checked_squares(rows)
        runs = itertools.starmap(slice, itertools.pairwise(samples.searchsorted(self._sample_edges)))
        tables = [
            np.vstack([rows[run], priors]) for run, priors in zip(runs, entries.prior_rows, strict=True)
        ]
        return Reduced(tables, self.variables.own)

    @staticmethod
    def _checked_squares(*residuals: Floats) -> float:
        squares = sum(float(np.vdot(each, each)) for each in residuals)
        if not squares < _ABSURD:
            raise SolveError("the model's values run away")
        return squares
