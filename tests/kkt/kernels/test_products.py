import numpy as np
import pytest

from kkt.kernels.products import add_product

SHAPES = {"dense": lambda m: m, "triangular": np.triu, "banded": lambda m: np.triu(np.tril(m, 3), -1)}


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("flip_a", [False, True])
@pytest.mark.parametrize("flip_b", [False, True])
@pytest.mark.parametrize(("rows", "depth", "columns"), [(1, 5, 1), (6, 1, 32), (71, 40, 33), (13, 90, 70)])
def test_a_product_is_numpys(rows, depth, columns, flip_a, flip_b, shape):
    random = np.random.default_rng(0)
    a = SHAPES[shape](random.normal(size=(rows, depth)))
    b = SHAPES[shape](random.normal(size=(depth, columns)))
    out = random.normal(size=(rows, columns))
    expected = out - 2 * a @ b
    add_product(-2.0, a.T.copy() if flip_a else a, flip_a, b.T.copy() if flip_b else b, flip_b, False, out)
    np.testing.assert_allclose(out, expected, atol=1e-12)


@pytest.mark.parametrize("size", [5, 32, 77])
def test_a_symmetric_product_adds_to_both_triangles(size):
    random = np.random.default_rng(0)
    a = random.normal(size=(20, size))
    out = random.normal(size=(size, size))
    expected = out + a.T @ a
    add_product(1.0, a, True, a, False, True, out)
    np.testing.assert_allclose(out, expected, atol=1e-12)
