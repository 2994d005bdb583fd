"""A CSV file as rows of text."""

import csv
from collections.abc import Iterator
from pathlib import Path

from service.errors import Refusal


def read_rows(path: Path) -> Iterator[tuple[int, list[str]]]:
    """Each row that is not a blank line, with its line number."""
    reader = csv.reader(_read_lines(path), skipinitialspace=True, strict=True)
    try:
        for cells in reader:
            if cells:
                yield reader.line_num, [cell.strip() for cell in cells]
    except csv.Error as error:
        raise Refusal(
            f"{path}, line {reader.line_num}: not valid CSV ({error}). Check its quotes and line endings."
        ) from error


def _read_lines(path: Path) -> Iterator[str]:
    # Split as bytes: text mode would count a line that ends in CR CR LF twice.
    try:
        with path.open("rb") as file:
            for number, line in enumerate(file, start=1):
                try:
                    yield line.decode("utf-8-sig").rstrip() + "\n"
                except UnicodeDecodeError as error:
                    raise Refusal(f"{path}, line {number}: not UTF-8 text. Save it as UTF-8 CSV.") from error
    except OSError as error:
        raise Refusal(f"Cannot read {path}: {error.strerror}. Check the path.") from error
