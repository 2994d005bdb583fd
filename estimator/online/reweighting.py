"""The small dense problem of the on-line step: robust weights for a few correlated innovations."""

import numpy as np

from estimator.losses import loss
from kkt.compiled import Floats, kernel
from kkt.linear.dense import cholesky

_MOST_ITERATIONS = 50
_TOLERANCE = 1e-7


@kernel
def settle_forces(innovations: Floats, spread: Floats, shapes: Floats, weights: Floats) -> Floats:
    """Minimise  f'Gf / 2 + sum loss(innovations - G f)  over the forces f, and fill in the final weights.

    All is in units of the sensors' sds, and G, `spread`, is the covariance of the predictions. Forces are NaN
    if G is not positive enough.
    """
    count = len(innovations)
    curvatures, targets, fit = np.empty(count), np.empty(count), np.empty(count)
    # Judged by the sensor's sd alone, a sound reading of an uncertain state would pass for a gross error.
    for j in range(count):
        surprise = innovations[j] / np.sqrt(1 + max(spread[j, j], 0.0))
        curvatures[j] = loss(surprise, shapes[0, j], shapes[1, j], shapes[2, j])[1]
        targets[j] = curvatures[j] * innovations[j]
    forces = _solve(spread, curvatures, targets)
    cost = _cost(innovations, spread, shapes, forces, fit)
    for _ in range(_MOST_ITERATIONS):
        settled = True
        for j in range(count):
            residual = innovations[j] - fit[j]
            _, weights[j], curvatures[j] = loss(residual, shapes[0, j], shapes[1, j], shapes[2, j])
            targets[j] = weights[j] * residual + curvatures[j] * fit[j]
            settled &= abs(weights[j] * residual - forces[j]) <= _TOLERANCE * (1 + abs(forces[j]))
        if settled:
            break
        trial = _solve(spread, curvatures, targets)  # Newton's step is fast,
        trial_cost = _cost(innovations, spread, shapes, trial, fit)
        if not trial_cost < cost:
            for j in range(count):
                targets[j] = weights[j] * innovations[j]
            trial = _solve(spread, weights, targets)  # and plain reweighting never raises the cost.
            trial_cost = _cost(innovations, spread, shapes, trial, fit)
        if not trial_cost < cost:
            break
        forces, cost = trial, trial_cost
    return forces


@kernel
def _cost(innovations: Floats, spread: Floats, shapes: Floats, forces: Floats, fit: Floats) -> float:
    cost = 0.0
    for j in range(len(forces)):
        total = 0.0
        for i in range(len(forces)):
            total += spread[j, i] * forces[i]
        fit[j] = total
        cost += (
            0.5 * forces[j] * total
            + loss(innovations[j] - total, shapes[0, j], shapes[1, j], shapes[2, j])[0]
        )
    return cost


@kernel
def _solve(spread: Floats, curvatures: Floats, targets: Floats) -> Floats:
    """Solve (I + diag(curvatures) G) f = targets. Only the rows with curvature need factoring."""
    forces, stiff, count = np.zeros(len(targets)), np.empty(len(targets), np.uintp), 0
    for j in range(len(targets)):
        if curvatures[j] > 0:
            stiff[count], count = j, count + 1
        else:
            forces[j] = targets[j]
    roots, side, lower = np.empty(count), np.empty(count), np.empty((count, count))
    for i in range(count):
        roots[i], pushed = np.sqrt(curvatures[stiff[i]]), 0.0
        for j in range(len(targets)):
            pushed += spread[stiff[i], j] * forces[j]
        side[i] = targets[stiff[i]] / roots[i] - roots[i] * pushed
        for j in range(i + 1):
            lower[i, j] = roots[i] * spread[stiff[i], stiff[j]] * roots[j]
        lower[i, i] += 1.0
    if not cholesky(lower):
        return np.full(len(targets), np.nan)
    for i in range(count):
        known = 0.0
        for j in range(i):
            known += lower[i, j] * side[j]
        side[i] = (side[i] - known) / lower[i, i]
    for i in range(count - 1, -1, -1):
        side[i] = value = side[i] / lower[i, i]
        for j in range(i):
            side[j] -= lower[i, j] * value
        forces[stiff[i]] = roots[i] * value
    return forces
