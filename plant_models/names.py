"""A model's names and symbols, and the checks on each expression that is made of them."""

import math
import re
import reprlib
from collections.abc import Collection
from numbers import Real

import casadi
from casadi import SX

from plant_models.errors import ModelError
from plant_models.suggestions import did_you_mean

NAME = r"[^\W\d]\w*"
RESERVED_NAMES = ("t", "time", "pi", "if", "else")
_REPORTED = "states", "parameters", "algebraics", "outputs"


class Names:
    def __init__(
        self, sensors: Collection[str], outputs: Collection[str], constraints: Collection[str]
    ) -> None:
        """These tables are the model's own, and grow with it. No expression can refer to them."""
        self.symbols: dict[str, SX] = {}
        self.tables: dict[str, str] = {}  # of each name that an expression may use
        self._sensors = sensors
        self._outputs = outputs
        self._constraints = constraints
        self._hashes: set[int] = set()  # of the symbols: a name alone could be another model's

    def new_place(self, source: str, table: str, name: str) -> str:
        """Check that `name` is free, and return its place for messages."""
        place = f"{source}: {table}.{name}"
        if not isinstance(name, str) or not re.fullmatch(NAME, name):
            raise ModelError(
                f"{place} is not a valid name. Use letters, digits and underscores, with no digit first."
                + (' A plant tag goes in "column".' if table in ("inputs", "sensors") else "")
            )
        if name in RESERVED_NAMES:
            raise ModelError(f'{place} uses the reserved name "{name}". Rename it.')
        if owner := self._rival_table(table, name):
            raise ModelError(f"{place} repeats a name from {owner}. Rename one of them.")
        return place

    def new_symbol(self, table: str, name: str) -> SX:
        self.tables[name] = table
        self.symbols[name] = SX.sym(name)
        return self.adopted(self.symbols[name])

    def adopted(self, expression: SX) -> SX:
        """Its symbols now count as the model's."""
        self._hashes.update(symbol.element_hash() for symbol in casadi.symvar(expression))
        return expression

    def declared(self, source: str, role: str, variable: SX | str, table: str) -> str:
        name = str(variable)
        if self.tables.get(name) != table:
            hint = did_you_mean(name, (other for other, owner in self.tables.items() if owner == table))
            raise ModelError(f'{source}: {role} names "{name}", which is not one of the {table}.{hint}')
        return name

    def expression(self, place: str, value: object) -> SX:
        if isinstance(value, bool) or not isinstance(value, SX | casadi.DM | Real):
            raise ModelError(f"{place} must be a number or an SX expression, not {reprlib.repr(value)}.")
        expression = casadi.densify(SX(float(value) if isinstance(value, Real) else value))
        if not expression.is_scalar():
            raise ModelError(f"{place} has shape {expression.shape}. Give one scalar per variable.")
        if expression.is_constant() and not math.isfinite(float(expression)):
            raise ModelError(f"{place} comes to {float(expression)}. Make it a finite number.")
        for symbol in casadi.symvar(expression):
            if symbol.element_hash() not in self._hashes:
                raise ModelError(
                    f'{place} uses a symbol "{symbol}" from outside this model. '
                    "Use the symbols that its methods return."
                )
        return expression

    def _rival_table(self, table: str, name: str) -> str | None:
        """Names clash where they share an expression, a sample, or the columns of the estimates."""
        owner = self.tables.get(name)
        if table == "constraints":
            return table if name in self._constraints else None
        if table in _REPORTED and name in self._outputs:
            return "outputs"
        if table in ("inputs", "sensors") and name in self._sensors:
            return "sensors"
        if table == "sensors":
            return owner if owner == "inputs" else None
        return None if table == "outputs" and owner not in _REPORTED else owner
