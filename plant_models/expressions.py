"""Parse the expressions of a model file into CasADi graphs. Nothing is ever executed.

    expression = comparison ["if" comparison "else" expression]
    comparison = sum {("<" | "<=" | ">" | ">=" | "==" | "!=") sum}
    sum        = product {("+" | "-") product}
    product    = factor {("*" | "/") factor}
    factor     = ("+" | "-") factor | atom [("**" | "^") factor]
    atom       = number | name | name "(" arguments ")" | "(" expression ")"

Python's own parser will not do: it refuses names such as `lambda`, and recurses along a long sum.
"""

import math
import operator
import re
import reprlib
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import reduce
from itertools import pairwise
from typing import NamedTuple

import casadi
from casadi import SX

from plant_models.errors import ModelError
from plant_models.limits import MAX_BRANCH_OPERATIONS, MAX_DEPTH, MAX_LENGTH, Budget
from plant_models.model import Model
from plant_models.names import NAME
from plant_models.piecewise import choose, interpolate, modulo
from plant_models.records import Record
from plant_models.suggestions import did_you_mean

TOKEN = re.compile(
    rf"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<keyword>(?:if|else)\b)|(?P<name>{NAME})"
    r"|(?P<symbol>\*\*|[<>=!]=|\S)"
)
COMPARISONS = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}
SUMS = {"+": operator.add, "-": operator.sub}
PRODUCTS = {"*": operator.mul, "/": operator.truediv}
UNARY_FUNCTIONS = {
    "exp": casadi.exp,
    "log": casadi.log,
    "log10": casadi.log10,
    "sqrt": casadi.sqrt,
    "sin": casadi.sin,
    "cos": casadi.cos,
    "tan": casadi.tan,
    "tanh": casadi.tanh,
    "atan": casadi.atan,
    "abs": casadi.fabs,
    "sign": casadi.sign,
    "floor": casadi.floor,
    "asin": casadi.asin,
    "acos": casadi.acos,
    "sinh": casadi.sinh,
    "cosh": casadi.cosh,
    "erf": casadi.erf,
}
BINARY_FUNCTIONS = {"atan2": casadi.atan2, "mod": modulo}
FIELD_FUNCTIONS = "diff", "at", "integral"
FUNCTIONS = (*UNARY_FUNCTIONS, *BINARY_FUNCTIONS, "min", "max", "interp", "delay", *FIELD_FUNCTIONS)
ARGUMENT_COUNTS = dict.fromkeys(UNARY_FUNCTIONS, "1") | {
    "min": "2 or more",
    "max": "2 or more",
    "diff": "2 or 3",
}


class Token(NamedTuple):
    kind: str | None
    text: str
    position: int


class Expression:
    """The text of one expression. `place` starts every message about it."""

    def __init__(self, place: str, text: str) -> None:
        if len(text) > MAX_LENGTH:
            raise ModelError(f"{place} is longer than {MAX_LENGTH} characters. Split it into definitions.")
        self.place = place
        self.tokens = [Token(match.lastgroup, match[0], match.start() + 1) for match in TOKEN.finditer(text)]
        self.tokens.append(Token("end", "", len(text) + 1))

    def names(self) -> list[str]:
        """Return the variables used, leaving out the functions called."""
        return [
            this.text for this, after in pairwise(self.tokens) if this.kind == "name" and after.text != "("
        ]

    def calls(self, function: str) -> bool:
        return any(this.text == function and after.text == "(" for this, after in pairwise(self.tokens))

    def build(self, scope: Mapping[str, SX], budget: Budget, model: Model) -> SX:
        """The model takes note of any dead time."""
        return _Parser(self, scope, budget, model).parse()


def parse_entry(place: str, entry: object) -> Expression:
    """Of a model file: text, a number, or a table with one of those as its `expression`."""
    if isinstance(entry, Mapping) and "expression" in entry:  # with a description or a unit beside it
        labels = {key: value for key, value in entry.items() if key != "expression"}
        Record.from_fields(place, labels, other_keys=("expression",))
        entry = entry["expression"]
    if isinstance(entry, str):
        return Expression(place, entry)
    if isinstance(entry, int | float) and not isinstance(entry, bool) and abs(entry) <= sys.float_info.max:
        return Expression(place, repr(float(entry)))
    raise ModelError(
        f"{place} must be a finite number or an expression in quotes, not {reprlib.repr(entry)}."
    )


class _Parser:
    def __init__(self, expression: Expression, scope: Mapping[str, SX], budget: Budget, model: Model) -> None:
        self.place = expression.place
        self.remaining = expression.tokens[::-1]
        self.model = model
        self.scope = scope
        self.budget = budget
        self.depth = 0

    def parse(self) -> SX:
        value = self.expression()
        if self.remaining[-1].kind != "end":
            raise self.unexpected("an operator")
        self.spend(value)
        return value

    def spend(self, value: SX) -> None:
        self.budget.spend(self.place, *self.model.space.work_of(value))

    def expression(self) -> SX:
        value = self.comparison()
        if not self.accept("if"):
            return value
        condition = self.comparison()
        self.expect("else")
        with self.nested():
            other = self.expression()
        if self.budget.spend(self.place, casadi.vertcat(condition, value, other)) > MAX_BRANCH_OPERATIONS:
            raise ModelError(
                f"{self.place} has a conditional of over {MAX_BRANCH_OPERATIONS} operations. "
                "Move what its branches share outside it."
            )
        return choose(condition, value, other)

    def comparison(self) -> SX:
        left = self.sum()
        tests = []
        while symbol := self.accept(*COMPARISONS):
            right = self.sum()
            tests.append(COMPARISONS[symbol](left, right))
            left = right
        return reduce(casadi.logic_and, tests) if tests else left

    def sum(self) -> SX:
        return self.chain(SUMS, self.product)

    def product(self) -> SX:
        return self.chain(PRODUCTS, self.factor)

    def chain(self, operators: Mapping[str, Callable[[SX, SX], SX]], operand: Callable[[], SX]) -> SX:
        value = operand()
        while symbol := self.accept(*operators):
            value = self.finite(operators[symbol](value, operand()))
        return value

    def factor(self) -> SX:
        with self.nested():
            if sign := self.accept("+", "-"):
                return -self.factor() if sign == "-" else self.factor()
            base = self.finite(self.atom())
            return self.finite(base ** self.factor()) if self.accept("**", "^") else base

    def atom(self) -> SX:
        if self.accept("("):
            value = self.expression()
            self.expect(")")
            return value
        if self.remaining[-1].kind not in ("number", "name"):
            raise self.unexpected('a number, a name or "("')
        kind, text, _ = self.remaining.pop()
        if kind == "number":
            return SX(float(text))
        if self.accept("("):
            return self.interp() if text == "interp" else self.call(text)
        if text == "pi":
            return SX(math.pi)
        if text not in self.scope:
            hint = did_you_mean(text, self.scope)
            raise ModelError(f'{self.place} uses "{text}", which is not defined.{hint}')
        return self.scope[text]

    def call(self, name: str) -> SX:
        if name not in FUNCTIONS and name in self.scope:
            raise ModelError(
                f'{self.place} calls "{name}", which is not a function. For a product write {name} * (...), '
                f"and for an earlier value delay({name}, theta)."
            )
        if name not in FUNCTIONS:
            raise ModelError(
                f'{self.place} calls "{name}", which is not a function.{did_you_mean(name, FUNCTIONS)}'
            )
        arguments = self.items(")")
        match name, len(arguments):
            case (("min" | "max"), count) if count >= 2:
                return reduce(casadi.fmin if name == "min" else casadi.fmax, arguments)
            case "delay", 2:
                self.spend(arguments[0])
                return self.model.delay(arguments[0], arguments[1], place=self.place)
            case ("diff", 3) | ("diff" | "at" | "integral", 2):
                self.spend(arguments[0])
                return getattr(self.model, name)(*arguments, place=self.place)
            case _, 2 if name in BINARY_FUNCTIONS:
                return BINARY_FUNCTIONS[name](*arguments)
            case _, 1 if name in UNARY_FUNCTIONS:
                return UNARY_FUNCTIONS[name](*arguments)
        needed = ARGUMENT_COUNTS.get(name, "2")
        raise ModelError(f"{self.place} gives {name} {len(arguments)} argument(s). It takes {needed}.")

    def interp(self) -> SX:
        x = self.expression()
        xs, ys = self.table_row(), self.table_row()
        self.expect(")")
        if len(xs) != len(ys) or len(xs) < 2:
            raise ModelError(
                f"{self.place} gives interp {len(xs)} xs and {len(ys)} ys. Give as many of each, at least 2."
            )
        if not all(knot.is_constant() for knot in xs) or any(float(b - a) <= 0 for a, b in pairwise(xs)):
            raise ModelError(
                f"{self.place} gives interp unusable xs. Use numbers in strictly increasing order."
            )
        return interpolate(x, xs, ys)

    def table_row(self) -> list[SX]:
        self.expect(",")
        self.expect("[")
        return self.items("]")

    def items(self, closing: str) -> list[SX]:
        values = []
        while not self.accept(closing):
            values.append(self.expression())
            if self.remaining[-1].text != closing and not self.accept(","):
                raise self.unexpected(f'"," or "{closing}"')
        return values

    def accept(self, *texts: str) -> str | None:
        return self.remaining.pop().text if self.remaining[-1].text in texts else None

    def expect(self, text: str) -> None:
        if not self.accept(text):
            raise self.unexpected(f'"{text}"')

    def unexpected(self, wanted: str) -> ModelError:
        kind, text, position = self.remaining[-1]
        found = "ends" if kind == "end" else f'has "{text}" at character {position},'
        return ModelError(f"{self.place} {found} where {wanted} is needed.")

    def finite(self, value: SX) -> SX:
        if value.is_constant() and not math.isfinite(float(value)):
            raise ModelError(
                f"{self.place} comes to {float(value)} before character {self.remaining[-1].position}. "
                "Look for a division by zero, an overflow or a function outside its domain."
            )
        return value

    @contextmanager
    def nested(self) -> Iterator[None]:
        self.depth += 1
        if self.depth > MAX_DEPTH:
            raise ModelError(f"{self.place} is nested over {MAX_DEPTH} deep. Split it into definitions.")
        yield
        self.depth -= 1
