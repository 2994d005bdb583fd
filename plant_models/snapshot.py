"""Any model as plain data, and back. Snapshots are stored, so later releases must read them.

A Python model may use operations that a model file cannot spell, so the equations are kept as their graph:
a list of nodes, each ["SYMBOL", name], ["CONST", number as text] or [operation, earlier nodes...].
"""

from collections.abc import Iterator, Mapping
from typing import Any

import casadi
from casadi import SX

from plant_models.errors import ModelError
from plant_models.model import Model

_TABLES = ("parameters", "inputs", "algebraics", "states", "sensors")
# By name, since CasADi's numbers change between releases.
_OPERATIONS = {name[3:]: getattr(casadi, name) for name in dir(casadi) if name.startswith("OP_")}
_NAMES = {number: name for name, number in _OPERATIONS.items()}


def to_snapshot(model: Model) -> dict[str, Any]:
    """A model that calls a CasADi Function is refused with a ModelError."""
    variables = (["t"], model.states, model.algebraics, model.inputs, model.parameters)
    nodes: list[list[Any]] = [["SYMBOL", name] for names in variables for name in names]
    places = {name: index for index, (_, name) in enumerate(nodes)}
    arguments = [[places[name] for name in names] for names in variables]
    [starts] = _add_nodes(model, model.initial_state(), arguments[-1:], nodes)
    rates, residuals, readings = _add_nodes(model, model.equations(), arguments, nodes)
    tables = {
        table: {name: record.model_dump(exclude_unset=True) for name, record in getattr(model, table).items()}
        for table in _TABLES
    }
    return tables | {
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
    }


def from_snapshot(snapshot: Mapping[str, Any]) -> Model:
    model = Model(snapshot["name"], snapshot["time_unit"], source=snapshot["source"])
    model.settings = dict(snapshot["settings"])
    symbols = {"t": model.t}
    declarations: dict[str, Any] = {
        "parameters": model.parameter,
        "inputs": model.input,
        "algebraics": model.algebraic,
    }
    for table, declare in declarations.items():
        symbols |= {name: declare(name, **fields) for name, fields in snapshot[table].items()}

    def paired(table: str, roots: str, built: list[SX]) -> Iterator[tuple[str, SX]]:
        return zip(snapshot[table], (built[root] for root in snapshot[roots]), strict=True)

    # The starts come first in the graph and use no state, so they can be built before the states exist.
    early = _build(snapshot["nodes"][: max(snapshot["starts"]) + 1], symbols)
    for name, start in paired("states", "starts", early):
        symbols[name] = model.state(name, start, **snapshot["states"][name])
    built = _build(snapshot["nodes"], symbols)
    for name, rate in paired("states", "rates", built):
        (model.update if snapshot["discrete"] else model.derivative)(name, rate)
    for name, residual in paired("algebraics", "residuals", built):
        model.equation(name, residual)
    for name, reading in paired("sensors", "readings", built):
        model.sensor(name, reading, **snapshot["sensors"][name])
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


def _build(nodes: list[list[Any]], symbols: Mapping[str, SX]) -> list[SX]:
    built: list[SX] = []
    for operation, *operands in nodes:
        if operation == "SYMBOL":
            built.append(symbols.get(operands[0]))
        elif operation == "CONST":
            built.append(SX(float(operands[0])))
        else:
            apply = SX.unary if len(operands) == 1 else SX.binary
            built.append(apply(_OPERATIONS[operation], *(built[operand] for operand in operands)))
    return built
