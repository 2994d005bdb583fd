"""A log as a stream of samples."""

import math
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path

from plant_models import Model
from service.errors import Refusal
from service.files.columns import Columns, match_columns
from service.files.rows import read_rows
from service.sample import Sample


def read_log(path: Path, model: Model) -> Iterator[tuple[str, Sample]]:
    """Each sample with its place in the file. The header is checked at once, the rows as they are read."""
    rows = read_rows(path)
    line, header = next(rows, (0, []))
    if not header:
        raise Refusal(f"{path} is empty. A log has a header line, then one line per sample.")
    columns = match_columns(header, model, f"{path}, line {line}")

    def samples() -> Iterator[tuple[str, Sample]]:
        for line, cells in rows:
            # Without times, an empty row is a sample that has no readings; with them, it is padding.
            if any(cells) or columns.time is None:
                place = f"{path}, line {line}"
                yield place, _read_sample(cells, header, columns, place)

    return samples()


def _read_sample(cells: list[str], header: list[str], columns: Columns, place: str) -> Sample:
    if len(cells) != len(header):
        raise Refusal(
            f"{place}: {len(cells)} cells, where the header has {len(header)}. "
            "Leave a cell empty for a missing reading, and write decimals with a point."
        )

    def cell(position: int) -> tuple[str, str]:
        return cells[position], f'{place}, column "{header[position]}"'

    time = None if columns.time is None else _read_time(*cell(columns.time))
    return Sample(time, {name: _read_value(*cell(position)) for name, position in columns.values.items()})


def _read_time(text: str, place: str) -> float | str:
    if (number := _finite_number(text)) is not None:
        return number
    try:
        datetime.fromisoformat(text)
    except ValueError:
        raise Refusal(
            f'{place}: "{text}" is not a time. Write a number, or ISO 8601 such as 2030-01-31T12:00:00Z.'
        ) from None
    return text


def _read_value(text: str, place: str) -> float | None:
    number = _finite_number(text)
    if number is None and text:
        raise Refusal(f'{place}: "{text}" is not a finite number. Leave the cell empty for no reading.')
    return number


def _finite_number(text: str) -> float | None:
    try:
        number = float(text)
    except ValueError:
        return None
    return number if math.isfinite(number) else None
