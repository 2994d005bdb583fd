"""How large a model file or object may be, since it may come from the network."""

from collections.abc import Iterator, Mapping
from typing import Any

import casadi
from casadi import SX

from plant_models.errors import ModelError

MAX_ENTRIES = 2_000  # of each table but the definitions
MAX_DEFINITIONS = 20_000
MAX_NODES = 10_000  # of a domain, in any model
MAX_CORRELATED_NODES = 300  # of a field, since every pair is listed
MAX_NAME_LENGTH = 200
MAX_TEXT = 500_000  # characters in all names, expressions and labels
MAX_LENGTH = 100_000  # of one expression
MAX_DEPTH = 50
MAX_BRANCH_OPERATIONS = 20_000  # A conditional copies its branches, so chains of them can grow exponentially.
MAX_EXPANDED_OPERATIONS = 2_000_000
MAX_OPERATIONS = 200_000  # in the finished equations, where what is shared counts once
MAX_MAGNITUDE = 1e100  # of a start, an sd or a sensor's 1/sd in any model, so that its square is finite

_REMEDY = "Make the model smaller, or write it in Python."


def check_tables(source: str, tables: Mapping[str, Mapping[str, Any]]) -> None:
    """Refuse what can be counted before anything is parsed."""
    for table, entries in tables.items():
        most = MAX_DEFINITIONS if table == "definitions" else MAX_ENTRIES
        if len(entries) > most:
            raise ModelError(
                f"{source}: {table} has {len(entries)} entries, and the limit is {most}. {_REMEDY}"
            )
        for name in entries:
            if len(name) > MAX_NAME_LENGTH:
                raise ModelError(
                    f"{source}: {table}.{name[:20]}... has a name of over {MAX_NAME_LENGTH} characters. "
                    "Shorten it."
                )
    if (length := sum(map(len, _texts(tables)))) > MAX_TEXT:
        raise ModelError(f"{source}: has {length} characters of text, and the limit is {MAX_TEXT}. {_REMEDY}")


def check_nodes(source: str, count: int) -> None:
    if count > MAX_ENTRIES:
        raise ModelError(
            f"{source}: the fields have {count} nodes, and the limit is {MAX_ENTRIES}. {_REMEDY}"
        )


def check_equations(source: str, equations: casadi.Function) -> None:
    if (count := equations.n_instructions()) > MAX_OPERATIONS:
        raise ModelError(
            f"{source}: the equations have {count} operations, and the limit is {MAX_OPERATIONS}. {_REMEDY}"
        )


class Budget:
    """Bounds the work of reading, in which each expression and conditional is walked with its definitions."""

    def __init__(self) -> None:
        self._left = MAX_EXPANDED_OPERATIONS

    def spend(self, place: str, expression: SX, nodes: int = 1) -> int:
        """Return the number of operations in `expression`, at that many nodes."""
        count = nodes * casadi.n_nodes(expression)
        self._left -= count
        if self._left < 0:
            raise ModelError(
                f"{place} takes the model past {MAX_EXPANDED_OPERATIONS} operations, counting a definition "
                f"in each expression that uses it, and a field at each node. {_REMEDY}"
            )
        return count


def _texts(tables: Mapping[str, Mapping[str, Any]]) -> Iterator[str]:
    for entries in tables.values():
        for name, entry in entries.items():
            values = entry.values() if isinstance(entry, Mapping) else [entry]
            yield from (text for text in (name, *values) if isinstance(text, str))
