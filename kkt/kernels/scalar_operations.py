"""CasADi's operations that a tape applies one lane at a time."""

import math

import casadi
import numpy as np

from kkt.kernels.compiled import kernel

_NAMES = (
    "EXP LOG POW CONSTPOW NE NOT AND OR COPYSIGN FLOOR CEIL "
    "LOG1P EXPM1 SIN COS TAN ASIN ACOS ATAN ATAN2 SINH COSH TANH ERF"
)
SCALAR_OPERATIONS = {getattr(casadi, f"OP_{name}") for name in _NAMES.split()}


@kernel
def apply_scalar(operation: int, a: float, b: float) -> float:
    if operation == casadi.OP_EXP:
        return math.exp(a)
    if operation == casadi.OP_LOG:
        return math.log(a)
    if operation in (casadi.OP_POW, casadi.OP_CONSTPOW):
        return math.pow(a, b)
    if operation == casadi.OP_NE:
        return 1.0 if a != b else 0.0
    if operation == casadi.OP_NOT:
        return 1.0 if a == 0 else 0.0
    if operation == casadi.OP_AND:
        return 1.0 if a != 0 and b != 0 else 0.0
    if operation == casadi.OP_OR:
        return 1.0 if a != 0 or b != 0 else 0.0
    if operation == casadi.OP_COPYSIGN:
        return math.copysign(a, b)
    if operation == casadi.OP_FLOOR:
        return np.floor(a)
    if operation == casadi.OP_CEIL:
        return np.ceil(a)
    if operation == casadi.OP_LOG1P:
        return math.log1p(a)
    if operation == casadi.OP_EXPM1:
        return math.expm1(a)
    if operation == casadi.OP_SIN:
        return math.sin(a)
    if operation == casadi.OP_COS:
        return math.cos(a)
    if operation == casadi.OP_TAN:
        return math.tan(a)
    if operation == casadi.OP_ASIN:
        return math.asin(a)
    if operation == casadi.OP_ACOS:
        return math.acos(a)
    if operation == casadi.OP_ATAN:
        return math.atan(a)
    if operation == casadi.OP_ATAN2:
        return math.atan2(a, b)
    if operation == casadi.OP_SINH:
        return math.sinh(a)
    if operation == casadi.OP_COSH:
        return math.cosh(a)
    if operation == casadi.OP_TANH:
        return math.tanh(a)
    if operation == casadi.OP_ERF:
        return math.erf(a)
    return math.nan
