"""The small dense problem of the on-line step: robust weights for correlated innovations e.

Least squares would answer with the forces N e. A reading that counts less has the effect of a reading moved
by some shift s, so the robust answer is least squares for e - s. Only the shifted readings need factoring.
"""

import numpy as np

from estimator.losses import loss
from estimator.online.gains import Spreads
from kkt.compiled import Flags, Floats, Indices, kernel
from kkt.linear.dense import cholesky, divide_by_lower

_MOST_ITERATIONS = 100
_TOLERANCE = 1e-7
_IN_FULL = 1 - 1e-12


@kernel
def settle(
    inverse: Floats, innovations: Floats, surprises: Floats, used: Flags, shapes: Floats, weights: Floats
) -> tuple[Floats, Floats]:
    """Minimise the prediction's cost plus the losses. Fill in the weights; return e - s and the forces."""
    count = len(innovations)
    work = np.zeros((7, count))
    plain, curvatures, offsets, shifts, forces = work[0], work[1], work[2], work[3], work[4]
    for j in range(count):
        total = 0.0
        for i in range(count):
            total += inverse[j, i] * innovations[i]
        plain[j] = total
        # Judged by the sensor's sd alone, a sound reading of an uncertain state would pass for a gross error.
        curvatures[j] = loss(surprises[j], shapes[0, j], shapes[1, j], shapes[2, j])[1] if used[j] else 0.0

    best, newton = np.inf, False
    for _ in range(_MOST_ITERATIONS):
        _shift(inverse, plain, curvatures, offsets, work[5], work[6])
        cost = 0.0
        for j in range(count):
            residual, force = work[5, j] + work[6, j], work[6, j]
            if used[j]:
                cost += (
                    0.5 * force * (innovations[j] - residual)
                    + loss(residual, shapes[0, j], shapes[1, j], shapes[2, j])[0]
                )
        if newton and not cost <= best + 1e-9 * (1 + abs(best)):
            for j in range(count):  # Newton's step is fast, but only plain reweighting never raises the cost.
                curvatures[j], offsets[j] = weights[j], 0.0
            newton = False
            continue
        best, newton, settled = cost, True, True
        for j in range(count):
            shifts[j], forces[j] = work[5, j], work[6, j]
            if used[j]:
                residual = shifts[j] + forces[j]
                _, weights[j], curvatures[j] = loss(residual, shapes[0, j], shapes[1, j], shapes[2, j])
                offsets[j] = (weights[j] - curvatures[j]) * residual
                settled &= not abs(weights[j] * residual - forces[j]) > _TOLERANCE * (1 + abs(forces[j]))
        if settled:
            break
    for j in range(count):
        shifts[j] = innovations[j] - shifts[j]
    return shifts, forces


@kernel
def _shift(
    inverse: Floats, plain: Floats, curvatures: Floats, offsets: Floats, shifts: Floats, forces: Floats
) -> None:
    """Find the shifts at which each force is its offset plus its curvature times its residual."""
    for j in range(len(plain)):
        shifts[j], forces[j] = 0.0, plain[j]
    rows, lower = _factor_lessened(inverse, curvatures)
    side = np.empty(len(rows))
    for i, j in enumerate(rows):
        known = 0.0
        for k in range(i):
            known += lower[i, k] * side[k]
        side[i] = (plain[j] - offsets[j] / (1 - curvatures[j]) - known) / lower[i, i]
    for i in range(len(rows) - 1, -1, -1):
        shifts[rows[i]] = shift = side[i] / lower[i, i]
        for k in range(i):
            side[k] -= lower[i, k] * shift
        for k in range(len(plain)):
            forces[k] -= inverse[rows[i], k] * shift
    for j in rows:
        if curvatures[j] == 0:
            forces[j] = offsets[j]


@kernel
def widen(spreads: Spreads, weights: Floats, sds: Floats) -> None:
    """Fill in the sds of x and z, adding back what the readings that count less do not tell."""
    rows, lower = _factor_lessened(spreads.inverse, weights)
    lost = np.empty((len(rows), len(sds)))
    for r, j in enumerate(rows):
        for i in range(len(sds)):
            lost[r, i] = spreads.gain[j, i]
    divide_by_lower(lower, lost)
    for i in range(len(sds)):
        sds[i] = spreads.variances[i]
    for r in range(len(rows)):
        for i in range(len(sds)):
            sds[i] += lost[r, i] ** 2
    for i in range(len(sds)):
        sds[i] = np.sqrt(sds[i]) if sds[i] > 1e-160 else 0.0


@kernel
def _factor_lessened(inverse: Floats, shares: Floats) -> tuple[Indices, Floats]:
    """The rows whose share is under one, and Cholesky's factor of N + diag(share / (1 - share)) on them."""
    rows, count = np.empty(len(shares), np.uintp), 0
    for j in range(len(shares)):
        if shares[j] < _IN_FULL:
            rows[count], count = j, count + 1
    lower = np.empty((count, count))
    for i in range(count):
        for k in range(i + 1):
            lower[i, k] = inverse[rows[i], rows[k]]
        lower[i, i] += shares[rows[i]] / (1 - shares[rows[i]])
    if not cholesky(lower):
        lower.fill(np.nan)
    return rows[:count], lower
