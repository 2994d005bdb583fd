"""Whether the linear step can be trusted: evaluate the model along it, and compare."""

import numpy as np

from estimator.collocation.instant import Linearisation
from estimator.update.active_set import Correction
from kkt.kernels import Floats, Records, kernel

# The corrected point, and three points along the part of the step that came through the dynamics.
PROBES = 4
_CORRECTED, _NEAR, _MIDDLE, _FAR = range(PROBES)
_WORST_MISFIT = 1.0  # in standard deviations
# Newton's step squares an algebraic's error, so these shares of its value and of its move are still harmless.
_SHARE_OF_VALUE = 0.02
_SHARE_OF_MOVE = 0.2
_SHARE_OF_ROOM = 1e-6
_SHARE_OF_READING_MOVE = 0.01  # so little of a large correction is no reason to make the caller wait


@kernel
def place_probes(model: Linearisation, disturbance: Floats, correction: Correction, probes: Floats) -> None:
    nx = len(disturbance)
    step = probes[_FAR]
    for i in range(nx):
        disturbed = 0.0
        for j in range(nx):
            disturbed += disturbance[i, j] * correction.multipliers[j]
        step[i] = correction.values[i] - model.values[i] - disturbed
    for i in range(nx, len(step)):
        total = 0.0
        for j in range(nx):
            total += model.jacobian[np.uintp(i - nx), j] * step[j]
        step[i] = total
    for i in range(len(step)):
        probes[_CORRECTED, i] = correction.values[i]
        probes[_NEAR, i] = model.values[i]
        probes[_MIDDLE, i] = model.values[i] + step[i] / 2
        probes[_FAR, i] = model.values[i] + step[i]


@kernel
def refine_algebraics(model: Linearisation, outputs: Floats, values: Floats) -> Floats:
    """The corrected x, with z and y after one Newton step on the model's own equations there."""
    count, nz = model.newton_gain.shape
    nx = len(values) - count
    refined = values.copy()
    for i in range(count):
        step = 0.0
        for j in range(nz):
            step += model.newton_gain[i, j] * outputs[_CORRECTED, j]
        refined[nx + i] = step + (values[nx + i] if i < nz else outputs[_CORRECTED, i])
    return refined


@kernel
def keeps_bounds(refined: Floats, correction: Correction, lower: Floats, upper: Floats) -> bool:
    """The step keeps the linearised algebraics within their bounds, but the true ones may lie beyond."""
    for i in range(len(correction.multipliers), len(correction.sds)):
        margin = _SHARE_OF_ROOM * min(correction.sds[i], upper[i] - lower[i])
        if refined[i] < lower[i] - margin or refined[i] > upper[i] + margin:
            return False
    return True


@kernel
def is_nearly_linear(
    model: Linearisation,
    outputs: Floats,
    refined: Floats,
    correction: Correction,
    screened: Records,
    step_length: float,
) -> bool:
    """Compare the linear step's z and y with the refined ones, and see how far the rates bend along it."""
    values = correction.values
    sds = correction.sds
    y = len(sds)
    for i in range(len(correction.multipliers), len(values)):
        error = abs(refined[i] - values[i])
        move = abs(values[i] - model.values[i])
        if i < y:
            error /= sds[i] + _SHARE_OF_VALUE * abs(refined[i]) + _SHARE_OF_MOVE * move + 1e-300
        elif i - y < len(screened):  # An equality is in units of its slack already.
            error = (error - _SHARE_OF_READING_MOVE * move) * screened[i - y].precision
        if not error <= _WORST_MISFIT:
            return False
    for i in range(len(model.decay_rates)):
        at = len(model.jacobian) + i
        # A parabola leaves its tangent, over the whole step, by twice its second difference over the halves.
        bend = 2 * abs(outputs[_NEAR, at] - 2 * outputs[_MIDDLE, at] + outputs[_FAR, at])
        # That error in the rate acts for the whole interval, or until the state's own decay ends it.
        error = bend / (1 / step_length + model.decay_rates[i])
        if not error <= _WORST_MISFIT * (sds[i] + 1e-6 * abs(values[i])):
            return False
        if not np.isfinite(outputs[_CORRECTED, at] + sds[i]):
            return False
    return True
