"""A cell as a reading, as a limit, or as none: a status word, or a value that its quality flag disowns."""

import re
from functools import cached_property

from service.files.reading.columns import Matcher
from service.files.reading.numbers import CellError, Numbers, split_limit, split_suffix
from service.files.reading.records import with_replicates
from service.files.reading.source import Replicates
from service.files.reading.table import Table
from service.files.reading.titles import loose, same_unit
from service.sample import Value

_SWITCH = {"true": 1.0, "on": 1.0, "false": 0.0, "off": 0.0}
_STATUS = re.compile(r"\D*|#.*|-?1\.#\w+|\[-?\d+\] \D+|err(or)?\W*\d+", re.IGNORECASE)


class Readings:
    def __init__(self, table: Table, numbers: Numbers, matcher: Matcher) -> None:
        self._source = table.source
        self._numbers = numbers
        self._inputs = matcher.model.inputs
        self._sensors = matcher.model.sensors
        self._unit_of = matcher.unit_of

    def read(self, name: str, cell: str, line: int) -> Value:
        cell = with_replicates(cell)
        if not isinstance(cell, Replicates):
            return self._one(name, cell, line)
        if name not in self._sensors:
            raise CellError("starts a list, but only a sensor can have replicates. Give one number.")
        readings = (self._one(name, each, line) for each in cell.cells)
        return [reading for reading in readings if reading is not None] or None

    def _one(self, name: str, cell: str, line: int) -> float | str | None:
        if not cell:
            return None
        if (number := self._numbers.read(cell, line)) is not None:
            return number
        if name in self._inputs and cell.lower() in _SWITCH:
            return _SWITCH[cell.lower()]
        if _STATUS.fullmatch(cell):
            self._source.count(line, f'"{cell:.40}" is taken as no reading')
            return None
        side, limit = split_limit(cell)
        if not side:
            return self._quantity(name, cell, line)
        if name not in self._sensors:
            raise CellError("is a limit, which only a sensor's reading can be. Give a number.")
        return f"{side}{self._quantity(name, limit, line)!r}"

    def _quantity(self, name: str, cell: str, line: int) -> float:
        digits, unit = split_suffix(cell)
        if digits and (number := self._numbers.read(digits, line)) is not None:
            if not unit or same_unit(unit, self._unit_of(name)):
                return number
            if unit == "%":
                self._source.warn(
                    line, f'"{cell}" is read as a fraction, as the unit of {name} is not "%".', "%"
                )
                return number / 100
        raise CellError("is not a finite number in the model's unit. Leave the cell empty for no reading.")


class Quality:
    """One column of flags."""

    def __init__(self, table: Table, position: int, good: str | None) -> None:
        self.position, self._table = position, table
        self._good = None if good is None else {loose(flag) for flag in good.split(",")}
        self._is_yes_or_no = bool(re.search("valid|good", loose(table.header.titles[position])))

    def allows(self, cells: list[str], line: int) -> bool:
        if not (is_good := self._is_good(loose(cells[self.position]))):
            self._table.source.count(line, f'a value of quality "{cells[self.position]:.40}" is left out')
        return is_good

    def _is_good(self, flag: str) -> bool:
        if self._good is not None:
            return flag in self._good
        if not flag or flag.startswith(("good", "ok", "valid", "normal")):
            return True
        if self._is_yes_or_no:
            return flag in ("1", "true", "yes")
        if flag.isdecimal() and self._is_opc_classic:
            return len(flag) == 3 and 192 <= int(flag) <= 219
        if flag[0].isdecimal() or flag in ("true", "false"):
            raise CellError("is good in some systems and bad in others. Name the good flags, as in --good 0.")
        return False

    @cached_property
    def _is_opc_classic(self) -> bool:
        return any(cells[self.position] == "192" for _, cells in self._table.rows())
