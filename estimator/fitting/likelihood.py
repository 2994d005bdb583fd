"""The marginal likelihood, for a plant with process noise: the states are integrated out.

Fitting the states too would favour parameters under which disturbances are cheap. Laplace's approximation
about the likeliest path adds what that leaves out. With e an innovation over its sd s,

    -log likelihood = sum (e^2 / 2 + log s)

which for a linear plant is a Kalman filter's. Its reduced problem is Fisher's scoring.
"""

import numpy as np

from estimator.fitting.chain import Assumptions
from estimator.fitting.innovations import innovations_of
from estimator.fitting.objective import Objective, Point, Study, Terms
from estimator.fitting.paths import Path
from estimator.fitting.reduced import Reduced
from estimator.fitting.variables import Entries
from estimator.fitting.weighing import Weights
from kkt.kernels import Floats

_DIFFUSE = 100.0  # the sd of a start that has no prior, over its state's size
_STEP = 1e-6  # of a variable or its sd, in a finite difference


class Likelihood(Objective):
    has_cheap_slopes = False
    _integrates_starts = True

    def __init__(self, study: Study, terms: Terms) -> None:
        super().__init__(study, terms)
        self.held = study.variables.is_start
        self._sds: Floats | None = None  # of each variable by itself, at the last linearisation

    @property
    def resolution(self) -> float:
        return _STEP

    def weights(self, vector: Floats) -> Weights:
        sensors = self.variables.tuned.sensors
        if not len(sensors):
            return self.terms.weights
        constant_sds = self.terms.weights.constant_sds.copy()
        least = self.study.weighing.least_sds[sensors]
        constant_sds[sensors] = np.sqrt(vector[self.variables.levels][: len(sensors)] + least**2)
        return self.study.weighing.with_sds(self.terms.weights, constant_sds)

    def assumptions(self, vector: Floats, entries: Entries) -> Assumptions:
        chain = self.study.chain
        starts = chain.starts
        tuned = self.variables.tuned
        rates = self.study.noise_rates.copy()
        rates[tuned.states] = vector[self.variables.levels][len(tuned.sensors) :] / self.study.sample_time
        entry_sds = np.zeros(chain.plant.nx)
        priors = chain.prior_sds[starts]
        entry_sds[starts] = np.where(np.isnan(priors), _DIFFUSE * self.terms.sizes[starts], priors)
        return super().assumptions(vector, entries)._replace(entry_sds=entry_sds, noise_rates=rates)

    def taken_over(self, point: Point) -> Point:
        return self.at(point.vector, point.path)

    def linearised(self, point: Point) -> tuple[Point, Reduced]:
        """Differences need the path to its last digits, so it is solved once more."""
        assumed = self.assumptions(point.vector, point.entries)
        point = self._refined(point, assumed, 1.0)
        point = self._on(self.study.paths.moved(point.path, assumed), point.vector, point.entries, assumed)
        return point, self.reduced(point)

    def reduced(self, point: Point) -> Reduced:
        """The path moves with the variables, and the sds with the path, so the slopes are differences."""
        assumed = self.assumptions(point.vector, point.entries)
        found = point.innovations
        log_sds = self._log_sds(point)
        pulls = self._pulls(point.path, assumed)
        pulled = np.nonzero(pulls)
        samples = np.r_[found.samples, found.samples, pulled[0]]
        experiments = self.experiments_of(samples)
        counts = self._counts(point)
        residuals = np.r_[found.values, (counts - found.values**2) * (counts > 0), pulls[pulled]]
        factors = np.sqrt(2 * counts + (counts == 0))
        residuals[len(counts) : 2 * len(counts)] /= factors

        variables = self.variables
        limits = self.study.chain.limits
        ny = self.study.chain.plant.ny
        rows = np.zeros((len(samples), variables.own + variables.shared + 1))
        rows[:, -1] = residuals
        for column, steps in self._differences(point):
            vector = point.vector + steps
            entries = self.entries(vector)
            assumed = self.assumptions(vector, entries)
            moved = self._on(self.study.paths.moved(point.path, assumed), vector, entries, assumed)
            widening = (self._log_sds(moved) - log_sds) * (counts > 0)
            shift = moved.innovations.values - found.values + found.values * widening
            retreats = (point.path.nodes - moved.path.nodes)[:, limits.places] * assumed.precisions[:, ny:]
            changes = np.r_[shift, factors * widening, retreats[pulled]]
            own = column < variables.own
            lengths = steps[variables.shared + column :: variables.own][experiments] if own else steps.sum()
            rows[:, column] = changes / lengths

        order = np.argsort(samples, kind="stable")
        reduced = self._reduced(rows[order], samples[order], point.entries)
        self._sds = 1 / np.where(reduced.norms > 0, reduced.norms, np.inf)
        return reduced

    def information(self, point: Point, reduced: Reduced) -> Reduced:
        return reduced

    def variance(self, point: Point) -> float:
        return 1.0 if self.variables.is_level.any() else super().variance(point)

    def deviance(self, point: Point) -> float:
        is_counted = self._counts(point) > 0
        return super().deviance(point) + 2 * float(np.log(point.innovations.widenings[is_counted]).sum())

    def _differences(self, point: Point) -> list[tuple[int, Floats]]:
        """Each column of the reduced problem, with its step. All experiments' own variables move at once."""
        variables = self.variables
        vector = point.vector
        sizes = variables.known_sizes(vector)
        lengths = (
            np.abs(vector) if self._sds is None else np.maximum(np.abs(vector), self._sds.clip(0, sizes))
        )
        steps = _STEP * np.where(lengths > 0, lengths, sizes)
        steps = np.where(vector + steps > variables.upper, -steps, steps)
        index = np.arange(len(vector))
        columns = np.where(
            index < variables.shared,
            variables.own + index,
            (index - variables.shared) % max(variables.own, 1),
        )
        moving = np.unique(columns[~self.held & ~variables.is_fixed])
        return [(column, steps * (columns == column)) for column in moving.tolist()]

    def _on(self, path: Path, vector: Floats, entries: Entries, assumed: Assumptions) -> Point:
        """The limits shape the path, but are no evidence: the filter leaves them out."""
        chain = self.study.chain
        precisions = assumed.precisions[:, : chain.plant.ny]
        no_slopes = entries.slopes[:, :0].copy()
        innovations = innovations_of(
            path, chain.stage.exit, self._residuals(path, assumed), precisions, no_slopes
        )
        priors = entries.prior_rows[..., -1]
        squares = self._checked_squares(innovations.values, priors, self._pulls(path, assumed))
        point = Point(vector, entries, path, innovations, squares, squares / 2)
        return point._replace(objective=squares / 2 + float(self._counts(point) @ self._log_sds(point)))

    def _pulls(self, path: Path, assumed: Assumptions) -> Floats:
        chain = self.study.chain
        return chain.limits.shortfalls(path.nodes) * assumed.precisions[:, chain.plant.ny :]

    def _counts(self, point: Point) -> Floats:
        """How much each innovation says of the noise: a reading's weight, or 0 for an equality."""
        found = point.innovations
        return self._of_readings(self.terms.weights.robust, 0.0)[found.samples, found.columns]

    def _log_sds(self, point: Point) -> Floats:
        found = point.innovations
        sds = self._of_readings(self.weights(point.vector).sds / self.terms.weights.sds, 1.0)
        return np.log(found.widenings * sds[found.samples, found.columns])

    def _of_readings(self, table: Floats, equalities: float) -> Floats:
        plant = self.study.chain.plant
        return np.hstack([table, np.full((len(table), plant.ny - plant.sensors), equalities)])
