"""Build a model from the tables of a model file."""

import reprlib
from collections.abc import Callable, Mapping
from datetime import date
from graphlib import CycleError, TopologicalSorter
from typing import Any, NamedTuple

from casadi import SX

from plant_models.errors import ModelError
from plant_models.expressions import Expression, parse_entry
from plant_models.goal import read_goal
from plant_models.limits import Budget, check_equations, check_nodes, check_tables
from plant_models.model import Model
from plant_models.records import as_table
from plant_models.space.records import SIDES
from plant_models.suggestions import did_you_mean

TABLES = (
    "domains",
    "states",
    "inputs",
    "parameters",
    "definitions",
    "algebraics",
    "derivatives",
    "updates",
    "sensors",
    "outputs",
    "constraints",
    "correlations",
    "estimator",
    "control",
)
KEYS = ("name", "description", "time_unit", *TABLES)


def read_model(document: Mapping[str, Any], default_name: str, source: str | None = None) -> Model:
    model = Model(
        document.get("name", default_name),
        document.get("time_unit", "s"),
        source=source,
        description=document.get("description", ""),
    )
    for key in document:
        if key not in KEYS:
            raise ModelError(f'{model.source}: has the unknown key "{key}".{did_you_mean(str(key), KEYS)}')
    _Reader(model, document).read()
    check_equations(model.source, model.equations())
    check_equations(model.source, model.derived())
    return model


def read_settings(table: Mapping[str, Any]) -> dict[str, Any]:
    settings = dict(table)
    if isinstance(origin := settings.get("time_origin"), date):  # TOML's own, with no quotes
        settings["time_origin"] = origin.isoformat()
    return settings


class _Condition(NamedTuple):
    field: str
    side: str
    place: str
    text: object


class _Reader:
    def __init__(self, model: Model, document: Mapping[str, Any]) -> None:
        self.model = model
        self.tables = {name: self.table(name, document.get(name, {})) for name in TABLES}
        check_tables(model.source, self.tables)
        self.budget = Budget()
        self.scope = {"t": model.t}
        self.mentioned: set[str] = set()
        self.conditions: list[_Condition] = []
        self.definitions = {
            name: self.parse(f"definitions.{name}", entry)
            for name, entry in self.tables["definitions"].items()
        }

    def read(self) -> None:
        model, tables, scope = self.model, self.tables, self.scope
        for name, fields in self.entries("domains").items():
            scope[name] = model.domain(name, **fields)
        for name, entry in tables["parameters"].items():
            fields = (
                self.table(f"parameters.{name}", entry) if isinstance(entry, Mapping) else {"value": entry}
            )
            scope[name] = model.parameter(name, **fields)
        for name, fields in self.entries("inputs").items():
            scope[name] = model.input(name, **fields)
        equations = {}
        for name, fields in self.entries("algebraics").items():
            if "equation" in fields:
                equations[name] = fields.pop("equation")
            if "over" in fields and "guess" in fields:
                fields["guess"] = self.build(f"algebraics.{name}.guess", fields["guess"])
            scope[name] = model.algebraic(name, **self.without_conditions("algebraics", name, fields))
        order = self.definition_order()
        self.read_states(order)
        check_nodes(model.source, model.space.nodes_to_come())
        for name in order:
            if name in self.definitions:
                self.define(name)
        for name, side, place, text in self.conditions:
            model.boundary(name, **{side: self.build(place, text)})
        for name, text in equations.items():
            model.equation(name, self.build(f"algebraics.{name}.equation", text))
        for table, assign in (("derivatives", model.derivative), ("updates", model.update)):
            for name, text in tables[table].items():
                assign(name, self.build(f"{table}.{name}", text))
        for name, fields in self.entries("sensors").items():
            if "measures" in fields:
                fields["measures"] = self.build(f"sensors.{name}.measures", fields["measures"])
            model.sensor(name, **fields)
        self.read_derived("outputs", model.output)
        self.read_derived("constraints", model.constraint)
        self.read_correlations()
        model.settings = read_settings(tables["estimator"])
        model.control = tables["control"]
        self.mentioned |= read_goal(model).mentioned
        model.unused_definitions = [name for name in tables["definitions"] if name not in self.mentioned]

    def read_derived(self, table: str, declare: Callable[..., None]) -> None:
        for name, entry in self.tables[table].items():
            place = f"{table}.{name}"
            fields = self.table(place, entry) if isinstance(entry, Mapping) else {"expression": entry}
            if "expression" in fields:
                fields["expression"] = self.build(f"{place}.expression", fields["expression"])
            declare(name, **fields)

    def read_correlations(self) -> None:
        for kind, entries in self.tables["correlations"].items():
            for entry in entries if isinstance(entries, list | tuple) else [entries]:
                if not (isinstance(entry, list | tuple) and len(entry) == 3):
                    raise ModelError(
                        f"{self.model.source}: correlations.{kind} has {reprlib.repr(entry)}. "
                        'Give a list of two names and a number each, such as [["a", "b", 0.5]].'
                    )
                self.model.correlation(kind, *entry)

    def read_states(self, definition_order: list[str]) -> None:
        # A start may use the definitions that involve no state, so those are built first.
        for name in definition_order:
            if all(used in self.scope or used == "pi" for used in self.definitions[name].names()):
                self.define(name)
        for name, fields in self.entries("states").items():
            if "initial" in fields:
                initial = self.parse(f"states.{name}.initial", fields["initial"])
                for used in initial.names():
                    if used in self.tables["states"] or used in self.definitions:
                        raise ModelError(
                            f'{initial.place} depends on "{used}". Use only numbers and parameters there.'
                        )
                fields["initial"] = initial.build(self.scope, self.budget, self.model)
            self.scope[name] = self.model.state(name, **self.without_conditions("states", name, fields))

    def without_conditions(self, table: str, name: str, fields: dict[str, Any]) -> dict[str, Any]:
        """They are put aside until every name is declared."""
        for side in SIDES:
            if side in fields:
                self.conditions.append(_Condition(name, side, f"{table}.{name}.{side}", fields.pop(side)))
        return fields

    def definition_order(self) -> list[str]:
        needs = {
            name: [used for used in expression.names() if used in self.definitions]
            for name, expression in self.definitions.items()
        }
        try:
            return list(TopologicalSorter(needs).static_order())
        except CycleError as error:
            circle = " -> ".join(reversed(error.args[1]))
            raise ModelError(
                f"{self.model.source}: definitions are circular: {circle}. Make one of them an algebraic."
            ) from None

    def define(self, name: str) -> None:
        self.scope[name] = self.model.definition(
            name, self.definitions.pop(name).build(self.scope, self.budget, self.model)
        )

    def build(self, place: str, text: object) -> SX:
        return self.parse(place, text).build(self.scope, self.budget, self.model)

    def parse(self, place: str, text: object) -> Expression:
        expression = parse_entry(f"{self.model.source}: {place}", text)
        self.mentioned.update(expression.names())
        return expression

    def entries(self, table: str) -> dict[str, dict[str, Any]]:
        return {name: self.table(f"{table}.{name}", entry) for name, entry in self.tables[table].items()}

    def table(self, place: str, value: object) -> dict[str, Any]:
        return as_table(f"{self.model.source}: {place}", value)
