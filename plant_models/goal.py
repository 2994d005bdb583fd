"""What a model's [control] table asks for, checked against the model."""

import copy
import math
import reprlib
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import casadi
from casadi import SX

from plant_models.control_records import Control, Duration, Limit, Options, Scenario, Target
from plant_models.errors import ModelError
from plant_models.expressions import Expression, parse_entry
from plant_models.limits import Budget, check_tables
from plant_models.model import Model
from plant_models.records import as_table
from plant_models.suggestions import did_you_mean

_COSTS = "running_cost", "final_cost"
_TABLES = "inputs", "targets", "limits", "guesses"
_KEYS = "duration", *_COSTS, *_TABLES, "scenarios"
_MOST_SCENARIOS = 1000


class Aim(NamedTuple):
    expression: SX
    target: Target


class Restriction(NamedTuple):
    expression: SX
    limit: Limit


class Branch(NamedTuple):
    """A scenario."""

    probability: float
    parameters: dict[str, float]


class Goal(NamedTuple):
    """Expressions are in the model's symbols. There is at least one scenario."""

    options: Options
    duration: Duration | None
    running_cost: SX
    final_cost: SX
    controls: dict[str, Control]  # within the inputs' own ranges
    targets: dict[str, Aim]
    limits: dict[str, Restriction]  # by their places in the model
    guesses: dict[str, SX]
    scenarios: list[Branch]
    mentioned: frozenset[str]

    @property
    def weighs_risk(self) -> bool:
        return self.options.risk_weight > 0 and self.options.risk_level > 0 and len(self.scenarios) > 1


def with_control(model: Model, changes: Mapping[str, Any]) -> Model:
    """A copy, with these keys laid over its [control] table, at any depth. None removes one.

    Raises ModelError.
    """
    changed = copy.copy(model)
    changes = as_table(f"{model.source}: control", changes)
    # Each of these two replaces the other.
    replaced = {"interval", "duration"} if changes.keys() & {"interval", "duration"} else set()
    kept = {key: value for key, value in model.control.items() if key not in replaced}
    changed.control = _overlaid(kept, changes, depth=3)
    read_goal(changed)
    return changed


def _overlaid(table: Mapping[str, Any], changes: Mapping[str, Any], depth: int) -> dict[str, Any]:
    merged = dict(table)
    for key, value in changes.items():
        if value is None:
            merged.pop(key, None)
        elif depth > 1 and isinstance(value, Mapping):
            former = merged.get(key)
            merged[key] = _overlaid(former if isinstance(former, Mapping) else {}, value, depth - 1)
        else:
            merged[key] = value
    return merged


def read_goal(model: Model) -> Goal:
    """Raises ModelError. Whether the table says enough for a plan is for the planner to judge."""
    if model.control:
        model.equations()  # so that fields have their nodes
    return _GoalReader(model).read()


class _GoalReader:
    def __init__(self, model: Model) -> None:
        self._model = model
        self._place = f"{model.source}: control"
        self._table = as_table(self._place, model.control)
        self._tables = {key: as_table(f"{self._place}.{key}", self._table.get(key, {})) for key in _TABLES}
        check_tables(model.source, {f"control.{key}": table for key, table in self._tables.items()})
        self._scope = model.scope()
        self._budget = Budget()
        self._mentioned: set[str] = set()

    def read(self) -> Goal:
        table = self._table
        others = {key: value for key, value in table.items() if key not in _KEYS}
        options = Options.from_fields(self._place, others, _KEYS)
        if options.interval and "duration" in table:
            raise ModelError(f"{self._place} has both an interval and a duration. Remove one.")
        running_cost, final_cost = (self._built(f"{self._place}.{key}", table.get(key, 0)) for key in _COSTS)
        targets = {name: self._aim(place, name, fields) for name, place, fields in self._entries("targets")}
        limits: dict[str, Restriction] = {}
        for name, place, fields in self._entries("limits"):
            limits |= self._restrictions(place, name, fields)
        return Goal(
            options,
            self._duration(),
            running_cost,
            final_cost,
            {name: self._control(place, name, fields) for name, place, fields in self._entries("inputs")},
            targets,
            limits,
            {name: self._guess(name, text) for name, text in self._tables["guesses"].items()},
            self._scenarios(),
            frozenset(self._mentioned),
        )

    def _entries(self, table: str) -> Iterator[tuple[str, str, dict[str, Any]]]:
        for name, entry in self._tables[table].items():
            place = f"{self._place}.{table}.{name}"
            yield name, place, as_table(place, entry)

    def _duration(self) -> Duration | None:
        place = f"{self._place}.duration"
        given = self._table.get("duration")
        if isinstance(given, Mapping):
            return Duration.from_fields(place, as_table(place, given))
        if given is None:
            return None
        if isinstance(given, bool) or not isinstance(given, int | float) or not 1e-100 <= given <= 1e100:
            raise ModelError(
                f"{place} must be a number above 0, or {{ min = ..., max = ... }}, not {reprlib.repr(given)}."
            )
        return Duration(min=given, max=given, guess=given)

    def _control(self, place: str, name: str, fields: dict[str, Any]) -> Control:
        inputs = self._model.inputs
        if name not in inputs:
            hint = did_you_mean(name, inputs) or " Declare it in [inputs]."
            raise ModelError(f"{place} is not one of the model's inputs.{hint}")
        if inputs[name].shape == "impulse":
            raise ModelError(f"{place} is an impulse, which cannot be planned. Give the dose as a rate.")
        control = Control.from_fields(place, fields)
        ends = {"min": max(control.min, inputs[name].min), "max": min(control.max, inputs[name].max)}
        if ends["min"] >= ends["max"]:
            raise ModelError(f"{place} has a range that is outside that of inputs.{name}. Make them overlap.")
        control = control.model_copy(update=ends)
        if control.guess is not None:
            control.check_start(f"{place}.guess", control.guess)
        return control

    def _aim(self, place: str, name: str, fields: dict[str, Any]) -> Aim:
        expression = self._own_expression(place, name, fields)
        return Aim(expression, Target.from_fields(place, fields, ("expression",)))

    def _restrictions(self, place: str, name: str, fields: dict[str, Any]) -> dict[str, Restriction]:
        """A limit on a field holds at each node."""
        expression = self._own_expression(place, name, fields, may_vary=True)
        limit = Limit.from_fields(place, fields, ("expression",))
        values = self._model.space.by_node(place, f"control.limits.{name}", expression)
        return {own: Restriction(value, limit) for own, value in values.items()}

    def _own_expression(self, place: str, name: str, fields: dict[str, Any], may_vary: bool = False) -> SX:
        """Take it out of the fields. An entry that is named after a variable needs none."""
        if "expression" not in fields and name not in self._scope:
            raise ModelError(f'{place} has no expression. Add "expression = ...".')
        expression = self._built(f"{place}.expression", fields.pop("expression", name), may_vary)
        if expression.is_constant():
            raise ModelError(f"{place}.expression is a constant. Use the model's variables in it.")
        return expression

    def _guess(self, name: str, text: object) -> SX:
        place = f"{self._place}.guesses.{name}"
        model = self._model
        if name not in model.states:
            hint = did_you_mean(name, model.states) or " An input's guess goes in control.inputs."
            raise ModelError(f"{place} is not one of the states.{hint}")
        guess = self._built(place, text)
        for symbol in casadi.symvar(guess):
            if symbol.name() != "t" and symbol.name() not in model.parameters:
                raise ModelError(f'{place} depends on "{symbol}". Use only t and parameters there.')
        return guess

    def _built(self, place: str, text: object, may_vary: bool = False) -> SX:
        parsed: Expression = parse_entry(place, text)
        if parsed.calls("delay"):
            raise ModelError(f"{place} calls delay. Put that in a definition, and use its name here.")
        self._mentioned.update(parsed.names())
        for name in self._model.definitions.keys() & parsed.names():
            if self._model.space.domain_of(place, self._model.definitions[name]):
                raise ModelError(
                    f'{place} uses the definition "{name}", which varies along a domain. '
                    "Write it out here, or take at(...) or integral(...) of it in another definition."
                )
        expression = parsed.build(self._scope, self._budget, self._model)
        if expression.is_constant() and not math.isfinite(float(expression)):
            raise ModelError(f"{place} comes to {float(expression)}. Make it a finite number.")
        if not may_vary:
            self._model.space.check_along(place, expression, None)
        return expression

    def _scenarios(self) -> list[Branch]:
        place = f"{self._place}.scenarios"
        entries = self._table.get("scenarios") or [{}]
        if not isinstance(entries, list | tuple) or len(entries) > _MOST_SCENARIOS:
            raise ModelError(
                f"{place} must be a list of at most {_MOST_SCENARIOS} tables. "
                "Begin each with [[control.scenarios]]."
            )
        branches = [
            self._scenario(f"{place}[{number}]", entry, 1 / len(entries))
            for number, entry in enumerate(entries, 1)
        ]
        total = math.fsum(branch.probability for branch in branches)
        if abs(total - 1) > 0.011:  # Thirds are written 0.33.
            raise ModelError(f"{place} have probabilities that add up to {total:g}. Make that 1.")
        return [branch._replace(probability=branch.probability / total) for branch in branches]

    def _scenario(self, place: str, entry: object, even_share: float) -> Branch:
        fields = as_table(place, entry)
        values = as_table(f"{place}.parameters", fields.pop("parameters", {}))
        record = Scenario.from_fields(place, fields, ("parameters",))
        parameters = self._model.parameters
        for name, value in values.items():
            own = f"{place}.parameters.{name}"
            if name not in parameters:
                raise ModelError(f"{own} is not one of the parameters.{did_you_mean(name, parameters)}")
            if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) <= 1e100:
                raise ModelError(f"{own} must be a finite number, not {reprlib.repr(value)}.")
            parameters[name].check_start(own, value)
        for delay in self._model.dead_times.delays:
            if not self._model.dead_times.length(delay.time, values) >= 0:
                raise ModelError(f"{place} makes the dead time {delay.time} negative. Keep it 0 or more.")
        return Branch(record.probability or even_share, {name: float(each) for name, each in values.items()})
