"""Whether the linear step can be trusted: evaluate the model along it, and compare."""

import numpy as np

from kkt.compiled import Floats, kernel

PROBES = 4
_WORST_MISFIT = 1.0  # in standard deviations


@kernel
def place_probes(
    prior: Floats, slopes: Floats, values: Floats, force: Floats, noise: Floats, probes: Floats
) -> None:
    """The new point, and three points along the part of the step that came through the dynamics."""
    nx, carried = len(force), probes[3]
    for i in range(nx):
        carried[i] = values[i] - prior[i] - noise[i] * force[i]
    for i in range(nx, len(carried)):
        total = 0.0
        for j in range(nx):
            total += slopes[np.uintp(i - nx), j] * carried[j]
        carried[i] = total
    for i in range(len(carried)):
        probes[0, i], probes[1, i], probes[2, i] = values[i], prior[i], prior[i] + carried[i] / 2
        carried[i] += prior[i]


@kernel
def is_nearly_linear(
    prior: Floats,
    remedies: Floats,
    stiffness: Floats,
    outputs: Floats,
    values: Floats,
    sds: Floats,
    screening: Floats,
    step_length: float,
) -> bool:
    """Judge the model's outputs at the probes, and improve the algebraics in `values` by a Newton step."""
    count, nz = remedies.shape
    nx = len(values) - count
    worst = total = 0.0
    for i in range(count):
        linear = values[nx + i]
        value = linear if i < nz else outputs[0, i]
        for j in range(nz):
            value += remedies[i, j] * outputs[0, j]
        error, move = abs(value - linear), abs(linear - prior[nx + i])
        if i < nz:  # Newton's step removes this error, unless it is large
            error /= sds[nx + i] + 0.02 * abs(value) + 0.2 * move + 1e-12
            values[nx + i] = value if np.isfinite(value) else linear
        else:  # a small share of a large correction is no reason to make the caller wait
            error = (error - 0.01 * move) * screening[1, i - nz]
        worst, total = max(worst, error), total + value
    for i in range(len(stiffness)):
        at = count + i
        error = (
            2 * abs(outputs[1, at] - 2 * outputs[2, at] + outputs[3, at]) / (1 / step_length + stiffness[i])
        )
        worst = max(worst, error / (sds[i] + 1e-6 * abs(values[i]) + 1e-12))
        total += outputs[0, at] + error + sds[i]
    return bool(worst <= _WORST_MISFIT and np.isfinite(total))
