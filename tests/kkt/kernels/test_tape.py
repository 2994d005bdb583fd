import casadi
import numpy as np
import pytest
from casadi import SX

from kkt.kernels.tape import record_tape

UNARY = (
    "exp log sqrt sin cos tan asin acos atan sinh cosh tanh erf fabs sign floor ceil log1p expm1 logic_not"
)
BINARY = "plus minus times rdivide power lt le eq ne logic_and logic_or fmin fmax atan2 copysign"


def compare(outputs, a, b, rows):
    """Two points to a row, each reading one value from each source."""
    inputs = casadi.vertcat(a, b)
    tape = record_tape(
        inputs, outputs, np.array([[0, -1], [1, -2]]), np.arange(2 * outputs.numel()).reshape(2, -1)
    )
    first, second = np.random.default_rng(rows).choice([-2.5, -1, -0.3, 0, 0.3, 0.7, 1, 4], (2, rows, 2))
    found = np.ones((rows, 2 * outputs.numel()))
    tape.evaluate(first, second, found)
    expected = casadi.Function("f", [inputs], [outputs])(np.array([first.ravel(), second.ravel()])).full()
    np.testing.assert_allclose(found, expected.T.reshape(rows, -1), rtol=1e-13, atol=1e-15)
    return tape


@pytest.mark.parametrize("rows", [1, 4, 21, 100])
def test_every_operation_and_its_derivative_matches_casadi(rows):
    a, b = SX.sym("a"), SX.sym("b")
    values = casadi.vertcat(
        *(getattr(casadi, name)(a) for name in UNARY.split()),
        *(getattr(casadi, name)(a, b) for name in BINARY.split()),
        -a, 2 * a, a * a, 1 / a, a**2.5, 3.0, a, casadi.if_else(a > 0, casadi.log(a), b),
    )  # fmt: skip
    slopes = casadi.densify(casadi.jacobian(values, a))
    assert compare(casadi.vertcat(values, slopes), a, b, rows).program


@pytest.mark.parametrize("seed", range(5))
def test_reordered_and_fused_arithmetic_matches_casadi(seed):
    random = np.random.default_rng(seed)
    a, b = SX.sym("a"), SX.sym("b")
    values = [a, b, SX(0.3)]
    for _ in range(300):
        x, y, z = (values[i] for i in random.integers(len(values), size=3))
        values.append(
            casadi.sin([x * y + z, x * y - z, z - x * y, z + x * x, x * y - y * z][random.integers(5)])
        )
    assert compare(casadi.vertcat(*values[::7]), a, b, 9).program


def test_equal_products_cancel_exactly():
    a, b = SX.sym("a"), SX.sym("b")
    compare(casadi.sqrt(casadi.vertcat(a * a - b * b, 0.1 * b - 0.1 * a)), a, b, 100)


def test_a_nan_is_treated_as_in_casadi():
    a, b = SX.sym("a"), SX.sym("b")
    roots = casadi.sqrt(a), casadi.sqrt(b)
    values = [getattr(casadi, name)(*roots) for name in ("lt", "le", "eq", "fmin", "fmax")]
    assert compare(
        casadi.vertcat(*values, casadi.sign(roots[0]), casadi.if_else(*roots, 2)), a, b, 100
    ).program


def test_an_operation_with_no_compiled_form_falls_back_and_says_so(caplog):
    a, b = SX.sym("a"), SX.sym("b")
    assert compare(casadi.vertcat(casadi.asinh(a) * b, a), a, b, 5).interpreter
    assert "CasADi evaluates it" in caplog.text
