"""Kalman's two steps on a root R of the covariance R'R, which may be singular.

Each has a fast form, which takes Cholesky's factor of a product and so squares the condition. For a prior
that is far wider than the sensors' noise each also has a careful form, by rotations, which loses nothing.
"""

import math
from typing import NamedTuple

import numpy as np

from kkt.kernels import (
    Floats,
    Matrix,
    Vector,
    copy_into,
    divide_by_lower,
    entry,
    kernel,
    lower_root,
    multiply_by_transpose,
    transpose_multiply,
)

WIDE = 1e4  # a predicted reading's sd over its sensor's, beyond which the fast forms lose too many digits
_CANCELLED = 1e-13  # of its terms: what is left of a sum that should be zero
_NO_VARIANCE = 1e-160  # what `lower_root` leaves of a known variable's is less than this


class Gaussian(NamedTuple):
    mean: Vector
    root: Matrix

    @property
    def covariance(self) -> Floats:
        return self.root.T.dot(self.root)

    @property
    def sds(self) -> Floats:
        return np.sqrt(np.square(self.root).sum(axis=0))

    def restarted(self, values: Floats, sds: Floats) -> "Gaussian":
        """Each variable that is given a value starts afresh there. The others have NaN."""
        is_kept = np.isnan(values)
        if is_kept.all():
            return self
        root = predicted_root(self.root * is_kept, np.diag(np.nan_to_num(sds) ** 2), True)
        return Gaussian(np.where(is_kept, self.mean, values), root)


@entry
def images(root: Matrix, jacobian: Matrix, carefully: bool) -> Floats:
    """R J', a root of the covariance of J x."""
    result = np.empty((len(root), len(jacobian)))
    if not carefully:
        multiply_by_transpose(1.0, root, jacobian, 0.0, result)
        return result
    for k in range(len(root)):
        for j in range(len(jacobian)):
            total = terms = 0.0
            for i in range(root.shape[1]):
                total += root[k, i] * jacobian[j, i]
                terms += abs(root[k, i] * jacobian[j, i])
            result[k, j] = total if abs(total) > _CANCELLED * terms else 0.0
    return result


@entry
def posterior_root(prior: Matrix, seen: Matrix, precisions: Vector, carefully: bool) -> Floats:
    """After readings whose `images` are `seen`. With B those over their sds, inv(chol(I + B B')) R."""
    nx, ny = seen.shape
    if carefully:
        return _posterior_by_rotations(prior, seen, precisions)
    weighted = np.empty((nx, ny))
    for k in range(nx):
        for j in range(ny):
            weighted[k, j] = seen[k, j] * precisions[j]
    information = np.empty((nx, nx))
    multiply_by_transpose(1.0, weighted, weighted, 0.0, information)
    for i in range(nx):
        information[i, i] += 1.0
    root = prior.copy()
    divide_by_lower(lower_root(information), root)
    return root


@entry
def conditioned(prior: Gaussian, jacobian: Matrix, innovations: Vector, precisions: Vector) -> Gaussian:
    """Kalman's update, in the careful form."""
    root = posterior_root(prior.root, images(prior.root, jacobian, True), precisions, True)
    seen = images(root, jacobian, True)
    mean = prior.mean.copy()
    for k in range(len(root)):
        move = 0.0
        for j in range(len(innovations)):
            move += seen[k, j] * (precisions[j] ** 2 * innovations[j])
        for i in range(len(mean)):
            mean[i] += move * root[k, i]
    return Gaussian(mean, root)


@kernel
def _posterior_by_rotations(prior: Floats, seen: Floats, precisions: Floats) -> Floats:
    """Rotating the readings' columns away leaves what they do not explain."""
    nx, ny = seen.shape
    readings = np.empty((ny, nx))
    for j in range(ny):
        for k in range(nx):
            readings[j, k] = seen[k, j] * precisions[j]
    if ny > nx:  # As many readings as there are states can say the same.
        _triangularise(readings, nx)
    count = min(ny, nx)
    joint = np.zeros((count + nx, count + nx))
    for j in range(count):
        joint[j, j] = 1.0
        for k in range(nx):
            joint[count + k, j] = readings[j, k]
    for k in range(nx):
        for i in range(nx):
            joint[count + k, count + i] = prior[k, i]
    _triangularise(joint, count)
    return joint[count:, count:].copy()


@entry
def predicted_root(carried: Matrix, disturbance: Matrix, carefully: bool) -> Floats:
    """Of  carried' carried + disturbance."""
    nx = len(carried)
    if carefully:
        stack = np.empty((2 * nx, nx))
        copy_into(carried, stack)
        copy_into(root_of(disturbance), stack[nx:])
        _triangularise(stack, nx)
        return stack[:nx].copy()
    covariance = disturbance.copy()
    transpose_multiply(1.0, carried, carried, 1.0, covariance)
    return root_of(covariance)


@entry
def root_of(covariance: Matrix) -> Floats:
    root = lower_root(covariance)
    for i in range(len(root)):
        for j in range(i):
            root[j, i] = root[i, j]
            root[i, j] = 0.0
    return root


@kernel
def covariance_of(root: Floats) -> Floats:
    covariance = np.empty((root.shape[1], root.shape[1]))
    transpose_multiply(1.0, root, root, 0.0, covariance)
    return covariance


@entry
def standard_deviations(root: Matrix, jacobian: Matrix) -> Floats:
    """Of the state, and then of each row of `jacobian` times the state."""
    nx = len(root)
    variances = np.zeros(nx + len(jacobian))
    mapped = images(root, jacobian, False)
    for k in range(nx):
        for i in range(nx):
            variances[i] += root[k, i] ** 2
        for i in range(len(jacobian)):
            variances[nx + i] += mapped[k, i] ** 2
    take_roots(variances)
    return variances


@kernel
def take_roots(variances: Floats) -> None:
    for i in range(len(variances)):
        variances[i] = 0.0 if variances[i] < _NO_VARIANCE else np.sqrt(variances[i])


@kernel
def _triangularise(matrix: Floats, columns: int) -> None:
    """Givens' rotations, until the first columns are zero below as many rows.

    The pivot is the largest entry left, so a wide row is never mixed into a narrow one.
    """
    for top in range(columns):
        best_row = top
        column = 0
        for k in range(top, len(matrix)):
            for j in range(columns):
                if abs(matrix[k, j]) > abs(matrix[best_row, column]):
                    best_row = k
                    column = j
        for j in range(matrix.shape[1]):
            matrix[top, j], matrix[best_row, j] = matrix[best_row, j], matrix[top, j]
        for k in range(top + 1, len(matrix)):
            if matrix[k, column] != 0:
                _rotate(matrix[top], matrix[k], column)


@kernel
def _rotate(pivot: Floats, row: Floats, column: int) -> None:
    length = math.hypot(pivot[column], row[column])
    cosine = pivot[column] / length
    sine = row[column] / length
    for j in range(len(row)):
        kept = cosine * row[j]
        taken = sine * pivot[j]
        pivot[j] = cosine * pivot[j] + sine * row[j]
        row[j] = kept - taken if abs(kept - taken) > _CANCELLED * abs(kept) else 0.0
    row[column] = 0.0
