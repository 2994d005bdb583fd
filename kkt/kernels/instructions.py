"""A CasADi function's instructions, rewritten so that a tape runs them quickly. Each rounds as before.

An instruction is a row: its operation, the place of an input or an output, and three operands. An operand is
the row that gives it, or -1 - the place of a constant.
"""

from typing import NamedTuple

import casadi
import numpy as np
from casadi import (
    OP_ADD,
    OP_CONST,
    OP_DIV,
    OP_INPUT,
    OP_INV,
    OP_MUL,
    OP_NEG,
    OP_OUTPUT,
    OP_SQ,
    OP_SUB,
    OP_TWICE,
)

from kkt.kernels.arrays import Indices, Integers, IntegerTable
from kkt.kernels.entries import entry
from kkt.kernels.packed_operations import MINUS_PRODUCT, PACKED_OPERATIONS, PRODUCT_MINUS, PRODUCT_PLUS
from kkt.kernels.scalar_operations import SCALAR_OPERATIONS

_OPERATION, _PLACE, _A, _B, _C = range(5)
_ONE, _MINUS_ONE = -1, -2
_UNUSED = _ONE


class Listing(NamedTuple):
    """Rows of the operation, the result's register and the operands'.

    An input has its place as the first operand, and an output as its result.
    """

    rows: Indices
    constants: list[float]  # which the first registers hold
    registers: int


def listing_of(function: casadi.Function) -> Listing | None:
    """None if an operation has no compiled form."""
    constants = {1.0: _ONE, -1.0: _MINUS_ONE}
    table = _read(function, constants)
    if table is None:
        return None
    absorbed = _fuse_products(table)
    order = _eager_order(table)
    rows, registers = _with_registers(table, order[~np.isin(order, absorbed)], len(constants))
    return Listing(rows, list(constants), registers)


def _read(function: casadi.Function, constants: dict[float, int]) -> Indices | None:
    table = np.empty((function.n_instructions(), 5), np.intp)
    count = 0
    held: dict[int, int] = {}  # what is now in each of CasADi's registers
    for k in range(len(table)):
        operation = function.instruction_id(k)
        arguments = function.instruction_input(k)
        result = function.instruction_output(k)[-1]
        if operation == OP_CONST:
            held[result] = constants.setdefault(function.instruction_constant(k), -1 - len(constants))
            continue
        if operation == OP_OUTPUT:
            table[count] = operation, result, held[arguments[0]], _UNUSED, _UNUSED
        elif operation == OP_INPUT:
            table[count] = operation, arguments[1], _UNUSED, _UNUSED, _UNUSED
        elif row := _arithmetic(operation, held[arguments[0]], held[arguments[-1]]):
            table[count] = row
        else:
            return None
        if operation != OP_OUTPUT:
            held[result] = count
        count += 1
    return table[:count]


def _arithmetic(operation: int, a: int, b: int) -> tuple[int, ...] | None:
    if operation in PACKED_OPERATIONS or operation in SCALAR_OPERATIONS:
        return operation, 0, a, b, _UNUSED
    if operation in (OP_SQ, OP_TWICE):
        return OP_MUL if operation == OP_SQ else OP_ADD, 0, a, a, _UNUSED
    if operation == OP_NEG:
        return OP_MUL, 0, a, _MINUS_ONE, _UNUSED
    if operation == OP_INV:
        return OP_DIV, 0, _ONE, a, _UNUSED
    return None


def _fuse_products(table: Indices) -> Indices:
    """A product that only one sum or difference uses becomes part of it. Return those products' rows."""
    operands = table[:, _A:]
    uses = np.bincount(operands[operands >= 0], minlength=len(table))
    single_products = np.flatnonzero((table[:, _OPERATION] == OP_MUL) & (uses == 1))
    absorbed = []
    for operation, side, other_side, fused in (
        (OP_ADD, _B, _A, PRODUCT_PLUS),
        (OP_ADD, _A, _B, PRODUCT_PLUS),
        (OP_SUB, _B, _A, MINUS_PRODUCT),
        (OP_SUB, _A, _B, PRODUCT_MINUS),
    ):
        sums = np.flatnonzero((table[:, _OPERATION] == operation) & np.isin(table[:, side], single_products))
        products = table[sums, side]
        table[sums, _OPERATION] = fused
        table[sums, _C] = table[sums, other_side]
        table[sums, _A:_C] = table[products, _A:_C]
        absorbed.append(products)
    return np.concatenate(absorbed)


def _eager_order(table: Indices) -> Indices:
    """Read an input only when nothing else can be done, and do like operations together.

    The processor can then foresee most operations, and few have to wait for the one before.
    """
    last_inputs, depths = _levels(table)
    return np.lexsort((table[:, _OPERATION], depths, last_inputs))


@entry
def _levels(table: IntegerTable) -> tuple[Indices, Indices]:
    """The last input that each row needs, and by how many steps it follows that."""
    last_inputs = np.full(len(table), -1)
    depths = np.zeros(len(table), np.intp)
    for k, row in enumerate(table):
        if row[_OPERATION] == OP_INPUT:
            last_inputs[k] = k
        for at in row[_A:]:
            if at >= 0 and (last_inputs[at], depths[at] + 1) > (last_inputs[k], depths[k]):
                last_inputs[k] = last_inputs[at]
                depths[k] = depths[at] + 1
    return last_inputs, depths


@entry
def _with_registers(table: IntegerTable, order: Integers, constants: int) -> tuple[Indices, int]:
    """The rows of a listing, and how many registers they need. A value gives up its own at its last use."""
    last_use = np.full(len(table), -1)
    for k in order:
        for at in table[k, _A:]:
            if at >= 0:
                last_use[at] = k
    rows = np.empty((len(order), 5), np.intp)
    register_of = np.empty(len(table), np.intp)
    free = np.empty(len(table), np.intp)
    freed = 0
    registers = constants
    for step, k in enumerate(order):
        row = rows[step]
        row[_OPERATION] = table[k, _OPERATION]
        for column in range(_A, _C + 1):
            at = table[k, column]
            row[column] = register_of[at] if at >= 0 else -1 - at
            if at >= 0 and last_use[at] == k:
                last_use[at] = -1
                free[freed] = register_of[at]
                freed += 1
        if row[_OPERATION] == OP_OUTPUT:
            row[_PLACE] = table[k, _PLACE]
            continue
        if row[_OPERATION] == OP_INPUT:
            row[_A] = table[k, _PLACE]
        if freed:
            freed -= 1
            row[_PLACE] = register_of[k] = free[freed]
        else:
            row[_PLACE] = register_of[k] = registers
            registers += 1
    return rows, registers
