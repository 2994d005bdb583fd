"""Kernels that measure an iterate or a step, and move along one."""

import math
from typing import NamedTuple

import numpy as np

from kkt.barrier import add_barrier, complete_step, overstated_gain
from kkt.derivatives import Pattern
from kkt.kernels.arrays import Flags, Floats
from kkt.kernels.compiled import kernel
from kkt.links import is_restarted, link_disturbance
from kkt.problem import Layout, Problem

_TINY_STEP = 1e-5


class Merit(NamedTuple):
    objective: float  # with the barrier
    violation: float  # the scaled 1-norm of the equations and links


class Direction(NamedTuple):
    slope: float  # of the objective along the step
    decrement: float  # sum |residual * step|: for a likelihood, the step's square in standard deviations
    largest_move: float  # of a variable, over its scale
    backward_error: float  # of the equations; only measured for a tiny step
    complementarity: float
    primal_limit: float  # the longest step that keeps the slacks positive, at most 1
    dual_limit: float
    overtime: float  # seconds past the solve's deadline, on which all ranks agree


@kernel
def is_unblocked(step: Direction) -> bool:
    """Whether the whole step keeps every slack and every bound's multiplier positive."""
    return step.primal_limit == 1 and step.dual_limit == 1


@kernel
def size_of(step: Direction) -> float:
    move = step.largest_move
    return max(move, step.backward_error) if move < _TINY_STEP else move


@kernel
def first_undefined(table: Floats, first: int, stop: int) -> int:
    """Among these columns, counted from the first, that of the first entry that is not finite; or -1."""
    for k in range(len(table)):
        for i in range(first, stop):
            if not math.isfinite(table[k, i]):
                return i - first
    return -1


@kernel
def measure_point(
    layout: Layout,
    problem: Problem,
    scale: Floats,
    weights: Floats,
    barrier: float,
    point: Floats,
    residuals: Floats,
) -> Merit:
    """Add the links and the barrier to the stages' residuals."""
    cost, violation = _add_links(layout, problem, scale, weights, point, residuals)
    return Merit(cost + add_barrier(layout, problem.bounded, barrier, point, residuals), violation)


@kernel
def measure_direction(
    layout: Layout,
    pattern: Pattern,
    bounded: Flags,
    scale: Floats,
    barrier_hessian: Floats,
    values: Floats,
    barrier: float,
    iterate: Floats,
    residuals: Floats,
    step: Floats,
    overtime: float,
) -> Direction:
    """Complete the step for the bounds, and measure it."""
    primal, dual, complementarity = complete_step(layout, bounded, barrier, barrier_hessian, iterate, step)
    slope, decrement, size = _measure_step(layout, scale, iterate, residuals, step)
    slope += overstated_gain(layout, barrier, iterate, step)
    error = _backward_error(layout, pattern, values, scale, iterate, residuals) if size < _TINY_STEP else 0.0
    return Direction(slope, decrement, size, error, complementarity, primal, dual, overtime)


@kernel
def weigh_equations(pattern: Pattern, values: Floats, scale: Floats, weights: Floats) -> None:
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
    disturbance = np.empty(layout.free)
    for k in range(len(point)):
        link_disturbance(problem, k - 1, point[k, layout.link_duals :], disturbance)
        for i in range(layout.free):
            multiplier = point[k, layout.link_duals + i]
            if k == 0:
                source = problem.entry_mean[i]
            elif is_restarted(problem, k - 1, i):
                source = problem.link_restarts[k - 1, i]
            else:
                source = point[k - 1, layout.exit[i]]
                residuals[k - 1, layout.exit[i]] -= multiplier
            residuals[k, i] += multiplier
            residuals[k, layout.link_duals + i] = point[k, i] - source - disturbance[i]
            cost += 0.5 * multiplier * disturbance[i]
            violation += abs(residuals[k, layout.link_duals + i]) / scale[i]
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
        for i in range(layout.duals, layout.bound_duals):
            slope += residuals[k, i] * iterate[k, i]
        for i in range(layout.bound_duals):
            decrement += abs(residuals[k, i] * step[k, i])
    return slope, decrement, size


@kernel
def _backward_error(
    layout: Layout, pattern: Pattern, values: Floats, scale: Floats, iterate: Floats, residuals: Floats
) -> float:
    """The largest residual over its equation's terms. Beside a steep slope, a tiny step proves nothing."""
    error = 0.0
    terms = np.empty(layout.link_duals - layout.duals)
    for k in range(len(values)):
        for i in range(len(terms)):
            terms[i] = 1e-300
        for at, j in enumerate(pattern.variables):
            terms[pattern.equations[at]] += abs(values[k, at]) * (abs(iterate[k, j]) + 1e-6 * scale[j])
        for i in range(len(terms)):
            error = max(error, abs(residuals[k, layout.duals + i]) / terms[i])
    return error


@kernel
def move(layout: Layout, iterate: Floats, step: Floats, primal: float, dual: float, trial: Floats) -> None:
    for k in range(len(step)):
        for i in range(step.shape[1]):
            length = dual if layout.bound_duals <= i < layout.slacks else primal
            trial[k, i] = iterate[k, i] + length * step[k, i]
