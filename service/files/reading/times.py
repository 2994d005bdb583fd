"""A row's time, as a number in the model's unit or as a timestamp."""

import re
from collections import defaultdict
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from itertools import islice

from service.files.reading.dates import Dates, is_date
from service.files.reading.numbers import CellError, Numbers, split_suffix
from service.files.reading.options import ReadOptions
from service.files.reading.table import Table
from service.files.reading.titles import SECONDS, loose
from service.files.reading.wall_clock import WallClock

EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_ORIGINS = {"epoch": (EPOCH, 1.0), "epoch-ms": (EPOCH, 1e-3), "serial": (datetime(1899, 12, 30), 86400.0)}
_CLOCK = re.compile(r"(?:(\d{1,9}):)?(\d{1,9}):([0-5]\d)([.,]\d+)?\s?(?:([ap])\.?m\.?)?", re.IGNORECASE)


def in_units(time: float | str, seconds_per_unit: float) -> float:
    """A number by which times can be compared."""
    if not isinstance(time, str):
        return time
    stamp = datetime.fromisoformat(time)
    return (stamp.replace(tzinfo=stamp.tzinfo or UTC) - EPOCH).total_seconds() / seconds_per_unit


class Times:
    def __init__(
        self, table: Table, numbers: Numbers, options: ReadOptions, unit_seconds: float, sample_time: object
    ) -> None:
        roles = table.header.roles
        self.position = (roles.get("time") or roles["date"])[0]
        self._date = roles["date"][0] if {"time", "date"} <= roles.keys() else None
        self._table, self._numbers, self._source = table, numbers, table.source
        self._unit_seconds, self._sample_time = unit_seconds, sample_time
        self._unit: str | None = options.time_unit
        self._zone = options.timezone or ("UTC" if loose(table.unit(self.position)) == "utc" else None)
        self._dates = Dates(
            table.source, options.date_order, lambda: (self.text(row) for _, row in table.rows())
        )
        self.rewind()

    def rewind(self) -> None:
        self._clocks: dict[str, WallClock] = defaultdict(lambda: WallClock(self._source, self._zone))
        self._kind: type | None = None

    def text(self, cells: list[str]) -> str:
        cell = cells[self.position]
        if self._date is None or ":" not in cell or is_date(cell) or not cells[self._date]:
            return cell
        return f"{re.sub('[T ]00:00(:00)?$', '', cells[self._date])} {cell}"

    def read(self, text: str, line: int, series: str = "") -> float | str:
        """Each tag of a long table is a series of its own."""
        try:
            time = self._read(text, line, self._clocks[series])
        except OverflowError:
            raise CellError("is outside the calendar. Correct it, or check --time-unit.") from None
        self._kind = self._kind or type(time)
        if type(time) is not self._kind:
            raise CellError("is not the kind of time that the rows above have. Write them all one way.")
        return time

    def _read(self, text: str, line: int, clock: WallClock) -> float | str:
        if ":" not in text and (number := self._numbers.read(text, line)) is not None:
            if self._date is not None:
                self._source.warn(line, "the time is a number, so the date column is not used.")
            self._unit = self._unit or self._infer_unit(number, text, line)
            if self._unit in _ORIGINS:
                origin, scale = _ORIGINS[self._unit]
                # A spreadsheet keeps no more than milliseconds.
                since = timedelta(seconds=round(number * scale, 3 if self._unit == "serial" else 6))
                return clock.placed(origin + since, line).isoformat()
            return self._scaled(number, SECONDS.get(self._unit, self._unit_seconds))
        stamp = None
        with suppress(ValueError):
            stamp = datetime.fromisoformat(text)
        if stamp:
            placed = clock.placed(stamp, line)
            return text if placed is stamp else placed.isoformat()
        if stamp := self._dates.read(text, line):
            return clock.placed(stamp, line).isoformat()
        if parts := _CLOCK.fullmatch(text):
            return self._scaled(clock.elapsed(*self._clock_seconds(parts, line), line), 1.0)
        digits, unit = split_suffix(text)
        if unit in SECONDS and (number := self._numbers.read(digits, line)) is not None:
            return self._scaled(number, SECONDS[unit])
        raise CellError("is not a time. Write a number, or a date such as 2030-01-31 12:00:00.")

    def _scaled(self, number: float, seconds: float) -> float:
        return (
            number
            if seconds == self._unit_seconds
            else float(f"{number * seconds / self._unit_seconds:.15g}")
        )

    def _clock_seconds(self, parts: re.Match[str], line: int) -> tuple[float, float]:
        """The time on a clock, and the time that the clock takes to go round."""
        hours, minutes, seconds, fraction, half = parts.groups("")
        if not hours and not fraction and self._unit != "s":
            hours, minutes, seconds = minutes, seconds, "0"
            if not self._unit and not half:
                notice = (
                    f'"{parts[0]}" is read as hours and minutes. For minutes and seconds, give --time-unit s.'
                )
                self._source.warn(line, notice, "clock")
        hour = int(hours or 0) % 12 + 12 * (half.lower() == "p") if half else int(hours or 0)
        total = hour * 3600 + int(minutes) * 60 + float(seconds + fraction.replace(",", "."))
        return total, 86400 if hours else 3600

    def _infer_unit(self, first: float, text: str, line: int) -> str:
        title, stated = (
            loose(self._table.header.titles[self.position]),
            loose(self._table.unit(self.position)),
        )
        is_epoch = re.search("epoch|unix", title + stated)
        if 1e12 <= first < 4e12 and stated not in SECONDS.keys() - {"ms"}:
            unit = "epoch-ms"
        elif stated in SECONDS and not (is_epoch and SECONDS[stated] == 1):
            return stated
        elif is_epoch or (1e9 <= first < 4e9 and self._unit_seconds != 1):
            unit = "epoch"
        elif 3e4 <= first < 7e4 and (re.search("date|serial|excel", title) or self._steps_in_days(first)):
            unit = "serial"
        elif stated.strip("-") not in ("", "utc") or first >= 4e12 or ("date" in title and first < 1e9):
            raise CellError("is a time in a unit that is not known. Give --time-unit.")
        else:
            if 3e4 <= first < 7e4:
                notice = (
                    f'"{text}" is read in the model\'s unit. For a spreadsheet date, give --time-unit serial.'
                )
                self._source.warn(line, notice)
            return "model"
        self._source.warn(line, f'"{text}" is read as --time-unit {unit}. Give another if that is wrong.')
        return unit

    def _steps_in_days(self, first: float) -> bool:
        """Whether the first step is near one sample_time only when it is taken as days."""
        if not isinstance(self._sample_time, int | float) or self._unit_seconds == 86400:
            return False
        times = (
            self._numbers.read(cells[self.position], line) for line, cells in islice(self._table.rows(), 1000)
        )
        steps = next((abs(time - first) / self._sample_time for time in times if time and time != first), 1)
        return steps < 0.1 < steps * 86400 / self._unit_seconds < 100
