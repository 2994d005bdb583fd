"""A plant's variables, equations and sensors. Every route to a model builds through this class."""

import math
import reprlib
from collections.abc import Callable, Mapping
from typing import Any, Self

import casadi
from casadi import SX
from numpy.typing import ArrayLike, NDArray

from plant_models.completion import complete, settle_start
from plant_models.correlations import Correlations
from plant_models.dead_times import DeadTimes
from plant_models.errors import ModelError
from plant_models.matrices import declare_linear
from plant_models.names import Names
from plant_models.records import Algebraic, Constraint, Input, Output, Parameter, Sensor, State
from plant_models.space.fields import FIELD_KEYS, Field, Space
from plant_models.space.records import SIDES, Extent
from plant_models.suggestions import did_you_mean

SECONDS_PER_UNIT = {"s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}


class Model:
    """An ODE, DAE, PDE, discrete-time or static plant. Keyword arguments are the model file's keys.

    model = Model("tank")
    level = model.state("level", initial=1, process_sd=0.01, min=0)
    model.derivative(level, model.input("inflow") - 0.1 * level)
    model.sensor("level", level, sd=0.05)
    """

    def __init__(
        self, name: str, time_unit: str = "s", *, source: str | None = None, description: str = ""
    ) -> None:
        self.source = source or (name if isinstance(name, str) and name else "model")
        if not isinstance(name, str) or not name:
            raise ModelError(f"{self.source}: name must be text in quotes, not {reprlib.repr(name)}.")
        if not isinstance(time_unit, str) or time_unit not in SECONDS_PER_UNIT:
            time_unit = time_unit if isinstance(time_unit, str) else reprlib.repr(time_unit)
            hint = did_you_mean(time_unit, SECONDS_PER_UNIT)
            raise ModelError(f'{self.source}: time_unit "{time_unit}" is unknown.{hint}')
        if not isinstance(description, str):
            raise ModelError(
                f"{self.source}: description must be text in quotes, not {reprlib.repr(description)}."
            )
        self.name = name
        self.description = description
        self.time_unit = time_unit
        self.seconds_per_unit = SECONDS_PER_UNIT[time_unit]
        self.discrete = False
        self.settings: dict[str, Any] = {}
        self.control: dict[str, Any] = {}  # the [control] table, with its expressions as text
        self.definitions: dict[str, SX] = {}
        self.states: dict[str, State] = {}
        self.inputs: dict[str, Input] = {}
        self.parameters: dict[str, Parameter] = {}
        self.algebraics: dict[str, Algebraic] = {}
        self.sensors: dict[str, Sensor] = {}
        self.outputs: dict[str, Output] = {}
        self.constraints: dict[str, Constraint] = {}
        self.correlations = Correlations()
        self.space = Space()
        self.as_declared: Model | None = None  # before its fields had nodes
        self.unused_definitions: list[str] = []  # only a model file can tell
        self.invariants: dict[str, str] = {}  # constraints that the dynamics keep, with where each comes from
        self.obstacle: str | None = None  # why the index could not be reduced
        self.names = Names(self.sensors, self.outputs, self.constraints)
        self.t = self.names.new_symbol("", "t")
        self.dead_times = DeadTimes(self.inputs, self.parameters)
        self.starts: dict[str, SX] = {}
        self.rates: dict[str, SX] = {}
        self.residuals: dict[str, SX] = {}
        self.readings: dict[str, SX] = {}
        self._outputs: dict[str, SX] = {}
        self._constraints: dict[str, SX] = {}
        self._equations: casadi.Function | None = None

    @classmethod
    def from_matrices(
        cls,
        A: ArrayLike,
        B: ArrayLike | None,
        C: ArrayLike,
        Q: ArrayLike,
        R: ArrayLike,
        x0: ArrayLike,
        P0: ArrayLike,
        sample_time: float = 1,
        discrete: bool = True,
    ) -> Self:
        """A Kalman filter's plant, x -> A x + B u + w and y = C x + v, under least squares.

        Unless it is `discrete`, A x + B u is the rate. Q is the covariance that one `sample_time` adds.
        """
        model = cls("linear", source="from_matrices")
        declare_linear(model, {"A": A, "B": B, "C": C, "Q": Q, "R": R, "x0": x0, "P0": P0}, discrete)
        model.settings = {"sample_time": sample_time, "loss": "least_squares"}
        model.equations()
        return model

    @property
    def estimated_parameters(self) -> dict[str, Parameter]:
        return {name: record for name, record in self.parameters.items() if record.estimate}

    def domain(self, name: str, /, **fields: object) -> SX:
        """Declare a position in space. Keys: start, end, elements, mesh, scheme, points, ends."""
        place = self._new_name("domains", name)
        extent = Extent.from_fields(place, fields)
        self.space.add_domain(place, self._new_symbol("domains", name), extent)
        return self.names.symbols[name]

    def state(self, name: str, /, initial: SX | float = 0.0, **fields: object) -> SX:
        """Declare a state. Keys: initial_sd, process_sd, min, max, unit.

        With `over`, a domain, it is a field, which may also have a scheme and a correlation_length.
        """
        place = self._new_name("states", name)
        if "over" in fields:
            return self._field("states", name, self._expression(f"{place}.initial", initial, True), fields)
        record = State.from_fields(place, fields, other_keys=("initial", "over"))
        start = self._expression(f"{place}.initial", initial)
        self._check_is_known(f"{place}.initial", start)
        record.check_start(f"{place}.initial", self.at_start(start).item())
        self.states[name], self.starts[name] = record, start
        return self._new_symbol("states", name)

    def move_start(self, name: str, initial: float) -> None:
        """Replace a state's `initial`. The caller checks it against the bounds."""
        self.starts[name] = SX(float(initial))

    def input(self, name: str, /, **fields: object) -> SX:
        """Declare a known input. Keys: default, min, max, sd, shape, unit, column."""
        place = self._new_name("inputs", name)
        self.inputs[name] = Input.from_fields(place, fields)
        return self._new_symbol("inputs", name)

    def parameter(self, name: str, /, value: float | None = None, **fields: object) -> SX:
        """Declare a parameter.

        Keys: estimate, per_experiment, initial_sd, process_sd, jump_sd, min, max, unit.
        """
        place = self._new_name("parameters", name)
        record = Parameter.from_fields(place, fields if value is None else {"value": value, **fields})
        record.check_start(f"{place}.value", record.value)
        self.parameters[name] = record
        return self._new_symbol("parameters", name)

    def algebraic(self, name: str, /, **fields: object) -> SX:
        """Declare an unknown that `equation` will fix. Keys: guess, min, max, unit, over, scheme."""
        place = self._new_name("algebraics", name)
        if "over" in fields:
            guess = self._expression(f"{place}.guess", fields.pop("guess", 0.0), True)
            return self._field("algebraics", name, guess, fields)
        record = Algebraic.from_fields(place, fields, other_keys=("equation", "over"))
        record.check_start(f"{place}.guess", record.guess)
        self.algebraics[name] = record
        return self._new_symbol("algebraics", name)

    def boundary(self, field: SX | str, left: SX | None = None, right: SX | None = None) -> None:
        """Give the expressions that are kept at zero at a field's ends."""
        declared = self.space.fields.get(str(field))
        if declared is None:
            hint = did_you_mean(str(field), self.space.fields) or ' Declare it with "over".'
            raise ModelError(f'{self.source}: "{field}" has a boundary condition, but is not a field.{hint}')
        for side, condition in zip(SIDES, (left, right), strict=True):
            if condition is not None:
                declared.conditions[side] = self._along(declared, f"{declared.place}.{side}", condition)

    def diff(self, expression: SX, domain: SX | str, order: SX | int = 1, *, place: str | None = None) -> SX:
        """Return its first or second derivative along the domain."""
        place = place or f"{self.source}: diff"
        return self.names.adopted(
            self.space.diff(place, self._expression(place, expression, True), domain, order)
        )

    def at(self, expression: SX, position: SX | float, *, place: str | None = None) -> SX:
        """Return its value at a position of the domain along which it varies."""
        place = place or f"{self.source}: at"
        operands = (self._expression(place, each, True) for each in (expression, position))
        return self.names.adopted(self.space.at(place, *operands))

    def integral(self, expression: SX | float, domain: SX | str, *, place: str | None = None) -> SX:
        """Return its integral over the whole domain."""
        place = place or f"{self.source}: integral"
        return self.names.adopted(
            self.space.integral(place, self._expression(place, expression, True), domain)
        )

    def definition(self, name: str, expression: SX | float) -> SX:
        """Claim a name for a sub-expression, and return the expression."""
        checked = self._expression(self._new_name("definitions", name), expression, True)
        self.names.tables[name] = "definitions"
        self.definitions[name] = checked
        return checked

    def sensor(self, name: str, /, measures: SX | float | None = None, **fields: object) -> None:
        """Declare a sensor.

        Keys: sd, relative_sd, min, max, floor, ceiling, period, delay, repeats, loss, loss_constants, unit,
        column.
        """
        place = self._new_name("sensors", name)
        record = Sensor.from_fields(place, fields, other_keys=("measures",))
        if measures is None:
            raise ModelError(f'{place} does not say what it measures. Add "measures = ...".')
        self.readings[name] = self._expression(f"{place}.measures", measures)
        self.sensors[name] = record
        self._equations = None

    def output(self, name: str, /, expression: SX | float | None = None, **fields: object) -> None:
        """Declare a quantity to report with its sd. Keys: unit."""
        place = self._new_name("outputs", name)
        record = Output.from_fields(place, fields, other_keys=("expression",))
        for own, value in self._by_node("outputs", name, expression).items():
            self._outputs[own] = value
            self.outputs[own] = record

    def constraint(self, name: str, /, expression: SX | float | None = None, **fields: object) -> None:
        """Declare what must hold at every sample. Keys: equals, or min and max."""
        place = self._new_name("constraints", name)
        record = Constraint.from_fields(place, fields, other_keys=("expression",))
        values = self._by_node("constraints", name, expression)
        knowns = {"t", *self.inputs, *self.parameters} - self.estimated_parameters.keys()
        if all(symbol.name() in knowns for symbol in casadi.symvar(casadi.vertcat(*values.values()))):
            raise ModelError(f"{place} involves nothing that is estimated. Use a state or such a parameter.")
        self._constraints |= values
        self.constraints |= dict.fromkeys(values, record)

    def correlation(self, kind: str, first: SX | str, second: SX | str, coefficient: float) -> None:
        """Correlate two "initial" errors, two "process" disturbances or the noise of two "sensors"."""
        names = self.sensors if kind == "sensors" else self.states | self.estimated_parameters
        self.correlations.add(self.source, kind, names, (str(first), str(second)), coefficient)
        self._equations = None

    def delay(self, expression: SX | float, time: SX | float, *, place: str | None = None) -> SX:
        """Return the expression's value that long ago. `time` is a number or a parameter."""
        place = place or f"{self.source}: delay"
        delayed = self.dead_times.delayed(
            place, self._expression(place, expression), self._expression(place, time)
        )
        self._equations = None
        return self.names.adopted(delayed)

    def derivative(self, state: SX | str, expression: SX | float) -> None:
        """Give a state's rate of change per `time_unit`."""
        self._set_rate(state, expression, discrete=False)

    def update(self, state: SX | str, expression: SX | float) -> None:
        """Give a state's value one `sample_time` later."""
        self._set_rate(state, expression, discrete=True)

    def equation(self, algebraic: SX | str, expression: SX | float) -> None:
        """Give the expression that an algebraic keeps at zero."""
        name = self.names.declared(self.source, "equation", algebraic, "algebraics")
        self._assign(self.residuals, name, f"{self.source}: algebraics.{name}.equation", expression)

    def equations(self) -> casadi.Function:
        """Return (t, x, z, u, p) -> (rates, residuals, readings).

        `u` holds the inputs and then the value of each `delay`, and `p` holds every parameter. This completes
        the model: only now do its fields have nodes, and is its index 1.
        """
        if self._equations is None:
            is_reduced = complete(self)
            self._equations = self.function_of(
                "equations",
                rates=_stack(self.rates, self.states),
                residuals=_stack(self.residuals, self.algebraics),
                readings=_stack(self.readings, self.sensors),
            )
            if is_reduced:
                settle_start(self)
        return self._equations

    def derived(self) -> casadi.Function:
        """Return (t, x, z, u, p) -> (outputs, constraints)."""
        return self.function_of(
            "derived",
            outputs=_stack(self._outputs, self.outputs),
            constraints=_stack(self._constraints, self.constraints),
        )

    def function_of(self, name: str, **results: SX) -> casadi.Function:
        """Expressions in this model's symbols, as a function of (t, x, z, u, p)."""
        arguments = self.arguments()
        return casadi.Function(name, [*arguments.values()], [*results.values()], [*arguments], [*results])

    def arguments(self) -> dict[str, SX]:
        symbols = self.names.symbols
        delayed = [delay.symbol for delay in self.dead_times.delays]
        return {
            "t": self.t,
            "x": _stack(symbols, self.states),
            "z": _stack(symbols, self.algebraics),
            "u": casadi.vertcat(_stack(symbols, self.inputs), *delayed),
            "p": _stack(symbols, self.parameters),
        }

    def check_index(self) -> None:
        """Raise ModelError if the algebraics are undetermined."""
        self.equations()
        if self.obstacle:
            raise ModelError(f"{self.source}: the equations cannot determine the algebraics. {self.obstacle}")

    def scope(self) -> dict[str, SX]:
        """What each name stands for in the [control] table."""
        return self._outputs | self.definitions | self.names.symbols

    def constraint_expressions(self) -> dict[str, SX]:
        return {name: self._constraints[name] for name in self.constraints}

    def output_expressions(self) -> dict[str, SX]:
        return dict(self._outputs)

    def initial_state(self) -> casadi.Function:
        """Return p -> x0."""
        parameters, starts = _stack(self.names.symbols, self.parameters), _stack(self.starts, self.states)
        return casadi.Function("initial_state", [parameters], [starts], ["p"], ["x0"])

    def at_start(self, expressions: SX) -> NDArray:
        """With t at 0, and each variable at its start, guess, default or value. What is delayed is NaN."""
        values = {name: record.value for name, record in self.parameters.items()}
        symbols = casadi.symvar(expressions)
        if any(symbol.name() not in values for symbol in symbols):
            values["t"] = 0.0
            values |= zip(self.states, self.at_start(_stack(self.starts, self.states)).tolist(), strict=True)
            values |= {name: record.guess for name, record in self.algebraics.items()}
            values |= {name: record.default for name, record in self.inputs.items()}
        function = casadi.Function("at_start", [casadi.vertcat(SX(0, 1), *symbols)], [expressions])
        numbers: NDArray = function([values.get(symbol.name(), math.nan) for symbol in symbols]).full()
        return numbers.ravel()

    def rewrite(self, change: Callable[[SX], SX]) -> None:
        """Apply it to every expression that may have variables."""
        tables = (
            self.rates,
            self.residuals,
            self.readings,
            self._outputs,
            self._constraints,
            self.definitions,
        )
        for table in tables:
            table.update(zip(table, change(_stack(table, table)).elements(), strict=True))
        self.dead_times.rewrite(change)

    def _field(self, table: str, name: str, start: SX, fields: Mapping[str, object]) -> SX:
        place = f"{self.source}: {table}.{name}"
        own = {key: value for key, value in fields.items() if key not in FIELD_KEYS}
        record = (State if table == "states" else Algebraic).from_fields(place, own, (*FIELD_KEYS, *SIDES))
        spread = self.space.read_spread(place, fields)
        if spread.correlation_length and table != "states":
            raise ModelError(f"{place} has a correlation_length, but no noise of its own. Remove it.")
        self._check_is_known(f"{place}.{'initial' if table == 'states' else 'guess'}", start, spread.over)
        symbol = self._new_symbol(table, name)
        self.space.add_field(Field(place, symbol, self.space.domains[spread.over], spread, record, start))
        return symbol

    def _along(self, field: Field, place: str, value: object) -> SX:
        expression = self._expression(place, value, True)
        self.space.check_along(place, expression, field.domain)
        return expression

    def _new_name(self, table: str, name: str) -> str:
        return self.names.new_place(self.source, table, name)

    def _new_symbol(self, table: str, name: str) -> SX:
        self._equations = None
        return self.names.new_symbol(table, name)

    def _set_rate(self, state: SX | str, expression: SX | float, discrete: bool) -> None:
        table = "updates" if discrete else "derivatives"
        has_rates = self.rates or any(each.is_state and each.is_given for each in self.space.fields.values())
        if has_rates and discrete != self.discrete:
            raise ModelError(f"{self.source}: has both derivatives and updates. Use one kind for all states.")
        name = self.names.declared(self.source, table, state, "states")
        self._assign(self.rates, name, f"{self.source}: {table}.{name}", expression)
        self.discrete = discrete

    def _assign(self, expressions: dict[str, SX], name: str, place: str, expression: SX | float) -> None:
        field = self.space.fields.get(name)
        if name in expressions or (field.is_given if field else self.space.nodes_of(name)):
            raise ModelError(f"{place} is given twice. Remove one.")
        if field:
            field.equation = self._along(field, place, expression)
        else:
            expressions[name] = self._expression(place, expression)

    def _by_node(self, table: str, name: str, value: object) -> dict[str, SX]:
        place = f"{self.source}: {table}.{name}"
        if value is None:
            raise ModelError(f'{place} has no expression. Add "expression = ...".')
        values = self.space.by_node(place, name, self._expression(f"{place}.expression", value, True))
        for own in values:
            self._new_name(table, own)
        return values

    def _expression(self, place: str, value: object, may_vary: bool = False) -> SX:
        """Unless it `may_vary` along a domain, it is one number."""
        expression = self.names.expression(place, value)
        if not may_vary:
            self.space.check_along(place, expression, None)
        return self.space.resolved(expression)

    def _check_is_known(self, place: str, start: SX, position: str | None = None) -> None:
        for symbol in casadi.symvar(start):
            if symbol.name() not in self.parameters and symbol.name() != position:
                raise ModelError(f'{place} depends on "{symbol}". Use only numbers and parameters there.')


def _stack(expressions: dict[str, SX], names: dict[str, Any]) -> SX:
    return casadi.vertcat(SX(0, 1), *(expressions[name] for name in names))
