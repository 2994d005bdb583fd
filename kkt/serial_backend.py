"""The back end that holds a whole chain in this process."""

import math

import numpy as np

from kkt.backend import Direction, Merit
from kkt.barrier import add_barrier, add_stiffness, complete_step, move_inside
from kkt.compiled import Floats, kernel
from kkt.evaluation.derivatives import Derivatives, Pattern
from kkt.linear.newton_system import NewtonSystem
from kkt.problem import Layout, Problem, SolveError, Stage

_TINY_STEP = 1e-5


class SerialBackend:
    """Implements `Backend`."""

    def __init__(self, stage: Stage) -> None:
        self._layout = stage.layout
        self._residuals: Floats
        self._trial_residuals: Floats
        self._derivatives = Derivatives(stage)
        self.system = NewtonSystem(stage, self._derivatives.pattern)
        self._allocate(1)

    def load(self, problem: Problem, start: Floats, scale: Floats, barrier: float, margin: float) -> None:
        if len(start) != len(self._step):
            self._allocate(len(start))
        self._problem, self._scale = problem, scale
        self.entry = 0, problem.entry_covariance  # the stage at which the factor starts, and how
        self.iterate, self._trial = start.copy(), np.empty_like(start)
        move_inside(self._layout, problem.bounded, scale, barrier, margin, self.iterate)

    def condense(self, exact: bool, regularisation: float, bounds: bool) -> None:
        layout, pattern, point = self._layout, self._derivatives.pattern, self.iterate
        if not exact:
            point = point.copy()
            point[:, layout.duals : layout.links] = 0.0
        self._derivatives.matrices(point, self._problem.data, self._values)
        if bounds:
            add_stiffness(layout, pattern.diagonal, point, self._stiffness, self._values)
        if regularisation:
            leading = slice(layout.interior)
            self._values[:, pattern.diagonal[leading]] += 0.5 * regularisation / self._scale[leading] ** 2
        self.system.condense(self._values, self._scale)

    def reduce(self) -> float:
        return self.system.reduce(self._problem.slack_variances, *self.entry)

    def evaluate(self, barrier: float) -> Merit:
        _weigh_equations(self._derivatives.pattern, self._values, self._scale, self._weights)
        merit = self._evaluate(self.iterate, barrier, self._residuals)
        if not math.isfinite(merit.objective + merit.violation):
            _, undefined = np.nonzero(
                ~np.isfinite(self._residuals[:, self._layout.duals : self._layout.links])
            )
            if undefined.size:
                raise SolveError("is not finite", int(undefined[0]))
            raise SolveError("the cost is not finite")
        return merit

    def direction(self, barrier: float, restoring: bool = False) -> Direction:
        layout, step = self._layout, self._step
        if restoring:
            self._residuals[:, : layout.duals] = 0.0
        self.system.solve(self._residuals, step)
        primal, dual, complementarity = complete_step(
            layout, self._problem.bounded, barrier, self._stiffness, self.iterate, step
        )
        slope, decrement, size = _measure_step(layout, self._scale, self.iterate, self._residuals, step)
        if size < _TINY_STEP:
            pattern = self._derivatives.pattern
            size = max(
                size,
                _backward_error(layout, pattern, self._values, self._scale, self.iterate, self._residuals),
            )
        return Direction(slope, decrement, size, complementarity, primal, dual)

    def move(self, primal_length: float, dual_length: float) -> None:
        layout = self._layout
        _move(layout.forces, layout.slacks, self.iterate, self._step, primal_length, dual_length, self._trial)

    def evaluate_trial(self, barrier: float) -> Merit:
        return self._evaluate(self._trial, barrier, self._trial_residuals)

    def accept(self) -> None:
        self.iterate, self._trial = self._trial, self.iterate
        self._residuals, self._trial_residuals = self._trial_residuals, self._residuals

    def keep(self) -> None:
        self._kept = self.iterate.copy()

    def recall(self) -> None:
        self.iterate = self._kept.copy()

    def _evaluate(self, point: Floats, barrier: float, residuals: Floats) -> Merit:
        layout, problem = self._layout, self._problem
        self._derivatives.residuals(point, problem.data, residuals)
        cost, violation = _add_links(layout, problem, self._scale, self._weights, point, residuals)
        return Merit(cost + add_barrier(layout, problem.bounded, barrier, point, residuals), violation)

    def _allocate(self, stages: int) -> None:
        layout = self._layout
        self._step = np.empty((stages, layout.end))
        self._residuals, self._trial_residuals = np.empty((2, stages, layout.end + 1))
        self._values = np.empty((stages, self._derivatives.nonzeros))
        self._weights = np.empty((stages, layout.links - layout.duals))
        self._stiffness = np.empty((stages, layout.end - layout.slacks))


@kernel
def _weigh_equations(pattern: Pattern, values: Floats, scale: Floats, weights: Floats) -> None:
    """Scale each equation by its largest term."""
    for k in range(len(values)):
        for i in range(weights.shape[1]):
            weights[k, i] = 1e-300
        for at, i in enumerate(pattern.equations):
            weights[k, i] = max(weights[k, i], abs(values[k, at]) * scale[pattern.variables[at]])
        for i in range(weights.shape[1]):
            weights[k, i] = 1 / weights[k, i]


@kernel
def _add_links(
    layout: Layout, problem: Problem, scale: Floats, weights: Floats, point: Floats, residuals: Floats
) -> tuple[float, float]:
    """Add the links' part of the residuals. Return the whole chain's cost and violation."""
    cost = violation = 0.0
    for k in range(len(point)):
        for i in range(layout.free):
            multiplier = point[k, layout.links + i]
            if k == 0:
                source, slack = problem.entry_mean[i], 0.0
                for j in range(layout.free):
                    slack += problem.entry_covariance[i, j] * point[0, layout.links + j]
            else:
                source, slack = point[k - 1, layout.exit[i]], problem.slack_variances[k - 1, i] * multiplier
                residuals[k - 1, layout.exit[i]] -= multiplier
            residuals[k, i] += multiplier
            residuals[k, layout.links + i] = point[k, i] - source - slack
            cost += 0.5 * multiplier * slack
            violation += abs(residuals[k, layout.links + i]) / scale[i]
        cost += residuals[k, layout.end]
        for i in range(weights.shape[1]):
            violation += abs(residuals[k, layout.duals + i]) * weights[k, i]
    return cost, violation


@kernel
def _measure_step(
    layout: Layout, scale: Floats, iterate: Floats, residuals: Floats, step: Floats
) -> tuple[float, float, float]:
    slope = decrement = size = 0.0
    for k in range(len(step)):
        for i in range(layout.duals):
            slope += residuals[k, i] * step[k, i]
            size = max(size, abs(step[k, i]) / max(scale[i], abs(iterate[k, i])))
        for i in range(layout.duals, layout.forces):
            slope += residuals[k, i] * iterate[k, i]
        for i in range(layout.forces):
            decrement += abs(residuals[k, i] * step[k, i])
    return slope, decrement, size


@kernel
def _backward_error(
    layout: Layout, pattern: Pattern, values: Floats, scale: Floats, iterate: Floats, residuals: Floats
) -> float:
    """The largest residual over its equation's terms: where a slope is unbounded, a tiny step
    proves nothing.
    """
    error, terms = 0.0, np.empty(layout.links - layout.duals)
    for k in range(len(values)):
        for i in range(len(terms)):
            terms[i] = 1e-300
        for at, j in enumerate(pattern.variables):
            terms[pattern.equations[at]] += abs(values[k, at]) * (abs(iterate[k, j]) + 1e-6 * scale[j])
        for i in range(len(terms)):
            error = max(error, abs(residuals[k, layout.duals + i]) / terms[i])
    return error


@kernel
def _move(
    forces: int, slacks: int, iterate: Floats, step: Floats, primal: float, dual: float, trial: Floats
) -> None:
    for k in range(len(step)):
        for i in range(step.shape[1]):
            trial[k, i] = iterate[k, i] + (dual if forces <= i < slacks else primal) * step[k, i]
