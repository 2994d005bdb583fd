"""From one start to the optimum near it.

A *round* minimises one objective by the trust region. Between rounds the weights follow the fit, the limits
grow firmer, and dynamics that were given slack are tightened.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from estimator.fitting.culprits import culprits
from estimator.fitting.information import Uncertainty, uncertainty
from estimator.fitting.likelihood import Likelihood
from estimator.fitting.noise_levels import first_levels
from estimator.fitting.objective import FULL_FIRMNESS, Objective, Point, Study, Terms
from estimator.fitting.paths import Path
from estimator.fitting.trust_region import Descent, minimise
from kkt import SolveError
from kkt.kernels import Flags, Floats

LEAST_SLACK = 1e-9  # of a state's magnitude, as is the next
_FIRST_SLACK = 0.1
_TOO_UNSTABLE = 1e6  # a growth of errors that leaves a simulation too few digits
_RUNAWAY = 1e6  # times the readings
_SATURATED = 0.03  # of the objective: a rise so small says that the slack no longer matters
_TOLERANCE = 1e-5  # sds
_ROUGHLY = 0.03  # in a round that only prepares another
_PREPARING_STEPS = 50
_MOST_STEPS = 1000
_FIRST_FIRMNESS = 1e2
_MOST_FIRMNESS = 1e13
_LIMIT_TOLERANCE = 1e-6  # of the variable's size
_MOST_ROUNDS = 200
_STILL = 3e-4  # sds
_RELATIVE = 1e-7  # a change of a variable that does not count, whatever its sd
_MOST_HALVINGS = 7
_MOST_CULPRITS = 4  # in each experiment


class Optimum(NamedTuple):
    objective: Objective
    descent: Descent
    warnings: tuple[str, ...] = ()

    @property
    def point(self) -> Point:
        return self.descent.point

    @property
    def deviance(self) -> float:
        return self.objective.deviance(self.point)

    def uncertainty(self) -> Uncertainty:
        return uncertainty(self.objective, self.point, self.descent.reduced)


class Calibration:
    """Its methods raise SolveError if they find no path."""

    def __init__(self, study: Study, progress: Callable[[str], object], is_hasty: bool = False) -> None:
        self.study = study
        self._most_steps = _MOST_STEPS // 10 if is_hasty else _MOST_STEPS  # in a round
        self._tolerance = 100 * _TOLERANCE if is_hasty else _TOLERANCE
        self._progress = progress
        self.is_stochastic = bool(study.noise_rates.any() or study.variables.is_level.any())
        self._no_slack = np.zeros((len(study.weighing.measured), study.chain.plant.moving))

    def hasty(self) -> "Calibration":
        """For a start that is one of many."""
        return Calibration(self.study, self._progress, is_hasty=True)

    def from_simulation(self, vector: Floats) -> Optimum:
        """With exact dynamics throughout."""
        objective = self._first_objective()
        path = self.study.paths.simulated(objective.assumptions(vector, objective.entries(vector)))
        objective, point = self._sized(objective, path, vector, self._no_slack)
        if self._no_slack.size and point.squares > (_RUNAWAY * objective.readings_norm) ** 2 > 0:
            raise SolveError("a simulation runs away")
        prepared = self._prepare(objective, point)
        if self.is_stochastic:
            return self._likeliest(prepared)
        prepared = self._past_culprits(prepared)
        optimum = self.settled(prepared.objective, prepared.point)
        is_sound = not (optimum.descent.has_converged and self._is_unstable(optimum.point))
        return optimum if is_sound else self._with_least_slack(optimum)

    def from_readings(self, vector: Floats) -> Optimum:
        """Slack in the dynamics first lets the path follow the readings, wherever a simulation would go."""
        objective = self._first_objective()
        path = self.study.paths.at_rest(objective.assumptions(vector, objective.entries(vector)))
        slack = _FIRST_SLACK
        sizes = path.sizes[: self._no_slack.shape[1]]
        optimum = self._prepare(*self._sized(objective, path, vector, self._no_slack + slack * sizes))
        if self.is_stochastic:
            return self._likeliest(optimum)
        before = -math.inf
        while optimum.point.objective > (1 + _SATURATED) * before + _SATURATED and slack > 100 * LEAST_SLACK:
            before = optimum.point.objective
            slack /= 10
            optimum = self._prepare(*self._tightened(optimum, slack))
        return self._with_least_slack(optimum)

    def settled(self, objective: Objective, point: Point, held: Flags | None = None) -> Optimum:
        """Go through rounds until one changes nothing. If variables are `held`, so are the sds."""
        weighing = self.study.weighing
        is_convex = weighing.redescends and held is None  # From afar, every reading would be rejected.
        optimum = self._minimise(objective, point, held)
        for _ in range(_MOST_ROUNDS):
            objective = optimum.objective
            point = optimum.point
            firmness = self._next_firmness(optimum)
            is_firm = firmness == objective.terms.firmness
            if is_firm and not (weighing.follows_the_fit and optimum.descent.has_converged):
                return optimum
            weights = objective.weights(point.vector)
            if held is None:
                weights = weighing.resized(weights, objective.fitted(point))
            weights = weighing.reweighted(weights, objective.fitted(point), is_convex)
            following = type(objective)(
                self.study, objective.terms._replace(weights=weights, firmness=firmness)
            )
            optimum = self._minimise(following, following.taken_over(point), held)
            if is_firm and _has_settled(objective, point, optimum):
                if not is_convex:
                    return optimum
                is_convex = False
        return optimum._replace(warnings=("The readings' weights were still changing at the end.",))

    def finished(self, optimum: Optimum) -> Optimum:
        """Halve every element, until the variables and the fitted readings stop moving."""
        paths = self.study.paths
        if not paths.can_cut:
            return optimum
        found = optimum.uncertainty()
        move = math.inf
        for level in range(_MOST_HALVINGS):
            objective = optimum.objective
            coarse = optimum.point
            if not paths.has_room(coarse.path):
                break
            try:
                assumed = objective.assumptions(coarse.vector, coarse.entries)
                path = paths.halved(coarse.path, coarse.path.mesh.lengths > 0, assumed)
                optimum = self.settled(objective, objective.on(path, coarse.vector))
            except SolveError as error:
                return _warned(optimum, f"The mesh could not be refined further: {error}.")
            if not optimum.descent.has_converged:
                return optimum
            values = coarse.vector[found.indices]
            allowed = np.maximum(_STILL * found.sds, _RELATIVE * np.abs(values) + 1e-300)
            moves = np.abs(optimum.point.vector[found.indices] - values) / allowed
            move = max(_readings_move(objective, coarse, optimum) / (10 * _STILL), *moves, 0.0)
            if move <= 4**level:  # A kink makes the error fall slowly, so later levels are asked for less.
                return optimum
        if math.isinf(move):
            return _warned(optimum, "The mesh is too large to be checked against a finer one.")
        return _warned(optimum, f"On the finest mesh the answer still moved by {move * _STILL:.2g} sd.")

    def broken_limit(self, optimum: Optimum) -> str | None:
        """The place in the model of one that does not hold."""
        chain = self.study.chain
        excesses = self._excesses(optimum)
        if excesses.max(initial=0) > 100:
            return chain.limits.names[excesses.argmax()]
        gaps = np.abs(optimum.point.path.nodes[:, chain.plant.sensor_values.stop :]).max(axis=0)
        return chain.plant.equalities.places[gaps.argmax()] if gaps.max(initial=0) > 1e3 else None

    def _first_objective(self) -> Objective:
        sizes = self.study.chain.stage.nominal[: self.study.chain.transcription.node_size]
        weights = self.study.weighing.first(self.study.variables.tuned.sensors)
        return Objective(self.study, Terms(weights, 0.0, sizes, self._no_slack))

    def _sized(self, first: Objective, path: Path, vector: Floats, slack: Floats) -> tuple[Objective, Point]:
        """Begin at a first path. Under a robust loss, no spike may have its full weight even once."""
        weighing = self.study.weighing
        weights = first.terms.weights
        if weighing.is_robust and not slack.any():
            weights = weighing.reweighted(weights, path.nodes[:, self.study.chain.plant.sensor_values], True)
        objective = Objective(self.study, Terms(weights, _FIRST_FIRMNESS, path.sizes, slack))
        if slack.any():
            return objective, objective.at(vector, path)
        return objective, objective.taken_over(objective.on(path, vector))

    def _prepare(self, objective: Objective, point: Point) -> Optimum:
        bounds = self.study.variables.bounds(point.vector, objective.held)
        self._report(point)
        steps = min(_PREPARING_STEPS, self._most_steps)
        return Optimum(objective, minimise(objective, point, bounds, _ROUGHLY, steps))

    def _past_culprits(self, best: Optimum) -> Optimum:
        """Fit without the readings that may hold the fit back, one more at a time, and then with all."""
        objective = best.objective
        weights = objective.terms.weights
        is_left_out = np.zeros(weights.robust.shape, bool)
        freed = best
        with suppress(SolveError):
            for _ in range(_MOST_CULPRITS):
                found = culprits(freed.objective, freed.point)
                if not found.any():
                    break
                is_left_out |= found
                fewer = weights._replace(robust=weights.robust * ~is_left_out)
                without = Objective(self.study, objective.terms._replace(weights=fewer))
                freed = self._prepare(without, without.taken_over(freed.point))
            if is_left_out.any():
                whole = self._prepare(objective, objective.taken_over(freed.point))
                return whole if whole.point.objective < best.point.objective else best
        return best

    def _minimise(self, objective: Objective, point: Point, held: Flags | None) -> Optimum:
        bounds = self.study.variables.bounds(point.vector, objective.held | (False if held is None else held))
        self._report(point)
        return Optimum(objective, minimise(objective, point, bounds, self._tolerance, self._most_steps))

    def _tightened(self, optimum: Optimum, slack: float) -> tuple[Objective, Point]:
        objective = Objective(self.study, self._terms_after(optimum, slack))
        return objective, objective.taken_over(optimum.point)

    def _terms_after(self, optimum: Optimum, slack: float) -> Terms:
        path = optimum.point.path
        magnitudes = self.study.paths.magnitudes(path)[path.mesh.is_node]
        return optimum.objective.terms._replace(sizes=path.sizes, slack=slack * magnitudes)

    def _with_least_slack(self, optimum: Optimum) -> Optimum:
        """Which is none, unless rounding alone would throw a simulation off."""
        return self.settled(*self._tightened(optimum, LEAST_SLACK * self._is_unstable(optimum.point)))

    def _likeliest(self, prepared: Optimum) -> Optimum:
        likelihood = Likelihood(
            self.study, self._terms_after(prepared, LEAST_SLACK * self._is_unstable(prepared.point))
        )
        return self.settled(likelihood, first_levels(likelihood, prepared.point))

    def _is_unstable(self, point: Point) -> bool:
        return self.study.paths.growth(point.path) > _TOO_UNSTABLE

    def _next_firmness(self, optimum: Optimum) -> float:
        plant = self.study.chain.plant
        firmness = optimum.objective.terms.firmness
        is_soft = plant.ny > plant.sensors and firmness < FULL_FIRMNESS
        is_broken = self._excesses(optimum).max(initial=0) > 1 and firmness < _MOST_FIRMNESS
        return 10 * firmness if is_soft or is_broken else firmness

    def _excesses(self, optimum: Optimum) -> Floats:
        """Of each limit, in tolerances."""
        limits = self.study.chain.limits
        path = optimum.point.path
        return np.abs(limits.shortfalls(path.nodes)).max(axis=0) / (
            _LIMIT_TOLERANCE * path.sizes[limits.places]
        )

    def _report(self, point: Point) -> None:
        self._progress(
            f"{len(point.path.mesh.starts)} elements, {self.study.paths.iterations} iterations so far"
        )


def _has_settled(objective: Objective, before: Point, optimum: Optimum) -> bool:
    """Whether neither the fit nor the weights have moved."""
    old = objective.weights(before.vector).precisions
    new = optimum.objective.weights(optimum.point.vector).precisions
    if optimum.objective.study.weighing.scales:  # A common factor matters only through the fit.
        old = old * (new.max() / old.max())
    is_steady = np.abs(new - old).max(axis=0) <= 10 * _STILL * new.max(axis=0)
    return bool(is_steady.all()) and _readings_move(objective, before, optimum) <= _STILL / 10


def _readings_move(objective: Objective, before: Point, optimum: Optimum) -> float:
    """The most by which a fitted reading has moved, in sds of its innovation."""
    found = optimum.point.innovations
    read = found.columns < objective.study.chain.plant.sensors
    places = found.samples[read], found.columns[read]
    moves = (objective.fitted(optimum.point) - objective.fitted(before))[places]
    precisions = optimum.objective.weights(optimum.point.vector).precisions[places] / found.widenings[read]
    sizes = np.abs(objective.fitted(before)).max(axis=0)[places[1]]
    return float(((np.abs(moves) - _RELATIVE * sizes).clip(0) * precisions).max(initial=0))


def _warned(optimum: Optimum, warning: str) -> Optimum:
    return optimum._replace(warnings=(*optimum.warnings, warning))
