"""A CasADi function's instructions, rewritten so that a tape runs them quickly. Each rounds as before."""

from collections import defaultdict
from typing import NamedTuple

import casadi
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

from kkt.kernels.packed_operations import MINUS_PRODUCT, PACKED_OPERATIONS, PRODUCT_MINUS, PRODUCT_PLUS
from kkt.kernels.scalar_operations import SCALAR_OPERATIONS

Row = tuple[int, int, int, int, int]  # the operation, the result and three operands


class Instruction(NamedTuple):
    operation: int
    operands: tuple[int, ...]  # the earlier instructions that give them, or -1 - the place of a constant
    place: int = 0  # of an input or an output


class Listing(NamedTuple):
    rows: list[Row]  # An input has its place as an operand, and an output as its result.
    constants: list[float]  # which the first registers hold
    registers: int


def listing_of(function: casadi.Function) -> Listing | None:
    """None if an operation has no compiled form."""
    constants = {1.0: -1, -1.0: -2}
    instructions = _read(function, constants)
    if instructions is None:
        return None
    _fuse_products(instructions)
    return _with_registers(instructions, _eager_order(instructions), list(constants))


def _read(function: casadi.Function, constants: dict[float, int]) -> dict[int, Instruction] | None:
    instructions = {}
    held: dict[int, int] = {}  # what is now in each of CasADi's registers
    for k in range(function.n_instructions()):
        operation = function.instruction_id(k)
        arguments = function.instruction_input(k)
        result = function.instruction_output(k)[-1]
        if operation == OP_CONST:
            held[result] = constants.setdefault(function.instruction_constant(k), -1 - len(constants))
            continue
        if operation == OP_OUTPUT:
            instructions[k] = Instruction(operation, (held[arguments[0]],), result)
            continue
        if operation == OP_INPUT:
            instructions[k] = Instruction(operation, (), arguments[1])
        elif operation in PACKED_OPERATIONS or operation in SCALAR_OPERATIONS:
            instructions[k] = Instruction(operation, (held[arguments[0]], held[arguments[-1]]))
        elif operation in (OP_SQ, OP_TWICE):
            instructions[k] = Instruction(OP_MUL if operation == OP_SQ else OP_ADD, (held[arguments[0]],) * 2)
        elif operation == OP_NEG:
            instructions[k] = Instruction(OP_MUL, (held[arguments[0]], constants[-1.0]))
        elif operation == OP_INV:
            instructions[k] = Instruction(OP_DIV, (constants[1.0], held[arguments[0]]))
        else:
            return None
        held[result] = k
    return instructions


def _users(instructions: dict[int, Instruction]) -> defaultdict[int, list[int]]:
    users = defaultdict(list)
    for k, instruction in instructions.items():
        for operand in instruction.operands:
            users[operand].append(k)
    return users


def _fuse_products(instructions: dict[int, Instruction]) -> None:
    """A product that only one sum or difference uses becomes part of it."""
    users = _users(instructions)

    def is_own_product(k: int) -> bool:
        return k >= 0 and instructions[k].operation == OP_MUL and len(users[k]) == 1

    for k, (operation, operands, _) in list(instructions.items()):
        if operation not in (OP_ADD, OP_SUB):
            continue
        left, right = operands
        if is_own_product(right):
            fused = PRODUCT_PLUS if operation == OP_ADD else MINUS_PRODUCT
            instructions[k] = Instruction(fused, (*instructions.pop(right).operands, left))
        elif is_own_product(left):
            fused = PRODUCT_PLUS if operation == OP_ADD else PRODUCT_MINUS
            instructions[k] = Instruction(fused, (*instructions.pop(left).operands, right))


def _eager_order(instructions: dict[int, Instruction]) -> list[int]:
    """Read an input only when nothing else can be done, and do all of one operation that can be.

    The processor can then foresee most operations, and few have to wait for the one before.
    """
    users = _users(instructions)
    missing = {k: sum(operand >= 0 for operand in each.operands) for k, each in instructions.items()}
    order = []
    for source in [k for k, count in missing.items() if not count]:
        ready = {instructions[source].operation: [source]}
        while ready:
            operation = next(iter(ready))
            for k in ready[operation]:  # It grows meanwhile.
                order.append(k)
                for user in users[k]:
                    missing[user] -= 1
                    if not missing[user]:
                        ready.setdefault(instructions[user].operation, []).append(user)
            del ready[operation]
    return order


def _with_registers(
    instructions: dict[int, Instruction], order: list[int], constants: list[float]
) -> Listing:
    last_use = {operand: k for k in order for operand in instructions[k].operands}
    register_of = {-1 - place: place for place in range(len(constants))}
    registers = len(constants)
    free: list[int] = []
    rows = []
    for k in order:
        operation, operands, place = instructions[k]
        first, second, third = [*(register_of[operand] for operand in operands), 0, 0, 0][:3]
        free += {register_of[operand] for operand in operands if operand >= 0 and last_use[operand] == k}
        if operation == OP_OUTPUT:
            rows.append((operation, place, first, 0, 0))
            continue
        if not free:
            free.append(registers)
            registers += 1
        register_of[k] = free.pop()
        rows.append((operation, register_of[k], place if operation == OP_INPUT else first, second, third))
    return Listing(rows, constants, registers)
