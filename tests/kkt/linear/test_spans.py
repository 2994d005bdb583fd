import numpy as np
import pytest

from kkt.linear.spans import (
    ENTRY,
    EXIT_MULTIPLIER,
    A,
    B,
    C,
    G,
    J,
    allocate_reduction,
    allocate_vectors,
    reduce,
    sweep_down,
    sweep_up,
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


@pytest.mark.parametrize("kind", ["semidefinite", "indefinite"])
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
    sweep_up(reduction, vectors)
    sweep_down(reduction, vectors)

    assert excess == (np.linalg.eigvalsh(matrix) < 0).sum() - stages * size
    found = np.stack([vectors[1 : stages + 1, ENTRY], vectors[:stages, EXIT_MULTIPLIER]], 1).transpose(
        0, 1, 3, 2
    )
    expected = np.linalg.solve(matrix, side.reshape(-1, sides))
    np.testing.assert_allclose(found.reshape(-1, sides), expected, rtol=0, atol=1e-8 * np.abs(expected).max())


def test_a_singular_pivot_is_reported():
    reduction = allocate_reduction(2, 1)
    reduction.spans[0, C], reduction.spans[1, J] = 1, -1
    assert np.isnan(reduce(reduction))
