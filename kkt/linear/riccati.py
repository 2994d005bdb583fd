"""A chain with exact links, in coordinates that make its Hessian the identity.

With P the Hessian of the cost to go, stage k has the Hessian Q = H + E'PE in its linking and free variables
(x, f), where E leads to its exit. Let Q_ff = L L' and Y = inv(L) Q_fx. Then w = L'f + Y x completes the
square: the chain's quadratic cost is |w|^2 / 2 plus that of its entry. An unstable plant loses no digits.
"""

from typing import NamedTuple

import numpy as np

from kkt.kernels.arrays import Floats, Matrices
from kkt.kernels.compiled import kernel
from kkt.kernels.dense import cholesky, copy_into, divide_by_lower, multiply, symmetrise, transpose_multiply


class Riccati(NamedTuple):
    """Each has a row for each stage."""

    sensitivities: Matrices  # of the exit and the reported variables, in (x, f)
    inverse_roots: Matrices  # inv(L)
    couplings: Matrices  # Y
    costs_to_go: Matrices  # P, at the stage's entry


@kernel
def allocate(sensitivities: Floats, linking: int) -> Riccati:
    count, _, size = sensitivities.shape
    free = size - linking
    return Riccati(
        sensitivities,
        np.empty((count, free, free)),
        np.empty((count, free, linking)),
        np.empty((count, linking, linking)),
    )


@kernel
def add_cost_to_go(cost_to_go: Floats, to_exit: Floats, work: Floats, hessian: Floats) -> None:
    multiply(1.0, cost_to_go, to_exit, 0.0, work)
    transpose_multiply(1.0, to_exit, work, 1.0, hessian)


@kernel
def factor(riccati: Riccati, hessians: Floats) -> bool:
    """False unless the chain's reduced Hessian is positive definite."""
    count, free, linking = riccati.couplings.shape
    whole = np.empty((linking + free, linking + free))
    product = np.empty((linking, linking + free))
    root = np.empty((free, free))
    for k in range(count - 1, -1, -1):
        copy_into(hessians[k], whole)
        if k + 1 < count:
            add_cost_to_go(riccati.costs_to_go[k + 1], riccati.sensitivities[k, :linking], product, whole)
        coupling = riccati.couplings[k]
        for i in range(free):
            for j in range(free):
                root[i, j] = whole[linking + i, linking + j]
                riccati.inverse_roots[k, i, j] = i == j
            for j in range(linking):
                coupling[i, j] = whole[linking + i, j]
        if not cholesky(root):
            return False
        divide_by_lower(root, coupling)
        divide_by_lower(root, riccati.inverse_roots[k])
        for i in range(linking):
            for j in range(linking):
                riccati.costs_to_go[k, i, j] = whole[i, j]
        transpose_multiply(-1.0, coupling, coupling, 1.0, riccati.costs_to_go[k])
        symmetrise(riccati.costs_to_go[k])
    return True


@kernel
def follow(riccati: Riccati, w: Floats, shifts: Floats, steps: Floats) -> None:
    """Fill in each stage's step of its exit and reported variables. `shifts` are added to the entries."""
    count, free, linking = riccati.couplings.shape
    leading = np.empty(linking + free)
    for k in range(count):
        for j in range(linking):
            leading[j] = shifts[k, j] + (steps[k - 1, j] if k else 0.0)
        for j in range(free):
            leading[linking + j] = 0.0
        for i in range(free):
            rest = w[k * free + i]
            for j in range(linking):
                rest -= riccati.couplings[k, i, j] * leading[j]
            for j in range(i + 1):
                leading[linking + j] += riccati.inverse_roots[k, i, j] * rest
        for row in range(steps.shape[1]):
            total = 0.0
            for j in range(linking + free):
                total += riccati.sensitivities[k, row, j] * leading[j]
            steps[k, row] = total


@kernel
def add_gradient(riccati: Riccati, stage: int, slopes: Floats, gradient: Floats) -> None:
    """Add a linear function's gradient in w. `slopes` has rows over (x, f), the last one for `stage`."""
    _, free, linking = riccati.couplings.shape
    onward = np.zeros(linking)
    leading = np.empty(linking + free)
    for k in range(stage, -1, -1):
        own = k - (stage + 1 - len(slopes))
        for j in range(linking + free):
            leading[j] = slopes[own, j] if own >= 0 else 0.0
        for row in range(linking):
            for j in range(linking + free):
                leading[j] += onward[row] * riccati.sensitivities[k, row, j]
        for j in range(linking):
            onward[j] = leading[j]
        for i in range(free):
            total = 0.0
            for j in range(i + 1):
                total += riccati.inverse_roots[k, i, j] * leading[linking + j]
            gradient[k * free + i] += total
            for j in range(linking):
                onward[j] -= riccati.couplings[k, i, j] * total
