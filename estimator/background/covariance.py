"""Covariances along a solved window: the Gauss-Newton reduced Hessian, marginalised stage by stage.

Readings count with their final robust weights. Bounds do not count, so a state that rests on one keeps its
variance. Every covariance is formed as R'R, so none can lose definiteness.
"""

from typing import NamedTuple

import numpy as np

from estimator.losses import REJECTED_WEIGHT, loss
from estimator.modelling.transcription import Columns
from kkt import Problem
from kkt.compiled import Floats, kernel
from kkt.linear.dense import (
    cholesky,
    copy_into,
    divide_by_lower,
    multiply,
    multiply_by_transpose,
    transpose_multiply,
)

_NO_VARIANCE = 1e-200  # keeps a known state's factor regular


class Spread(NamedTuple):
    priors: Floats  # of each sample's state, before its readings
    variances: Floats  # of each sample's states, after its readings
    weights: Floats  # [sample, sensor]
    samples_since_use: int  # how many of the newest samples have no reading that counts
    newest_root: Floats  # R of the newest sample's state, after its readings
    last_root: Floats  # R at the start of the last stage
    predicted: Floats  # of the state at the end of the last stage


@kernel
def marginalise(
    columns: Columns,
    problem: Problem,
    iterate: Floats,
    sensitivities: Floats,
    samples: int,
    skip: tuple[int, int],
    anchor: Floats,
) -> Spread:
    """Stages from `skip[0]` up to `skip[1]` give only their weights, and `anchor` is the covariance after
    them.
    """
    nx, ny = columns.z, columns.precisions - columns.readings
    priors, weights = np.empty((samples, nx, nx)), np.zeros((samples, ny))
    variances = np.zeros((samples, nx))
    covariance, carried = problem.entry_covariance.copy(), np.empty((nx, nx))
    root = newest_root = carried
    sample, last_used, precisions = 0, -(2**40), np.empty(ny)
    for k in range(len(iterate)):
        data = problem.data[k]
        for j in range(ny):
            precisions[j] = data[columns.precisions + j]
            if precisions[j]:
                residual = (data[columns.readings + j] - iterate[k, columns.y + j]) * precisions[j]
                at = columns.shapes + j
                weights[sample, j] = loss(residual, data[at], data[at + ny], data[at + 2 * ny])[1]
                precisions[j] *= np.sqrt(weights[sample, j])
                last_used = sample if weights[sample, j] > REJECTED_WEIGHT else last_used
        if skip[0] <= k < skip[1]:
            sample += problem.bounded[k]
            if k + 1 == skip[1]:
                copy_into(anchor, covariance)
            continue
        root = posterior_root(covariance, sensitivities[k, nx : nx + ny], precisions)
        if problem.bounded[k]:
            for i in range(nx):
                for j in range(nx):
                    priors[sample, i, j] = covariance[i, j]
                    variances[sample, j] += root[i, j] ** 2
            sample, newest_root = sample + 1, root
        multiply_by_transpose(1.0, root, sensitivities[k, :nx], 0.0, carried)
        transpose_multiply(1.0, carried, carried, 0.0, covariance)
        for i in range(nx):
            covariance[i, i] += problem.slack_variances[k, i]
    return Spread(priors, variances, weights, samples - 1 - last_used, newest_root, root, covariance)


@kernel
def posterior_root(prior: Floats, slopes: Floats, precisions: Floats) -> Floats:
    """R with R'R = inv(inv(P) + H'H), where H = diag(precisions) slopes, for a prior P that may be singular.

    With P = L L', it is inv(chol(I + L'H'H L)) L': nothing is subtracted, so a wide prior loses no digits.
    """
    lower = lower_root(prior)
    seen = np.empty(slopes.shape)
    multiply(1.0, slopes, lower, 0.0, seen)
    for j in range(len(seen)):
        for i in range(len(prior)):
            seen[j, i] *= precisions[j]
    information, root = np.empty_like(prior), np.empty_like(prior)
    transpose_multiply(1.0, seen, seen, 0.0, information)
    for i in range(len(prior)):
        information[i, i] += 1.0
        for j in range(len(prior)):
            root[i, j] = lower[j, i]
    divide_by_lower(lower_root(information), root)
    return root


@kernel
def lower_root(matrix: Floats) -> Floats:
    """Cholesky's factor, with the diagonal raised just enough to cover singularity and rounding."""
    lower, lift = np.zeros_like(matrix), 1e-15
    while True:
        for i in range(len(matrix)):
            for j in range(i):
                lower[i, j] = matrix[i, j]
            lower[i, i] = abs(matrix[i, i]) * (1 + lift) + _NO_VARIANCE
        if cholesky(lower) or lift > 1e3:
            return lower
        lift *= 100


@kernel
def standard_deviations(root: Floats, slopes: Floats) -> Floats:
    """Of the state, and then of each row of `slopes` times the state."""
    nx = len(root)
    sds, mapped = np.zeros(nx + len(slopes)), np.empty((nx, len(slopes)))
    multiply_by_transpose(1.0, root, slopes, 0.0, mapped)
    for k in range(nx):
        for i in range(nx):
            sds[i] += root[k, i] ** 2
        for i in range(len(slopes)):
            sds[nx + i] += mapped[k, i] ** 2
    for i in range(len(sds)):
        sds[i] = 0.0 if sds[i] < 1e40 * _NO_VARIANCE else np.sqrt(sds[i])
    return sds
