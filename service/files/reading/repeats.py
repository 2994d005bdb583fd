"""Rows that follow one another at one time: replicates, corrections, or parts from several logs."""

from collections.abc import Collection, Iterable, Iterator
from typing import Any, NamedTuple

from service.errors import Refusal
from service.files.reading.extras import SD
from service.files.reading.order import Pace
from service.files.reading.source import Source
from service.sample import Sample, Value

_REPEATS = "a row repeats the time of the one before"
_DROPS = (
    "a reading is dropped, as the next row has another for that sensor and time; "
    "give --replicates to use them all"
)


class Entry(NamedTuple):
    """A sample, and where it was read."""

    source: Source
    line: int
    sample: Sample

    @property
    def place(self) -> str:
        return self.source.place(self.line)


def counting_repeats(entries: Iterable[Entry], pace: Pace, overwritten: Collection[str]) -> Iterator[Entry]:
    """Holds no row back, as the log may be live. A later reading replaces one of an `overwritten` sensor."""
    before = None
    holders: dict[str, Entry] = {}
    given: dict[str, Value] = {}  # by the earlier rows at this time
    for entry in entries:
        if before and pace.are_simultaneous(before.sample, entry.sample):
            holders |= dict.fromkeys(_read_in(before, overwritten), before)
            given |= _values_in(before)
            losers = [holders[name] for name in _read_in(entry, holders)]
            for loser in losers:
                loser.source.count(loser.line, _DROPS)
            if not losers and before.source is entry.source and not _only_adds(entry, given):
                entry.source.count(entry.line, _REPEATS)
        elif given:
            holders, given = {}, {}
        before = entry
        yield entry


def by_time(entries: Iterable[Entry], pace: Pace) -> Iterator[list[Entry]]:
    group: list[Entry] = []
    for entry in entries:
        if group and not pace.are_simultaneous(group[0].sample, entry.sample):
            yield group
            group = []
        group.append(entry)
    if group:
        yield group


def joined(group: list[Entry], replicated: Collection[str]) -> Sample:
    """The `replicated` sensors keep all their readings. Otherwise the later value wins."""
    values: dict[str, Any] = {}
    for entry in group:
        given = entry.sample.values
        values |= {name: value for name, value in given.items() if value is not None or name not in values}
    for name in values.keys() & replicated:
        if holders := [entry for entry in group if entry.sample.values.get(name) is not None]:
            values |= _replicates(name, holders)
    return Sample(group[0].sample.time, values)


def _replicates(name: str, holders: list[Entry]) -> dict[str, Any]:
    """A sensor's readings, and their sd if they state one."""
    cells = [entry.sample.values[name] for entry in holders]
    readings = [each for cell in cells for each in (cell if isinstance(cell, list) else [cell])]
    sds = {entry.sample.values.get(name + SD) for entry in holders} - {None}
    if len(sds) > 1:
        raise Refusal(
            f"{holders[-1].place}: the replicates of {name} at this time differ in {name}{SD}, and can have "
            "only one. Give them the same sd, or times of their own."
        )
    return {name: readings if readings[1:] else readings[0]} | ({name + SD: sds.pop()} if sds else {})


def _read_in(entry: Entry, sensors: Collection[str]) -> list[str]:
    return [name for name, value in entry.sample.values.items() if value is not None and name in sensors]


def _values_in(entry: Entry) -> dict[str, Value]:
    return {name: value for name, value in entry.sample.values.items() if value is not None}


def _only_adds(entry: Entry, given: dict[str, Value]) -> bool:
    """Whether the row has something new and changes nothing, as a controller's moves do."""
    values = _values_in(entry)
    is_consistent = all(given.get(name, value) == value for name, value in values.items())
    return is_consistent and not values.keys() <= given.keys()
