"""Any model as plain data, and back. Snapshots are stored, so later releases must read them.

A Python model may use operations that a model file cannot spell, so the equations are kept as their graph:
a list of nodes, each ["SYMBOL", name], ["CONST", number as text] or [operation, earlier nodes...].
"""

from collections.abc import Iterator, Mapping
from typing import Any

import casadi
from casadi import SX

from plant_models.errors import ModelError
from plant_models.goal import read_goal
from plant_models.graph import apply
from plant_models.model import Model
from plant_models.space.domain import Domain, Profile

_TABLES = ("parameters", "inputs", "algebraics", "states", "sensors", "outputs", "constraints")
_NOT_IN_FIRST_RELEASE: dict[str, Any] = {
    "description": "",
    "delays": [],
    "outputs": {},
    "output_expressions": [],
    "constraints": {},
    "constraint_expressions": [],
    "correlations": [],
    "control": {},
    "definitions": {},
    "invariants": {},
    "domains": {},
}
# By name, since CasADi's numbers change between releases.
_OPERATIONS = {name[3:]: getattr(casadi, name) for name in dir(casadi) if name.startswith("OP_")}
_NAMES = {number: name for name, number in _OPERATIONS.items()}


def to_snapshot(model: Model) -> dict[str, Any]:
    """A model that calls a CasADi Function is refused with a ModelError."""
    model.equations()
    delays = model.dead_times.delays
    inputs = [*model.inputs, *(delay.symbol.name() for delay in delays)]
    variables = (["t"], model.states, model.algebraics, inputs, model.parameters)
    nodes: list[list[Any]] = [["SYMBOL", name] for names in variables for name in names]
    places = {name: index for index, (_, name) in enumerate(nodes)}
    arguments = [[places[name] for name in names] for names in variables]
    [starts] = _add_nodes(model, model.initial_state(), arguments[-1:], nodes)
    delayed = [
        _add_nodes(model, model.function_of("delay", source=delay.source, time=delay.time), arguments, nodes)
        for delay in delays
    ]
    rates, residuals, readings = _add_nodes(model, model.equations(), arguments, nodes)
    outputs, constraints = _add_nodes(model, model.derived(), arguments, nodes)
    tables = {
        table: {name: record.model_dump(exclude_unset=True) for name, record in getattr(model, table).items()}
        for table in _TABLES
    }
    return (
        tables
        | _control_of(model, arguments, nodes)
        | {
            "name": model.name,
            "source": model.source,
            "time_unit": model.time_unit,
            "discrete": model.discrete,
            "settings": model.settings,
            "nodes": nodes,
            "starts": starts,
            "rates": rates,
            "residuals": residuals,
            "readings": readings,
            "description": model.description,
            "delays": [[source, time] for [source], [time] in delayed],
            "output_expressions": outputs,
            "constraint_expressions": constraints,
            "correlations": model.correlations.entries(),
            "invariants": model.invariants,
            "domains": {name: _stored(domain) for name, domain in model.space.domains.items()},
        }
    )


def _stored(domain: Domain) -> dict[str, Any]:
    """What is needed to evaluate the fields, whose equations are already those of their nodes."""
    fields = {
        name: {
            "nodes": [node.name() for node in profile.nodes.elements()],
            "slopes": {side: slope.name() for side, slope in profile.slopes.items()},
        }
        for name, profile in domain.profiles.items()
    }
    return {"extent": domain.extent.model_dump(mode="json", exclude_unset=True), "fields": fields}


def _restore(model: Model, name: str, stored: Mapping[str, Any]) -> None:
    model.domain(name, **stored["extent"])
    domain = model.space.domains[name]
    symbols = model.names.symbols
    for field, profile in stored["fields"].items():
        domain.fields[field] = model.names.new_symbol("fields", field)
        nodes = casadi.vertcat(*(symbols[node] for node in profile["nodes"]))
        domain.profiles[field] = Profile(
            nodes, {side: symbols[slope] for side, slope in profile["slopes"].items()}
        )


def _control_of(model: Model, arguments: list[list[int]], nodes: list[list[Any]]) -> dict[str, Any]:
    """The table, with the definitions that it names."""
    if not model.control:
        return {}
    names = sorted(read_goal(model).mentioned & model.definitions.keys())
    values = casadi.vertcat(SX(0, 1), *(model.definitions[name] for name in names))
    [roots] = _add_nodes(model, model.function_of("definitions", values=values), arguments, nodes)
    return {"control": model.control, "definitions": dict(zip(names, roots, strict=True))}


def from_snapshot(snapshot: Mapping[str, Any]) -> Model:
    snapshot = {**_NOT_IN_FIRST_RELEASE, **snapshot}
    model = Model(
        snapshot["name"],
        snapshot["time_unit"],
        source=snapshot["source"],
        description=snapshot["description"],
    )
    model.settings = dict(snapshot["settings"])
    symbols = {"t": model.t}
    declarations: dict[str, Any] = {
        "parameters": model.parameter,
        "inputs": model.input,
        "algebraics": model.algebraic,
    }
    for table, declare in declarations.items():
        symbols |= {name: declare(name, **fields) for name, fields in snapshot[table].items()}

    graph = _Graph(snapshot["nodes"], symbols)

    def paired(table: str, roots: str) -> Iterator[tuple[str, SX]]:
        return zip(snapshot[table], map(graph.expression, snapshot[roots]), strict=True)

    # In the order of the nodes, so that each symbol is declared before an operation uses it.
    for name, start in paired("states", "starts"):
        symbols[name] = model.state(name, start, **snapshot["states"][name])
    for source, time in snapshot["delays"]:
        delayed = model.delay(graph.expression(source), graph.expression(time))
        symbols[delayed.name()] = delayed
    for name, rate in paired("states", "rates"):
        (model.update if snapshot["discrete"] else model.derivative)(name, rate)
    for name, residual in paired("algebraics", "residuals"):
        model.equation(name, residual)
    for name, reading in paired("sensors", "readings"):
        model.sensor(name, reading, **snapshot["sensors"][name])
    for name, expression in paired("outputs", "output_expressions"):
        model.output(name, expression, **snapshot["outputs"][name])
    for name, expression in paired("constraints", "constraint_expressions"):
        model.constraint(name, expression, **snapshot["constraints"][name])
    for entry in snapshot["correlations"]:
        model.correlation(*entry)
    for name, root in snapshot["definitions"].items():
        model.definition(name, graph.expression(root))
    for name, stored in snapshot["domains"].items():
        _restore(model, name, stored)
    model.invariants = dict(snapshot["invariants"])
    model.control = dict(snapshot["control"])
    return model


def _add_nodes(
    model: Model, function: casadi.Function, arguments: list[list[int]], nodes: list[list[Any]]
) -> list[list[int]]:
    """Append the function's operations to `nodes`, and return the nodes of each of its results."""
    results = [[0] * function.nnz_out(index) for index in range(function.n_out())]
    registers: dict[int, int] = {}
    for step in range(function.n_instructions()):
        operation = _NAMES[function.instruction_id(step)]
        if operation == "CALL":
            raise ModelError(f"{model.source}: calls a CasADi Function, which cannot be stored. Inline it.")
        sources, targets = function.instruction_input(step), function.instruction_output(step)
        if operation == "INPUT":
            registers[targets[0]] = arguments[sources[0]][sources[1]]
        elif operation == "OUTPUT":
            results[targets[0]][targets[1]] = registers[sources[0]]
        else:
            if operation == "CONST":  # as text, since JSON has no infinity
                nodes.append([operation, repr(function.instruction_constant(step))])
            else:
                nodes.append([operation, *(registers[source] for source in sources)])
            registers[targets[0]] = len(nodes) - 1
    return results


class _Graph:
    """Builds the nodes in order, and only as far as asked, while `symbols` is still being filled."""

    def __init__(self, nodes: list[list[Any]], symbols: Mapping[str, SX]) -> None:
        self._nodes = nodes
        self._symbols = symbols
        self._built: list[SX | None] = []  # None for a symbol

    def expression(self, node: int) -> SX:
        for operation, *operands in self._nodes[len(self._built) : node + 1]:
            if operation == "SYMBOL":
                self._built.append(None)
            elif operation == "CONST":
                self._built.append(SX(float(operands[0])))
            else:
                self._built.append(apply(_OPERATIONS[operation], *map(self.expression, operands)))
        built = self._built[node]
        return self._symbols[self._nodes[node][1]] if built is None else built
