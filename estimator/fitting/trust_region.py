"""A trust region on the reduced step (More, Lecture Notes in Math. 630, 1978), within bounds.

Every point has its path solved, so each is a true answer, and none is worse than the one before.
"""

import math
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np

from estimator.fitting.objective import Objective, Point
from estimator.fitting.reduced import Box, Reduced, Region
from kkt import SolveError
from kkt.kernels import Floats

WIDEST = 100.0  # an sd, over its variable's size, beyond which the data say nothing
_GOOD = 0.75  # of the predicted gain, as are the next two
_POOR = 0.25
_ENOUGH = 1e-4
_AS_GOOD = 30.0  # tolerances
_CORRECTION = 0.25  # of the step's length
_ROUNDING = 1e-15  # of the readings, as is the next
_PATH_ERROR = 1e-8
_MOST_OF_GAP = 0.9
_NEAR_BOUND = 1e-3  # of the variable's size
_MOST_FAILURES = 8


class Descent(NamedTuple):
    point: Point
    reduced: Reduced
    distance: float  # from where the reduced problem has its optimum, in sds; 0 if within the tolerance

    @property
    def has_converged(self) -> bool:
        """On a kink no step gains what it promises. Within an sd of the promise, that is still an optimum."""
        return self.distance <= 1


def minimise(objective: Objective, start: Point, bounds: Box, tolerance: float, most_steps: int) -> Descent:
    """`tolerance` is in sds. Raises SolveError only if the start cannot be linearised."""
    here = _Subproblem(objective, bounds, *objective.linearised(start))
    region = Region(
        here.scaling, float(np.linalg.norm(here.scaling * here.sizes * (bounds.lower < bounds.upper)))
    )
    failures = 0
    for _ in range(most_steps):
        negligible = here.gain_of(tolerance)
        if here.movement <= negligible:
            return Descent(here.point, here.reduced, 0.0)
        region = region._replace(scaling=np.maximum(region.scaling, here.scaling))
        step = here.step(region)
        predicted = here.reduced.gain(step)
        if not predicted > negligible / 100:
            break
        try:
            trial = here.tried(step)
            if _share_gained(here, trial, predicted) < _GOOD and objective.has_cheap_slopes:
                trial = _corrected(here, trial, region, step)
            share = _share_gained(here, trial, predicted)
            if share > _ENOUGH:
                here = _Subproblem(objective, bounds, *objective.linearised(trial))
        except SolveError:
            share = -math.inf
            failures += 1
        # Rule: along the edge of where the plant can be integrated, steps are short and cost the most.
        if failures >= _MOST_FAILURES and objective.study.paths.can_cut:
            break
        if share <= _ENOUGH and here.distance() < _AS_GOOD * tolerance:  # The gain is lost in rounding.
            break
        region = _resized(region, step, share)
    return Descent(here.point, here.reduced, here.distance())


class _Subproblem:
    """The reduced problem at a point, with the limits of a step from there."""

    def __init__(self, objective: Objective, bounds: Box, point: Point, reduced: Reduced) -> None:
        self.objective = objective
        self.bounds = bounds
        self.point = point
        self.reduced = reduced
        self.sizes = objective.sizes(point, reduced)
        self._variance = objective.variance(point)
        # Rule: a direction that the data leave open is not followed.
        damping = np.hypot(
            objective.resolution * reduced.norms, math.sqrt(self._variance) / (WIDEST * self.sizes)
        )
        self._least_damping = np.where(damping > 0, damping, 1 / self.sizes)
        self.scaling = np.maximum(reduced.norms, self._least_damping)
        self._room = Box(bounds.lower - point.vector, bounds.upper - point.vector)

    @cached_property
    def _newton(self) -> Floats:
        return self.reduced.step(self._room, self._least_damping)

    @property
    def promise(self) -> float:
        return self.reduced.gain(self._newton)

    @property
    def movement(self) -> float:
        """The same, but far less along an open direction, where damped steps would creep on for ever."""
        return float(np.square(self.reduced.change(self._newton)).sum()) / 2

    def gain_of(self, sds: float) -> float:
        """Of a last step of that length, or else of rounding."""
        return (sds**2 * min(self._variance, 1.0) + (_ROUNDING * self.objective.readings_norm) ** 2) / 2

    def distance(self) -> float:
        noise = self._variance + (_PATH_ERROR * self.objective.readings_norm) ** 2
        return math.sqrt(2 * max(self.promise, 0.0) / noise)

    def step(self, region: Region) -> Floats:
        # Rule: a bound is approached before it is met. On one, a rate of 0 would hide the other parameters.
        is_far = np.abs(self._room) > _NEAR_BOUND * self.sizes
        box = Box(*np.where(is_far, _MOST_OF_GAP, 1.0) * self._room)
        if (
            region.length_of(self._newton) <= region.radius
            and (self._newton.clip(*box) == self._newton).all()
        ):
            return self._newton
        return self.reduced.step(box, self._least_damping, region)

    def tried(self, step: Floats, ceiling: float | None = None) -> Point:
        vector = np.clip(self.point.vector + step, *self.bounds)
        return self.objective.at(
            vector, self.point.path, self.point.objective if ceiling is None else ceiling
        )


def _corrected(here: _Subproblem, trial: Point, region: Region, step: Floats) -> Point:
    """Rule: a step along a curved valley climbs its side, so a short second one goes back to the floor."""
    objective = here.objective
    with suppress(SolveError):
        there = _Subproblem(objective, here.bounds, trial, objective.reduced(trial))
        correction = there.step(region._replace(radius=_CORRECTION * region.length_of(step)))
        if trial.objective - there.reduced.gain(correction) < min(here.point.objective, trial.objective):
            corrected = there.tried(correction, here.point.objective)
            return corrected if corrected.objective < trial.objective else trial
    return trial


def _share_gained(here: _Subproblem, trial: Point, predicted: float) -> float:
    return (here.point.objective - trial.objective) / predicted


def _resized(region: Region, step: Floats, share_gained: float) -> Region:
    length = region.length_of(step)
    if share_gained > _GOOD:
        return region._replace(radius=max(region.radius, 2 * length))
    if share_gained > _POOR:
        return region
    return region._replace(radius=length / (2 if share_gained > -1 else 4))
