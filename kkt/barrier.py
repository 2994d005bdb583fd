"""Bounds as a logarithmic barrier. Each has a slack s > 0 and a multiplier z > 0, and s z tends to mu.

The slack is carried beside its variable, since at an active bound it can be below that variable's rounding.
"""

import numpy as np

from kkt.compiled import Flags, Floats, kernel
from kkt.evaluation.derivatives import Structure
from kkt.problem import Layout

_RELAXATION = 1e-10  # of the scale, so that a variable that is fixed on its bound still has an interior
_TO_BOUNDARY = 0.995


@kernel
def move_inside(
    structure: Structure, bounded: Flags, scale: Floats, mu: float, margin: float, iterate: Floats
) -> None:
    """Put every variable `margin` times its scale inside its bounds, and give new bounds a multiplier."""
    layout = structure.contents[0]
    for k in range(len(iterate)):
        for b, i in enumerate(layout.bound_variables):
            if bounded[k] or layout.bound_always[b]:
                sign, least = layout.bound_signs[b], margin * min(scale[i], layout.bound_ranges[b])
                iterate[k, i] += sign * max(least - _slack(layout, b, iterate[k, i], scale[i]), 0.0)
        for b, i in enumerate(layout.bound_variables):
            if not (bounded[k] or layout.bound_always[b]):
                iterate[k, layout.forces + b], iterate[k, layout.slacks + b] = 0.0, 1.0
                continue
            slack = max(_slack(layout, b, iterate[k, i], scale[i]), 1e-16 * scale[i])
            iterate[k, layout.slacks + b] = slack
            if iterate[k, layout.forces + b] * slack < 0.01 * mu:
                iterate[k, layout.forces + b] = mu / slack


@kernel
def _slack(layout: Layout, bound: int, value: float, scale: float) -> float:
    relaxation = 0.0 if layout.bound_always[bound] else _RELAXATION * scale  # these guard a domain
    return layout.bound_signs[bound] * value - layout.bound_limits[bound] + relaxation


@kernel
def add_stiffness(structure: Structure, iterate: Floats, stiffness: Floats, values: Floats) -> None:
    """Add z / s to the Hessian, and keep it for the steps that use this factor."""
    layout, pattern = structure.contents
    for k in range(len(iterate)):
        for b, i in enumerate(layout.bound_variables):
            stiffness[k, b] = iterate[k, layout.forces + b] / iterate[k, layout.slacks + b]
            values[k, pattern.diagonal[i]] += 0.5 * stiffness[k, b]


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
    layout: Layout, bounded: Flags, mu: float, stiffness: Floats, iterate: Floats, step: Floats
) -> tuple[float, float, float]:
    """Add the steps of s and z. Return how far each may go, and the largest s z after the whole step."""
    primal, dual, complementarity = 1.0, 1.0, 0.0
    for k in range(len(iterate)):
        for b, i in enumerate(layout.bound_variables):
            s, z = iterate[k, layout.slacks + b], iterate[k, layout.forces + b]
            holds = bounded[k] or layout.bound_always[b]
            ds = layout.bound_signs[b] * step[k, i] if holds else 0.0
            dz = mu / s - z - stiffness[k, b] * ds if holds else 0.0
            step[k, layout.slacks + b], step[k, layout.forces + b] = ds, dz
            reach = max(_TO_BOUNDARY, 1 - 1e3 * mu)
            if ds < 0:
                primal = min(primal, -reach * s / ds)
            if dz < 0:
                dual = min(dual, -reach * z / dz)
            complementarity = max(complementarity, (s + ds) * (z + dz))
    return primal, dual, complementarity


@kernel
def leap(structure: Structure, bounded: Flags, scale: Floats, mu: float, trial: Floats) -> None:
    """Mend a trial point that took a whole step: pin each bound that it crossed, and free each that pulls."""
    layout = structure.contents[0]
    for k in range(len(trial)):
        for b, i in enumerate(layout.bound_variables):
            if not (bounded[k] or layout.bound_always[b]):
                continue
            slack, force = trial[k, layout.slacks + b], trial[k, layout.forces + b]
            mended = slack
            if slack <= 0:  # The overshoot is about one sd, so its inverse is about the force.
                mended = mu * (1e-12 * scale[i] - slack)
            elif force <= 0:
                mended = max(
                    slack, min(1e-3 / (1e-300 - force), 1e-4 * min(scale[i], layout.bound_ranges[b]))
                )
            if slack <= 0 or force <= 0:
                trial[k, i] += layout.bound_signs[b] * (mended - slack)
                trial[k, layout.slacks + b], trial[k, layout.forces + b] = mended, mu / mended
