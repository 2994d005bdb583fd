"""Find the header among titles, comments and unit rows, and with it the delimiter."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import islice

from service.files.reading.columns import ROLES, Found, Matcher
from service.files.reading.dates import is_date
from service.files.reading.numbers import is_numeric
from service.files.reading.text import BLANKS, COMMENT, WIDE_BLANKS

MOST_LINES_ABOVE = 1000
MOST_UNIT_ROWS = 4

Splits = dict[str, list[str]]  # a line's cells, under each delimiter that it might have

_NO_READING = re.compile(r"#|$|nan$|n/?a$|null$|none$|true$|false$|on$|off$|.*(bad|err|fail|timeout)", re.I)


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

    @property
    def is_long(self) -> bool:
        return not self.variables

    @property
    def score(self) -> int:
        return len(self.variables) + len(self.roles)

    def cells_of(self, cells: list[str], *roles: str) -> list[str]:
        """Those of the variables, and of these roles."""
        columns = [*self.variables.values(), *(self.roles.get(role, ()) for role in roles)]
        return [cells[position] for each in columns for position in each if position < len(cells)]


def find_header(lines: Iterable[tuple[int, Splits]], matcher: Matcher) -> Header | None:
    """The line that names the most and has data under it. Nothing is read beyond the first row of data."""
    best: Header | None = None
    seen: list[tuple[int, Splits]] = []
    for index, (line, splits) in enumerate(islice(lines, MOST_LINES_ABOVE)):
        cells = splits[best.delimiter] if best else []
        is_comment = any(cells and COMMENT.match(cells[0]) for cells in splits.values())
        if best and cells and not is_comment and _is_data(cells, best):
            best.rows_above = index
            best.above = [each[best.delimiter] for _, each in seen]
            return best
        seen.append((line, splits))
        readings = (_as_header(line, index, *each, matcher) for each in splits.items())
        rival = max(filter(None, readings), key=lambda header: header.score, default=None)
        if rival and (not best or rival.score >= best.score or len(best.units) > MOST_UNIT_ROWS):
            best = rival
        elif best and any(cells):
            best.units.append(cells)
    if best and len(best.units) <= MOST_UNIT_ROWS:
        return best
    return _by_position(seen, matcher)


def _as_header(line: int, index: int, delimiter: str, cells: list[str], matcher: Matcher) -> Header | None:
    if matcher.numbered(len(cells)) and all(is_numeric(cell) or is_date(cell) for cell in cells if cell):
        return None  # A column's number has met a reading.
    titles = list(cells)
    if titles and titles[0] not in matcher.wanted.values() and (mark := COMMENT.match(titles[0])):
        titles[0] = titles[0][mark.end() :].strip()
    if delimiter in (BLANKS, WIDE_BLANKS) and titles and titles[0][-1:] in ("", ":"):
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
    if variables.keys() & matcher.model.sensors:
        roles = {role: roles[role] for role in ("time", "date") if role in roles}
        return Header(line, delimiter, titles, variables, roles, index + 1)
    return Header(line, delimiter, titles, {}, roles, index + 1) if is_long else None


def _is_data(cells: list[str], header: Header) -> bool:
    used = header.cells_of(cells, "time", "date", "value")
    if header.delimiter in (BLANKS, WIDE_BLANKS) and len(cells) < len(header.titles):
        return all(map(is_numeric, cells))
    if any(is_numeric(cell) or is_date(cell) for cell in used):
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
                if not index and not found and not any(cells[2:]) and len(matcher.model.sensors) == 1:
                    found = {name: [1] for name in matcher.model.sensors}
                if [0] not in found.values():
                    found.setdefault("time", [0])
            elif not all(re.fullmatch(r"[-+\d.,eE]*", cell) for cell in cells) or not any(cells):
                continue
            variables = {name: each for name, each in found.items() if name in matcher.wanted}
            roles = {role: each for role, each in found.items() if role in ROLES.keys() - variables}
            if not (variables.keys() & matcher.model.sensors or {"tag", "value"} <= roles.keys()):
                return None
            return Header(line, delimiter, [str(n + 1) for n in range(width)], variables, roles, index)
    return None
