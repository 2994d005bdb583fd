"""The block in which two spans meet, with the Hessian J to its right and the covariance C to its left:

    | J   I |        whose inverse is     | M C     M  |     with M = inv(I + C J).
    | I  -C |                             |  M'   -J M |

It is regular for semidefinite J and C, and then has as many negative eigenvalues as J has rows.
"""

import numpy as np

from kkt.kernels.arrays import Floats
from kkt.kernels.compiled import kernel
from kkt.kernels.dense import (
    NO_VARIANCE,
    cholesky,
    copy_into,
    count_negative_eigenvalues,
    invert,
    invert_definite,
    is_zero,
    multiply,
)


@kernel
def invert_pivot(hessian: Floats, covariance: Floats, inverse: Floats, work: Floats, units: Floats) -> float:
    """Fill in M, and replace J by J M. `work` and `units` are room.

    Return how many negative eigenvalues there are beyond the usual, or NaN if the block is singular.
    """
    excess = 0.0
    if is_zero(hessian) or is_zero(covariance):  # as at an exact link
        inverse.fill(0.0)
        for i in range(len(inverse)):
            inverse[i, i] = 1.0
    elif not (
        _has_only_variances(covariance) and _invert_by_cholesky(hessian, covariance, inverse, work, units)
    ):
        excess = _invert_by_lu(hessian, covariance, inverse, work, units)
    total = 0.0
    for i in range(len(hessian)):
        for j in range(len(hessian)):
            total += hessian[i, j]
    return excess if np.isfinite(total) else np.nan


@kernel
def _invert_by_cholesky(
    hessian: Floats, covariance: Floats, inverse: Floats, work: Floats, units: Floats
) -> bool:
    """Independent disturbances, C = D D, need no products. With G = I + D J D,

        M = D inv(G) inv(D),        J M = inv(D) (I - inv(G)) inv(D).

    False, with J as it was, unless G is positive definite.
    """
    size = len(hessian)
    for i in range(size):
        units[i] = 1 / np.sqrt(covariance[i, i] + NO_VARIANCE)
    for i in range(size):
        for j in range(size):
            work[i, j] = hessian[i, j] / (units[i] * units[j])
        work[i, i] += 1.0
    if not invert_definite(work):
        return False
    for i in range(size):
        diagonal = (1 - work[i, i]) * units[i] ** 2
        if abs(hessian[i, i]) < units[i] ** 2:  # That difference would cancel.
            diagonal = 0.0
            for j in range(size):
                diagonal += hessian[i, j] * (work[i, j] * units[i] / units[j])
        sd = np.sqrt(covariance[i, i])
        for j in range(size):
            per_sd = work[i, j] * units[j]
            inverse[i, j] = sd * per_sd
            hessian[i, j] = -units[i] * per_sd
        inverse[i, i] = work[i, i]
        hessian[i, i] = diagonal
    return True


@kernel
def _invert_by_lu(hessian: Floats, covariance: Floats, inverse: Floats, work: Floats, units: Floats) -> float:
    size = len(hessian)
    # Invert the transpose, with columns in units of standard deviations so that the pivots are well chosen.
    multiply(1.0, hessian, covariance, 0.0, work)
    for i in range(size):
        work[i, i] += 1.0
        units[i] = 1 / np.sqrt(max(abs(covariance[i, i]), 1e-60))
    for i in range(size):
        for j in range(size):
            work[i, j] *= units[j]
    if not invert(work):
        return np.nan
    total = 0.0
    for i in range(size):
        for j in range(size):
            inverse[j, i] = work[i, j] * units[i]
            total += work[i, j]
    if not np.isfinite(total):
        return np.nan
    excess = _excess(hessian, covariance, inverse, work)
    multiply(1.0, hessian, inverse, 0.0, work)
    copy_into(work, hessian)
    return excess


@kernel
def _excess(hessian: Floats, covariance: Floats, inverse: Floats, work: Floats) -> float:
    """It is the number of negative eigenvalues of M C less that of C: nearly always, none of either."""
    multiply(1.0, inverse, covariance, 0.0, work)
    if _is_semidefinite(work):
        copy_into(covariance, work)
        if _is_semidefinite(work):
            return 0.0
    size = len(hessian)
    block = np.zeros((2 * size, 2 * size))
    for i in range(size):
        block[i, size + i] = block[size + i, i] = 1.0
        for j in range(size):
            block[i, j] = hessian[i, j]
            block[size + i, size + j] = -covariance[i, j]
    return count_negative_eigenvalues(block) - size


@kernel
def _has_only_variances(matrix: Floats) -> bool:
    """Whether a symmetric one is diagonal, with no negative entry."""
    entries = 0
    for i in range(len(matrix)):
        entries += matrix[i, i] < 0
        for j in range(i):
            entries += matrix[i, j] != 0
    return entries == 0


@kernel
def _is_semidefinite(matrix: Floats) -> bool:
    """It is overwritten."""
    for i in range(len(matrix)):
        matrix[i, i] = matrix[i, i] * (1 + 1e-10) + NO_VARIANCE
    return cholesky(matrix)
