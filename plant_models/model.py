"""A plant's variables, equations and sensors. Every route to a model builds through this class."""

import math
import re
import reprlib
from numbers import Real
from typing import Any

import casadi
from casadi import SX

from plant_models.errors import ModelError
from plant_models.records import Algebraic, Input, Parameter, Sensor, State
from plant_models.suggestions import did_you_mean

SECONDS_PER_UNIT = {"s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
NAME = r"[^\W\d]\w*"
RESERVED_NAMES = ("t", "time", "pi", "if", "else")


class Model:
    """An ODE, index-1 DAE or discrete-time plant. Keyword arguments are the model file's keys.

    model = Model("tank")
    level = model.state("level", initial=1, process_sd=0.01, min=0)
    model.derivative(level, model.input("inflow") - 0.1 * level)
    model.sensor("level", level, sd=0.05)
    """

    def __init__(self, name: str, time_unit: str = "s", *, source: str | None = None) -> None:
        self.source = source or (name if isinstance(name, str) and name else "model")
        if not isinstance(name, str) or not name:
            raise ModelError(f"{self.source}: name must be text in quotes, not {reprlib.repr(name)}.")
        if not isinstance(time_unit, str) or time_unit not in SECONDS_PER_UNIT:
            time_unit = time_unit if isinstance(time_unit, str) else reprlib.repr(time_unit)
            hint = did_you_mean(time_unit, SECONDS_PER_UNIT)
            raise ModelError(f'{self.source}: time_unit "{time_unit}" is unknown.{hint}')
        self.name = name
        self.time_unit = time_unit
        self.seconds_per_unit = SECONDS_PER_UNIT[time_unit]
        self.discrete = False
        self.settings: dict[str, Any] = {}
        self.states: dict[str, State] = {}
        self.inputs: dict[str, Input] = {}
        self.parameters: dict[str, Parameter] = {}
        self.algebraics: dict[str, Algebraic] = {}
        self.sensors: dict[str, Sensor] = {}
        self.unused_definitions: list[str] = []  # only a model file can tell
        self.t = SX.sym("t")
        self._symbols = {"t": self.t}
        self._hashes = {self.t.element_hash()}  # of the symbols: a name alone could be another model's
        self._tables: dict[str, str] = {}  # name -> the table that declares it; sensors are apart
        self._starts: dict[str, SX] = {}
        self._rates: dict[str, SX] = {}
        self._residuals: dict[str, SX] = {}
        self._readings: dict[str, SX] = {}
        self._equations: casadi.Function | None = None

    @property
    def estimated_parameters(self) -> dict[str, Parameter]:
        return {name: record for name, record in self.parameters.items() if record.estimate}

    def state(self, name: str, /, initial: SX | float = 0.0, **fields: object) -> SX:
        """Declare a state. Keys: initial_sd, process_sd, min, max, unit."""
        place = self._new_name("states", name)
        record = State.from_fields(place, fields, other_keys=("initial",))
        start = self._expression(f"{place}.initial", initial)
        record.check_start(f"{place}.initial", self._at_parameter_values(f"{place}.initial", start))
        self.states[name], self._starts[name] = record, start
        return self._new_symbol("states", name)

    def input(self, name: str, /, **fields: object) -> SX:
        """Declare a known input. Keys: default, sd, unit, column."""
        place = self._new_name("inputs", name)
        self.inputs[name] = Input.from_fields(place, fields)
        return self._new_symbol("inputs", name)

    def parameter(self, name: str, /, value: float | None = None, **fields: object) -> SX:
        """Declare a parameter. Keys: estimate, per_experiment, initial_sd, process_sd, min, max, unit."""
        place = self._new_name("parameters", name)
        record = Parameter.from_fields(place, fields if value is None else {"value": value, **fields})
        record.check_start(f"{place}.value", record.value)
        self.parameters[name] = record
        return self._new_symbol("parameters", name)

    def algebraic(self, name: str, /, **fields: object) -> SX:
        """Declare an unknown that `equation` will fix. Keys: guess, min, max, unit."""
        place = self._new_name("algebraics", name)
        record = Algebraic.from_fields(place, fields, other_keys=("equation",))
        record.check_start(f"{place}.guess", record.guess)
        self.algebraics[name] = record
        return self._new_symbol("algebraics", name)

    def definition(self, name: str, expression: SX | float) -> SX:
        """Claim a name for a sub-expression, and return the expression."""
        checked = self._expression(self._new_name("definitions", name), expression)
        self._tables[name] = "definitions"
        return checked

    def sensor(self, name: str, /, measures: SX | float | None = None, **fields: object) -> None:
        """Declare a sensor. Keys: sd, loss, loss_constants, min, max, unit, column."""
        place = self._new_name("sensors", name)
        record = Sensor.from_fields(place, fields, other_keys=("measures",))
        if measures is None:
            raise ModelError(f'{place} does not say what it measures. Add "measures = ...".')
        self._readings[name] = self._expression(f"{place}.measures", measures)
        self.sensors[name] = record
        self._equations = None

    def derivative(self, state: SX | str, expression: SX | float) -> None:
        """Give a state's rate of change per `time_unit`."""
        self._set_rate(state, expression, discrete=False)

    def update(self, state: SX | str, expression: SX | float) -> None:
        """Give a state's value one `sample_time` later."""
        self._set_rate(state, expression, discrete=True)

    def equation(self, algebraic: SX | str, expression: SX | float) -> None:
        """Give the expression that an algebraic keeps at zero."""
        name = self._declared("equation", algebraic, "algebraics")
        self._assign(self._residuals, name, f"{self.source}: algebraics.{name}.equation", expression)

    def equations(self) -> casadi.Function:
        """Return (t, x, z, u, p) -> (rates, residuals, readings); `p` holds every parameter."""
        if self._equations is None:
            self._check_complete()
            variables = (self.states, self.algebraics, self.inputs, self.parameters)
            self._equations = casadi.Function(
                "equations",
                [self.t, *(_stack(self._symbols, names) for names in variables)],
                [
                    _stack(self._rates, self.states),
                    _stack(self._residuals, self.algebraics),
                    _stack(self._readings, self.sensors),
                ],
                ["t", "x", "z", "u", "p"],
                ["rates", "residuals", "readings"],
            )
        return self._equations

    def initial_state(self) -> casadi.Function:
        """Return p -> x0."""
        parameters, starts = _stack(self._symbols, self.parameters), _stack(self._starts, self.states)
        return casadi.Function("initial_state", [parameters], [starts], ["p"], ["x0"])

    def _new_name(self, table: str, name: str) -> str:
        """Check that `name` is free, and return its place for messages."""
        place = f"{self.source}: {table}.{name}"
        if not isinstance(name, str) or not re.fullmatch(NAME, name):
            raise ModelError(
                f"{place} is not a valid name. Use letters, digits and underscores, with no digit first."
                + (' A plant tag goes in "column".' if table in ("inputs", "sensors") else "")
            )
        if name in RESERVED_NAMES:
            raise ModelError(f'{place} uses the reserved name "{name}". Rename it.')
        owner = self._tables.get(name)
        if table == "sensors" and owner != "inputs":
            owner = None
        if table in ("inputs", "sensors") and name in self.sensors:
            owner = "sensors"
        if owner:
            raise ModelError(f"{place} repeats a name from {owner}. Rename one of them.")
        return place

    def _new_symbol(self, table: str, name: str) -> SX:
        self._tables[name], self._symbols[name] = table, SX.sym(name)
        self._hashes.add(self._symbols[name].element_hash())
        self._equations = None
        return self._symbols[name]

    def _declared(self, role: str, variable: SX | str, table: str) -> str:
        name = str(variable)
        if self._tables.get(name) != table:
            hint = did_you_mean(name, (other for other, owner in self._tables.items() if owner == table))
            raise ModelError(f'{self.source}: {role} names "{name}", which is not one of the {table}.{hint}')
        return name

    def _set_rate(self, state: SX | str, expression: SX | float, discrete: bool) -> None:
        table = "updates" if discrete else "derivatives"
        if self._rates and discrete != self.discrete:
            raise ModelError(f"{self.source}: has both derivatives and updates. Use one kind for all states.")
        name = self._declared(table, state, "states")
        self._assign(self._rates, name, f"{self.source}: {table}.{name}", expression)
        self.discrete = discrete

    def _assign(self, expressions: dict[str, SX], name: str, place: str, expression: SX | float) -> None:
        if name in expressions:
            raise ModelError(f"{place} is given twice. Remove one.")
        expressions[name] = self._expression(place, expression)

    def _expression(self, place: str, value: object) -> SX:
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

    def _at_parameter_values(self, place: str, expression: SX) -> float:
        symbols = casadi.symvar(expression)
        for symbol in symbols:
            if symbol.name() not in self.parameters:
                raise ModelError(f'{place} depends on "{symbol}". Use only numbers and parameters there.')
        values = casadi.DM([self.parameters[symbol.name()].value for symbol in symbols])
        return float(casadi.Function("start", [casadi.vertcat(SX(0, 1), *symbols)], [expression])(values))

    def _check_complete(self) -> None:
        for table, records in (("states", self.states), ("sensors", self.sensors)):
            if not records:
                raise ModelError(f"{self.source}: has no {table}. Declare at least one.")
        for name in self.states:
            if name not in self._rates:
                kind = "update" if self.discrete else "derivative"
                raise ModelError(f"{self.source}: states.{name} has no {kind}. Add it to {kind}s.")
        for name in self.algebraics:
            if name not in self._residuals:
                raise ModelError(f'{self.source}: algebraics.{name} has no equation. Add "equation = ...".')


def _stack(expressions: dict[str, SX], names: dict[str, Any]) -> SX:
    return casadi.vertcat(SX(0, 1), *(expressions[name] for name in names))
