"""Dense algebra for kernels, on row-major matrices: loops for small ones, and else tiles or LAPACK.

Numba's own `linalg` raises on failure, lacks LDL' and is slow to compile. Routines are bound by name,
because a kernel that holds an address cannot be cached.
"""

import functools
from typing import Any

import llvmlite.binding
import numpy as np
import threadpoolctl
from numba import types
from numba.extending import get_cython_function_address

from kkt.kernels.arrays import Floats
from kkt.kernels.compiled import kernel
from kkt.kernels.products import add_product

_PLAIN = ord("N")
_UPPER = ord("U")
_RIGHT = ord("R")
NO_VARIANCE = 1e-200  # keeps the factor of a known variable regular
_SMALL = 512  # multiplications below which a library call costs more than a loop
_FEW_ROWS = 4  # that do not repay packing the other matrix into tiles


def _bind(library: str, name: str, pointers: int) -> Any:
    address = get_cython_function_address(f"scipy.linalg.cython_{library}", name)
    llvmlite.binding.add_symbol(f"asmhe_{name}", address)
    return types.ExternalFunction(f"asmhe_{name}", types.void(*[types.intp] * pointers))


_dtrsm = _bind("blas", "dtrsm", 11)
_dgetrf = _bind("lapack", "dgetrf", 6)
_dgetri = _bind("lapack", "dgetri", 7)
_dgelqf = _bind("lapack", "dgelqf", 8)
_dpotrf = _bind("lapack", "dpotrf", 5)
_dpotri = _bind("lapack", "dpotri", 5)
_dsytrf = _bind("lapack", "dsytrf", 8)


@functools.cache
def use_one_blas_thread() -> None:
    """Blocks are too small to gain from threads, which would fight the ranks and the event loop."""
    threadpoolctl.threadpool_limits(1, user_api="blas")


@kernel
def _address(array: Any) -> int:
    return np.intp(array.ctypes.data)  # type: ignore[return-value]


@kernel
def _keep_alive(words: Any, reals: Floats) -> None:
    """Numba frees an array after its last use by name, which must not come before Fortran has read it."""


@kernel
def _large_product(
    factor: float, a: Floats, flip_a: bool, b: Floats, flip_b: bool, keep: float, out: Floats
) -> None:
    if keep == 0:
        out.fill(0.0)
    is_symmetric = flip_a != flip_b and _address(a) == _address(b) and a.shape == b.shape
    add_product(factor, a, flip_a, b, flip_b, is_symmetric, out)


@kernel
def multiply(factor: float, a: Floats, b: Floats, keep: float, out: Floats) -> None:
    """out = factor a b + keep out, where keep is 0 or 1."""
    rows, columns = out.shape
    if rows > _FEW_ROWS and a.size * columns > _SMALL:
        _large_product(factor, a, False, b, False, keep, out)
        return
    for i in range(rows):
        if keep == 0:
            for j in range(columns):
                out[i, j] = 0.0
        for k in range(a.shape[1]):
            entry = factor * a[i, k]
            for j in range(columns):
                out[i, j] += entry * b[k, j]


@kernel
def multiply_by_transpose(factor: float, a: Floats, b: Floats, keep: float, out: Floats) -> None:
    """out = factor a b' + keep out, where keep is 0 or 1."""
    rows, columns = out.shape
    if rows > _FEW_ROWS and a.size * columns > _SMALL:
        _large_product(factor, a, False, b, True, keep, out)
        return
    for i in range(rows):
        for j in range(columns):
            total = 0.0
            for k in range(a.shape[1]):
                total += a[i, k] * b[j, k]
            out[i, j] = factor * total + (out[i, j] if keep else 0.0)


@kernel
def transpose_multiply(factor: float, a: Floats, b: Floats, keep: float, out: Floats) -> None:
    """out = factor a' b + keep out, where keep is 0 or 1."""
    rows, columns = out.shape
    if a.size * columns > _SMALL:
        _large_product(factor, a, True, b, False, keep, out)
        return
    for i in range(rows):
        for j in range(columns):
            total = 0.0
            for k in range(a.shape[0]):
                total += a[k, i] * b[k, j]
            out[i, j] = factor * total + (out[i, j] if keep else 0.0)


@kernel
def add_symmetric_product(a: Floats, b: Floats, out: Floats) -> None:
    """out += a' b, which the caller knows to be symmetric. Rounding leaves it exactly so."""
    if a.size * len(out) > _SMALL:
        add_product(1.0, a, True, b, False, True, out)
        return
    for i in range(len(out)):
        for j in range(i + 1):
            total = 0.0
            for k in range(len(a)):
                total += a[k, i] * b[k, j]
            out[i, j] += total
            if j < i:
                out[j, i] += total


@kernel
def copy_into(source: Floats, target: Floats) -> None:
    """As `target[:] = source`, which is ten times slower to compile and to run."""
    for i in range(source.shape[0]):
        for j in range(source.shape[1]):
            target[i, j] = source[i, j]


@kernel
def is_zero(matrix: Floats) -> bool:
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            if matrix[i, j] != 0:
                return False
    return True


@kernel
def symmetrise(matrix: Floats) -> None:
    for i in range(len(matrix)):
        for j in range(i):
            matrix[i, j] = matrix[j, i] = 0.5 * (matrix[i, j] + matrix[j, i])


@kernel
def invert(matrix: Floats) -> bool:
    """Invert in place, exchanging columns to pivot. False if the matrix is singular."""
    size = len(matrix)
    if size**3 <= _SMALL:
        return _invert_small(matrix)
    words = np.empty(3 + size, np.int32)  # Fortran takes every argument by address
    work = np.empty(32 * size)
    words[0] = size
    words[1] = len(work)
    w = _address(words)
    _dgetrf(w, w, _address(matrix), w, w + 12, w + 8)
    if words[2] != 0:
        return False
    _dgetri(w, _address(matrix), w, w + 12, _address(work), w + 4, w + 8)
    _keep_alive(words, work)
    return True


@kernel
def _invert_small(matrix: Floats) -> bool:
    """Gauss-Jordan. The exchanges are kept as the digits of one number, to save an allocation."""
    size = len(matrix)
    exchanges = 0
    for k in range(size):
        best = k
        for j in range(k + 1, size):
            best = j if abs(matrix[k, j]) > abs(matrix[k, best]) else best
        pivot = matrix[k, best]
        exchanges = exchanges * size + best
        if pivot == 0:
            return False
        for i in range(size):
            matrix[i, k], matrix[i, best] = matrix[i, best], matrix[i, k]
        matrix[k, k] = 1.0
        for i in range(size):
            matrix[i, k] /= pivot
        for j in range(size):
            if j != k:
                share = matrix[k, j]
                matrix[k, j] = 0.0
                for i in range(size):
                    matrix[i, j] -= share * matrix[i, k]
    for k in range(size - 1, -1, -1):
        exchanges, best = divmod(exchanges, size)
        for j in range(size):
            matrix[k, j], matrix[best, j] = matrix[best, j], matrix[k, j]
    return True


@kernel
def invert_definite(matrix: Floats) -> bool:
    """Invert a symmetric matrix in place, with no exchanges. False unless it is positive definite."""
    size = len(matrix)
    if size**3 <= _SMALL:
        return _invert_small_definite(matrix)
    if not cholesky(matrix):
        return False
    words = np.empty(3, np.int32)
    words[0] = _UPPER
    words[1] = size
    w = _address(words)
    _dpotri(w, w + 4, _address(matrix), w + 4, w + 8)
    for i in range(size):
        for j in range(i):
            matrix[j, i] = matrix[i, j]
    return words[2] == 0


@kernel
def _invert_small_definite(matrix: Floats) -> bool:
    """Gauss-Jordan."""
    size = len(matrix)
    for k in range(size):
        if not matrix[k, k] > 0:
            return False
        reciprocal = 1 / matrix[k, k]
        matrix[k, k] = 1.0
        for j in range(size):
            matrix[k, j] *= reciprocal
        for i in range(size):
            if i != k:
                share = matrix[i, k]
                matrix[i, k] = 0.0
                for j in range(size):
                    matrix[i, j] -= share * matrix[k, j]
    return True


@kernel
def cholesky(matrix: Floats) -> bool:
    """Overwrite the lower triangle with L, where matrix = L L'. False unless positive definite."""
    if len(matrix) ** 3 <= _SMALL:
        for i in range(len(matrix)):
            for j in range(i + 1):
                rest = matrix[i, j]
                for k in range(j):
                    rest -= matrix[i, k] * matrix[j, k]
                matrix[i, j] = rest / matrix[j, j] if j < i else np.sqrt(rest)
            if not matrix[i, i] > 0:
                return False
        return True
    words = np.empty(3, np.int32)
    words[0] = _UPPER
    words[1] = len(matrix)
    w = _address(words)
    _dpotrf(w, w + 4, _address(matrix), w + 4, w + 8)
    return words[2] == 0


@kernel
def lower_root(matrix: Floats) -> Floats:
    """Cholesky's factor of a semidefinite matrix, its diagonal raised just enough to cover rounding."""
    lower = np.zeros_like(matrix)
    lift = 1e-15
    while True:
        for i in range(len(matrix)):
            for j in range(i):
                lower[i, j] = matrix[i, j]
            lower[i, i] = abs(matrix[i, i]) * (1 + lift) + NO_VARIANCE
        if cholesky(lower) or lift > 1e3:
            return lower
        lift *= 100


@kernel
def divide_by_lower(lower: Floats, rows: Floats) -> None:
    """Overwrite `rows` with inv(L) rows."""
    if rows.size * len(rows) <= _SMALL:
        for i in range(len(rows)):
            for j in range(rows.shape[1]):
                rest = rows[i, j]
                for k in range(i):
                    rest -= lower[i, k] * rows[k, j]
                rows[i, j] = rest / lower[i, i]
        return
    words = np.empty(5, np.int32)
    words[0] = _RIGHT
    words[1] = _UPPER
    words[2] = _PLAIN
    words[3] = rows.shape[1]
    words[4] = len(rows)
    one = np.ones(1)
    w = _address(words)
    _dtrsm(w, w + 4, w + 8, w + 8, w + 12, w + 16, _address(one), _address(lower), w + 16,
           _address(rows), w + 12)  # fmt: skip
    _keep_alive(words, one)


@kernel
def triangularise(matrix: Floats) -> None:
    """Overwrite the top of a tall matrix with the R of its QR factors."""
    rows, columns = matrix.shape
    words = np.empty(4, np.int32)
    work = np.empty(33 * columns)
    words[0] = columns
    words[1] = rows
    words[2] = 32 * columns
    w = _address(words)
    r = _address(work)
    _dgelqf(w, w + 4, _address(matrix), w, r, r + 8 * columns, w + 8, w + 12)
    _keep_alive(words, work)
    for i in range(columns):
        for j in range(i):
            matrix[i, j] = 0.0


@kernel
def count_negative_eigenvalues(matrix: Floats) -> int:
    """By Bunch and Kaufman's LDL' of a symmetric matrix, which is overwritten."""
    size = len(matrix)
    words = np.empty(4 + size, np.int32)
    work = np.empty(64 * size)
    words[0] = _UPPER
    words[1] = size
    words[2] = len(work)
    w = _address(words)
    _dsytrf(w, w + 4, _address(matrix), w + 4, w + 16, _address(work), w + 8, w + 12)
    _keep_alive(words, work)
    halves = 0
    for i in range(size):
        if words[4 + i] < 0:
            halves += 1  # one row of a 2 by 2 pivot, which has one eigenvalue of each sign
        elif matrix[i, i] < 0:
            halves += 2
    return halves // 2
