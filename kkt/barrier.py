"""Bounds as a logarithmic barrier. Each has a slack s > 0 and a multiplier z > 0, and s z tends to mu.

The slack is carried beside its variable, since at an active bound it can be below that variable's rounding.
"""

import numpy as np

from kkt.kernels.arrays import Flags, Floats
from kkt.kernels.compiled import kernel
from kkt.problem import Layout

_RELAXATION = 1e-10  # of the scale, so that a variable that is fixed on its bound still has an interior
_TO_BOUNDARY = 0.995
_WEAKLY_ACTIVE = 3e-5  # of the scale: the final barrier's slack where the multiplier is about 0


@kernel
def move_inside(
    layout: Layout, bounded: Flags, scale: Floats, mu: float, margin: float, iterate: Floats
) -> None:
    """Put every variable `margin` times its scale inside its bounds, and give new bounds a multiplier.

    With free variables a slack is also widened to what its multiplier implies. The barrier would otherwise
    swamp their own curvature.
    """
    for k in range(len(iterate)):
        for b, i in enumerate(layout.bound_variables):
            if bounded[k] or layout.bound_always[b]:
                sign = layout.bound_signs[b]
                size = min(scale[i], layout.bound_ranges[b])
                least = margin * size
                if layout.interior > layout.free:
                    central = mu / (abs(iterate[k, layout.bound_duals + b]) + 1e-300)
                    least = max(least, min(central, _WEAKLY_ACTIVE * size))
                iterate[k, i] += sign * max(least - _slack(layout, b, iterate[k, i], scale[i]), 0.0)
        for b, i in enumerate(layout.bound_variables):
            if not (bounded[k] or layout.bound_always[b]):
                iterate[k, layout.bound_duals + b] = 0.0
                iterate[k, layout.slacks + b] = 1.0
                continue
            slack = max(_slack(layout, b, iterate[k, i], scale[i]), 1e-16 * scale[i])
            iterate[k, layout.slacks + b] = slack
            if iterate[k, layout.bound_duals + b] * slack < 0.01 * mu:
                iterate[k, layout.bound_duals + b] = mu / slack


@kernel
def _slack(layout: Layout, bound: int, value: float, scale: float) -> float:
    relaxation = 0.0 if layout.bound_always[bound] else _RELAXATION * scale  # these guard a domain
    return layout.bound_signs[bound] * value - layout.bound_limits[bound] + relaxation


@kernel
def add_barrier_hessian(layout: Layout, iterate: Floats, barrier_hessian: Floats, diagonal: Floats) -> None:
    """Add z / s to the Hessian's diagonal, and keep it for the steps that use this factor."""
    for k in range(len(iterate)):
        for b, i in enumerate(layout.bound_variables):
            barrier_hessian[k, b] = iterate[k, layout.bound_duals + b] / iterate[k, layout.slacks + b]
            diagonal[k, i] += barrier_hessian[k, b]


@kernel
def add_barrier(layout: Layout, bounded: Flags, mu: float, iterate: Floats, residuals: Floats) -> float:
    """Add the barrier's gradient to the residuals, and return its value."""
    value = 0.0
    for k in range(len(iterate)):
        for b, i in enumerate(layout.bound_variables):
            if bounded[k] or layout.bound_always[b]:
                slack = iterate[k, layout.slacks + b]
                residuals[k, i] -= layout.bound_signs[b] * mu / slack
                value -= mu * np.log(slack)
    return value


@kernel
def complete_step(
    layout: Layout, bounded: Flags, mu: float, barrier_hessian: Floats, iterate: Floats, step: Floats
) -> tuple[float, float, float]:
    """Add the steps of s and z. Return how far each may go, and the largest s z after the whole step."""
    primal = 1.0
    dual = 1.0
    complementarity = 0.0
    for k in range(len(iterate)):
        for b, i in enumerate(layout.bound_variables):
            s = iterate[k, layout.slacks + b]
            z = iterate[k, layout.bound_duals + b]
            holds = bounded[k] or layout.bound_always[b]
            ds = layout.bound_signs[b] * step[k, i] if holds else 0.0
            dz = mu / s - z - barrier_hessian[k, b] * ds if holds else 0.0
            step[k, layout.slacks + b] = ds
            step[k, layout.bound_duals + b] = dz
            reach = max(_TO_BOUNDARY, 1 - 1e3 * mu)
            if ds < 0:
                primal = min(primal, -reach * s / ds)
            if dz < 0:
                dual = min(dual, -reach * z / dz)
            complementarity = max(complementarity, (s + ds) * (z + dz))
    return primal, dual, complementarity


@kernel
def overstated_gain(layout: Layout, mu: float, iterate: Floats, step: Floats) -> float:
    """How much more the barrier's tangent falls than it does itself, where the step multiplies a slack.

    A slack can grow by a factor of 1e8 after a change of the active set. No share of such a step would give
    the descent that its slope promises.
    """
    total = 0.0
    for k in range(len(iterate)):
        for at in range(layout.slacks, layout.end):
            if step[k, at] > iterate[k, at]:
                growth = step[k, at] / iterate[k, at]
                total += mu * (growth - np.log1p(growth))
    return total


@kernel
def is_active(layout: Layout, row: Floats, bound: int, scale: Floats) -> bool:
    """Whether its multiplier outweighs its slack, in units of the variable's scale."""
    size = scale[layout.bound_variables[bound]]
    return row[layout.bound_duals + bound] * size**2 > row[layout.slacks + bound]


@kernel
def change_active_set(
    layout: Layout, bounded: Flags, scale: Floats, mu: float, iterate: Floats, trial: Floats
) -> None:
    """Mend a trial point after a whole step: hold each bound that it crossed, and free each that pulls."""
    for k in range(len(trial)):
        for b, i in enumerate(layout.bound_variables):
            if not (bounded[k] or layout.bound_always[b]):
                continue
            slack = trial[k, layout.slacks + b]
            multiplier = trial[k, layout.bound_duals + b]
            mended = slack  # Whatever the new slack s is, the multiplier becomes mu / s.
            if slack <= 0 and is_active(layout, iterate[k], b, scale):
                # It has held the variable back, so the step has found its multiplier.
                mended = mu / multiplier
            elif slack <= 0:
                # The overshoot is about one sd, and an active bound's multiplier about the inverse of that.
                # A far smaller one is no sd: another bound has held the variable back.
                # With free variables the objective is no likelihood, and the scale stands in for that sd.
                overshoot = scale[i] if layout.interior > layout.free else _WEAKLY_ACTIVE * scale[i] - slack
                mended = min(mu * overshoot, layout.bound_ranges[b] / 2)
            elif multiplier <= 0:
                # The variable wants to leave, by about 1 / |multiplier|. A small part of that frees it.
                room = 1e-4 * min(scale[i], layout.bound_ranges[b])
                mended = max(slack, min(1e-3 / (1e-300 - multiplier), room))
            if slack <= 0 or multiplier <= 0:
                trial[k, i] += layout.bound_signs[b] * (mended - slack)
                for opposite, variable in enumerate(layout.bound_variables):
                    if variable == i and opposite != b:
                        trial[k, layout.slacks + opposite] -= mended - slack
                trial[k, layout.slacks + b] = mended
                trial[k, layout.bound_duals + b] = mu / mended
