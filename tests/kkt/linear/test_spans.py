from fractions import Fraction

import numpy as np
import pytest

from kkt.linear.spans import (
    ENTRY,
    EXIT_MULTIPLIER,
    JM,
    A,
    B,
    C,
    G,
    J,
    allocate_reduction,
    allocate_vectors,
    complete_vectors,
    complete_whole,
    reduce,
    sweep,
)


def random_chain(stages, size, kind, random):
    """Span 0 is the entry. Semidefinite blocks are singular; indefinite ones have eigenvalues
    of both signs.
    """
    reduction = allocate_reduction(stages + 1, size)
    for span in reduction.spans[: stages + 1]:
        span[A] = random.normal(size=(size, size)) / np.sqrt(2 * size)
        for block in (J, C):
            root = random.normal(size=(size, size)) * (random.random(size) < 0.7)
            signs = random.choice([-1, 1], size) if kind == "indefinite" else 1
            span[block] = (root * signs) @ root.T / size
        if kind == "independent":
            span[C] = np.diag(random.random(size) * (random.random(size) < 0.7))
    reduction.spans[0, [A, J]] = 0
    return reduction


def dense(spans):
    """Unknowns: (x, l) for each link in turn."""
    size, links = spans.shape[-1], len(spans) - 1
    matrix = np.zeros((links, 2, size, links, 2, size))
    for k in range(links):
        matrix[k, 0, :, k, 0], matrix[k, 1, :, k, 1] = spans[k + 1, J], -spans[k, C]
        matrix[k, 0, :, k, 1] = matrix[k, 1, :, k, 0] = np.eye(size)
        if k:
            matrix[k, 1, :, k - 1, 0], matrix[k - 1, 0, :, k, 1] = -spans[k, A], -spans[k, A].T
    return matrix.reshape(2 * size * links, -1)


@pytest.mark.parametrize("kind", ["semidefinite", "indefinite", "independent"])
@pytest.mark.parametrize("stages", range(1, 41))
def test_solution_and_inertia_match_a_dense_solve(stages, kind):
    random = np.random.default_rng(stages)
    size, sides = random.choice([1, 2, 5, 12]), random.choice([1, 7])
    reduction = random_chain(stages, size, kind, random)
    matrix = dense(reduction.spans[: stages + 1])
    vectors = allocate_vectors(reduction, sides)
    vectors[: stages + 1, [G, B]] = random.normal(size=(stages + 1, 2, sides, size))
    side = np.stack([-vectors[1 : stages + 1, G], vectors[:stages, B]], 1).transpose(0, 1, 3, 2)

    excess = reduce(reduction)
    sweep(reduction, vectors)

    assert excess == (np.linalg.eigvalsh(matrix) < 0).sum() - stages * size
    found = np.stack([vectors[1 : stages + 1, ENTRY], vectors[:stages, EXIT_MULTIPLIER]], 1).transpose(
        0, 1, 3, 2
    )
    expected = np.linalg.solve(matrix, side.reshape(-1, sides))
    np.testing.assert_allclose(found.reshape(-1, sides), expected, rtol=0, atol=1e-8 * np.abs(expected).max())


@pytest.mark.parametrize("kind", ["semidefinite", "independent"])
@pytest.mark.parametrize("size", [3, 12])
def test_the_whole_chains_exit_has_the_dense_step_and_covariance(size, kind):
    random = np.random.default_rng(size)
    reduction = random_chain(4, size, kind, random)
    last = reduction.spans[4].copy()
    inverse = np.linalg.inv(dense(reduction.spans[:5]))
    vectors = allocate_vectors(reduction, 1)
    vectors[0, B] = random.normal(size=size)

    reduce(reduction)
    complete_whole(reduction)
    sweep(reduction, vectors)
    complete_vectors(reduction, vectors)

    of_exit = last[A] @ inverse[-2 * size : -size]
    covariance = of_exit[:, -2 * size : -size] @ last[A].T + last[C]
    np.testing.assert_allclose(reduction.spans[-1, C], covariance, atol=1e-10)
    np.testing.assert_allclose(vectors[-1, B, 0], of_exit[:, size : 2 * size] @ vectors[0, B, 0], atol=1e-10)


@pytest.mark.parametrize("size", [4, 12])
def test_a_pivot_keeps_its_digits_beside_a_barrier_and_a_known_variable(size):
    root = np.random.default_rng(0).normal(size=(size, size))
    hessian = root @ root.T
    hessian[0, 0] += 1e20
    variances = np.r_[1.0, 0.0, 1e-30, np.ones(size - 3)]
    reduction = allocate_reduction(2, size)
    reduction.spans[0, C] = np.diag(variances)
    reduction.spans[1, J] = hessian

    assert reduce(reduction) == 0

    # Eliminate one disturbance at a time, in exact arithmetic.
    expected = np.vectorize(Fraction)(hessian)
    for i in np.flatnonzero(variances):
        expected = expected - np.outer(expected[i], expected[i]) / (
            1 / Fraction(variances[i]) + expected[i, i]
        )
    np.testing.assert_allclose(reduction.spans[0, JM], expected.astype(float), rtol=1e-9)


def test_a_singular_pivot_is_reported():
    reduction = allocate_reduction(2, 1)
    reduction.spans[0, C], reduction.spans[1, J] = 1, -1
    assert np.isnan(reduce(reduction))
