"""JSON Lines as rows, under a header of all their keys."""

import json
from collections.abc import Iterator
from typing import Any

from service.errors import Refusal
from service.files.reading.extras import SD, SET, SET_SD
from service.files.reading.source import Replicates, Row, Source, Typed
from service.files.reading.text import COMMENT, read_lines

MOST_KEYS = 10_000

# The standard library's parser takes the NaN that Python's loggers write.
_DECODER = json.JSONDecoder(parse_float=Typed, parse_int=Typed, parse_constant=str)


def holds_records(source: Source) -> bool:
    lines = (line.strip() for line in read_lines(source, ()) if line.strip() and not COMMENT.match(line))
    first = next(lines, "")
    return first == "[" or first.startswith(("{", "[{"))  # A list is refused here, and not misread as text.


def read_keys(source: Source, names: list[str]) -> list[str]:
    keys: dict[str, str] = {}
    for line, record in _records(source, names):
        keys |= record
        if len(keys) > MOST_KEYS:
            raise Refusal(f"{source.place(line)}: over {MOST_KEYS} different keys. Keep those that you need.")
    return list(keys)


def read_records(source: Source, names: list[str], keys: list[str]) -> Iterator[Row]:
    yield 1, keys
    for line, record in _records(source, names):
        yield line, [record.get(key, "") for key in keys]


def _records(source: Source, names: list[str]) -> Iterator[tuple[int, dict[str, str]]]:
    for number, line in enumerate(read_lines(source, names), start=1):
        if not line.strip() or COMMENT.match(line):
            continue
        try:
            record = _DECODER.decode(line)
        except (ValueError, RecursionError):
            record = None
        if not isinstance(record, dict):
            raise Refusal(f"{source.place(number)}: not a JSON object. Write one whole object on each line.")
        if isinstance(record.get("values"), dict):
            record = flattened(record)
        yield number, {key.encode(errors="replace").decode(): _cell(value) for key, value in record.items()}


def flattened(sample: dict[str, Any]) -> dict[str, Any]:
    """A sample of the HTTP API, under the titles of a table."""
    tables = {
        key: sample[key] or {} for key in ("sds", "set") if isinstance(sample.get(key, ""), dict | None)
    }
    record = {key: value for key, value in sample.items() if key != "values" and key not in tables}
    record |= sample["values"]
    record |= {name + SD: sd for name, sd in tables.get("sds", {}).items()}
    for name, start in tables.get("set", {}).items():
        if isinstance(start, dict):
            record |= {name + SET: start.get("value"), name + SET_SD: start.get("sd")}
        else:
            record[name + SET] = start
    return record


def with_replicates(cell: str) -> str:
    """A table's cell may hold a list as JSON writes it. Any other cell stays as it is."""
    try:
        return _cell(_DECODER.decode(cell)) if cell.startswith("[") else cell
    except (ValueError, RecursionError):
        return cell


def _cell(value: object) -> str:
    return Replicates([_text(item) for item in value]) if isinstance(value, list) else _text(value)


def _text(value: object) -> str:
    if isinstance(value, Typed):
        return value
    return "" if value is None else str(value).encode(errors="replace").decode().strip()
