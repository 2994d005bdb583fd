"""Find the header among titles, comments and unit rows, and with it the delimiter."""

import re
from collections.abc import Iterable, Iterator
from copy import copy
from dataclasses import dataclass, field
from itertools import islice, tee
from typing import NamedTuple

from service.files.reading.columns import MARKS, ROLES, Found, Matcher
from service.files.reading.dates import is_date
from service.files.reading.delimiters import Splits, cuts_titles
from service.files.reading.download import as_log_titles, is_download
from service.files.reading.numbers import is_number, is_numeric
from service.files.reading.text import BLANKS, COMMENT, WIDE_BLANKS

MOST_LINES_ABOVE = 1000
MOST_UNIT_ROWS = 4

_NO_READING = re.compile(r"#|$|nan$|n/?a$|null$|none$|true$|false$|on$|off$|.*(bad|err|fail|timeout)", re.I)


class TimeColumn(NamedTuple):
    position: int
    date: int | None  # the column of dates that is joined to it


@dataclass
class Header:
    line: int
    delimiter: str
    titles: list[str]
    variables: Found
    roles: Found
    rows_above: int  # how many come before the data
    units: list[list[str]] = field(default_factory=list)
    above: list[list[str]] = field(default_factory=list)
    is_comment: bool = False
    own_times: dict[str, TimeColumn] = field(default_factory=dict)  # of the variables that have one

    @property
    def is_long(self) -> bool:
        return not self.variables

    @property
    def score(self) -> int:
        return len(self.variables) + len(self.roles)

    @property
    def time_column(self) -> TimeColumn | None:
        """That of the variables with none of their own."""
        positions = [self.roles[role][0] for role in ("time", "date") if role in self.roles]
        return TimeColumn(positions[0], positions[1] if positions[1:] else None) if positions else None

    @property
    def used(self) -> set[int]:
        columns = [*self.variables.values(), *self.roles.values(), *self.own_times.values()]
        return {position for each in columns for position in each if position is not None}

    def cells_of(self, cells: list[str], *roles: str) -> list[str]:
        """Those of the variables, and of these roles."""
        columns = [*self.variables.values(), *(self.roles.get(role, ()) for role in roles)]
        return [cells[position] for each in columns for position in each if position < len(cells)]


def find_header(lines: Iterable[tuple[int, Splits]], matcher: Matcher) -> Header | None:
    """The line that names the most and has data under it. Nothing is read beyond the first row of data."""
    best: Header | None = None
    seen: list[tuple[int, Splits]] = []
    [below] = tee(islice(lines, MOST_LINES_ABOVE), 1)  # which can be copied, to look ahead
    for index, (line, splits) in enumerate(below):
        cells = splits[best.delimiter] if best else []
        if best and cells and not _is_comment(splits) and _is_data(cells, best):
            best.rows_above = index
            best.above = [each[best.delimiter] for _, each in seen]
            return best
        seen.append((line, splits))
        readings = (_as_header(line, index, *each, matcher) for each in splits.items())
        whole = (each for each in readings if each and not _is_cut(each, splits, copy(below)))
        rival = max(whole, key=lambda header: header.score, default=None)
        if rival and (not best or rival.score >= best.score or len(best.units) > MOST_UNIT_ROWS):
            best = rival
        elif best and any(cells):
            best.units.append(cells)
    # A line of numbers with nothing under it is no header, but a long table's row that names its tag.
    if best and len(best.units) <= MOST_UNIT_ROWS and not _holds_values(best.titles):
        return best
    return _by_position(seen, matcher) or _by_tags(seen, matcher)


def _is_comment(splits: Splits) -> bool:
    return any(cells and COMMENT.match(cells[0]) for cells in splits.values())


def _holds_values(cells: list[str]) -> bool:
    return any(is_numeric(cell) or is_date(cell) for cell in cells)


def _is_cut(header: Header, splits: Splits, below: Iterator[tuple[int, Splits]]) -> bool:
    if header.delimiter not in (BLANKS, WIDE_BLANKS):
        return False
    rows = (row for _, row in below if not _is_comment(row) and any(map(_holds_values, row.values())))
    return cuts_titles(header.delimiter, splits, next(rows, splits))


def _as_header(line: int, index: int, delimiter: str, cells: list[str], matcher: Matcher) -> Header | None:
    if matcher.numbered(len(cells)) and all(is_numeric(cell) or is_date(cell) for cell in cells if cell):
        return None  # A column's number has met a reading.
    titles = as_log_titles(cells, matcher) if is_download(cells) else list(cells)
    mark = COMMENT.match(titles[0]) if titles and titles[0] not in matcher.wanted.values() else None
    if mark:
        titles[0] = titles[0][mark.end() :].strip()
    if delimiter in (BLANKS, WIDE_BLANKS) and titles and titles[0].lstrip(MARKS)[-1:] in ("", ":"):
        del titles[0]  # a label, such as "#" or "Data:"
    variables = matcher.variables(titles)
    roles = matcher.roles(titles, variables)
    is_long = {"tag", "value"} <= roles.keys()
    if not (variables or roles):
        return None
    for name, positions in matcher.numbered(len(titles)).items():
        if name not in matcher.wanted:
            roles.setdefault(name, positions)
        elif not is_long:
            variables.setdefault(name, positions)
    if variables.keys() & matcher.anchors:
        roles = {role: roles[role] for role in ("time", "date") if role in roles}
        return Header(line, delimiter, titles, variables, roles, index + 1, is_comment=bool(mark))
    return Header(line, delimiter, titles, {}, roles, index + 1, is_comment=bool(mark)) if is_long else None


def _is_data(cells: list[str], header: Header) -> bool:
    used = header.cells_of(cells, "time", "date", "value")
    if header.delimiter in (BLANKS, WIDE_BLANKS) and len(cells) < len(header.titles):
        return all(map(is_numeric, cells))
    if _holds_values(used):
        return True
    # The time column may be still unknown, and the first reading a status.
    if len(cells) == len(header.titles) and not header.time_column:
        pairs = zip(header.titles, cells, strict=True)
        if _holds_values([cell for title, cell in pairs if header.is_long or "time" in title.lower()]):
            return True
    # Without times every row counts, even one with no reading.
    return bool(used) and not header.roles and all(_NO_READING.match(cell) for cell in used)


def _by_position(lines: list[tuple[int, Splits]], matcher: Matcher) -> Header | None:
    """For a table whose titles say nothing, or that has none, as a historian's export of one tag."""
    for index, (line, splits) in enumerate(lines):
        for delimiter, cells in splits.items():
            width = len(cells)
            if any(cell and COMMENT.match(cell) for cell in cells[:1]) or width < 2:
                continue
            found = matcher.numbered(width)
            if is_date(cells[0]):
                if not index and not found and not any(cells[2:]) and len(matcher.anchors) == 1:
                    found = {name: [1] for name in matcher.anchors}
                if [0] not in found.values():
                    found.setdefault("time", [0])
            elif not all(re.fullmatch(r"[-+\d.,eE]*", cell) for cell in cells) or not any(cells):
                continue
            variables = {name: each for name, each in found.items() if name in matcher.wanted}
            roles = {role: each for role, each in found.items() if role in ROLES.keys() - variables}
            if not (variables.keys() & matcher.anchors or {"tag", "value"} <= roles.keys()):
                return None
            return Header(line, delimiter, [str(n + 1) for n in range(width)], variables, roles, index)
    return None


def _by_tags(lines: list[tuple[int, Splits]], matcher: Matcher) -> Header | None:
    """For a long table whose titles say too little, or that has none: a row of numbers names a sensor."""
    for _, splits in lines:
        for delimiter, cells in splits.items():
            found = matcher.variables(cells) if any(map(is_number, cells)) else {}
            if tags := [found[name][0] for name in matcher.anchors if name in found]:
                return _over_long_row(lines, delimiter, cells, tags[0], matcher)
    return None


def _over_long_row(
    lines: list[tuple[int, Splits]], delimiter: str, cells: list[str], tag: int, matcher: Matcher
) -> Header | None:
    rows = {at: row[delimiter] for at, (_, row) in enumerate(lines) if len(row[delimiter]) == len(cells)}
    first = next(index for index, row in rows.items() if _holds_values(row))
    top = max((index for index in rows if index < first), default=first)
    titles = rows[top] if top < first else [str(position + 1) for position in range(len(cells))]
    roles = matcher.roles(titles, {"tag": [tag]}) | {"tag": [tag]}
    roles |= {role: each for role, each in matcher.numbered(len(cells)).items() if role in ROLES}
    if "value" not in roles:
        numbers = [at for at, cell in enumerate(cells) if is_number(cell) and [at] not in roles.values()]
        if len(numbers) != 1:
            return None
        roles["value"] = numbers
    return Header(lines[top][0], delimiter, titles, {}, roles, first)
