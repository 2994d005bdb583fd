"""A log as a stream of samples."""

from collections.abc import Iterator
from typing import NamedTuple

from estimator.settings import Settings
from plant_models import Model
from service.errors import Refusal
from service.files.reading.columns import Found, Matcher
from service.files.reading.extras import is_extra, with_extras_apart
from service.files.reading.header import TimeColumn
from service.files.reading.layout import match_columns, match_tags
from service.files.reading.numbers import MARKS, CellError, Numbers, is_numeric
from service.files.reading.options import ReadOptions
from service.files.reading.order import Lined, Pace, gathered, in_time_order, is_newest_first
from service.files.reading.packing import unpacked
from service.files.reading.readings import Quality, Readings
from service.files.reading.repeats import Entry, by_time, counting_repeats, joined
from service.files.reading.sections import Sections
from service.files.reading.series import Series
from service.files.reading.source import Source, Typed, quoted
from service.files.reading.strays import without_strays, without_wrong_ends
from service.files.reading.table import Table
from service.files.reading.time_columns import settle_times
from service.files.reading.times import Times, in_units
from service.sample import Sample, Value


class _Part(NamedTuple):
    """The values in a row that share a time."""

    series: str
    times: Times | None
    columns: Found

    def is_in(self, cells: list[str]) -> bool:
        """A tag with fewer values than the others ends in empty cells."""
        has_time = self.times and self.times.text(cells)
        return bool(has_time) or any(cells[positions[0]] for positions in self.columns.values())


def read_log(
    source: Source,
    model: Model,
    options: ReadOptions,
    sample_time: object = None,
    max_late: object = None,
    most_bytes: int | None = None,
    *,
    uses_every_row: bool = False,
) -> Iterator[Lined]:
    """Each sample with its line. The header is checked at once, the rows as they are read.

    A row may be `max_late` samples late. `most_bytes` bounds what a packed log may unpack to. Unless the
    caller `uses_every_row`, as a fit does, a reading replaces an earlier one at the same time.
    """
    pace = pace_of(model, sample_time, max_late)
    log = Log(source, Matcher(model, options.map), options, pace, most_bytes)

    def samples() -> Iterator[Lined]:
        if options.replicates:
            groups = by_time(log.entries(), pace)
            rows = ((group[0].line, joined(group, model.sensors)) for group in groups)
        else:
            entries = counting_repeats(log.entries(), pace, () if uses_every_row else model.sensors)
            rows = ((entry.line, entry.sample) for entry in entries)
        has_extras = any(map(is_extra, log.contents.found))
        yield from ((line, with_extras_apart(sample)) for line, sample in rows) if has_extras else rows
        log.source.summarise()

    return samples()


def pace_of(model: Model, sample_time: object = None, max_late: object = None) -> Pace:
    """The model's own settings stand in for those not given. They may be unchecked, as a fit needs none."""
    sample_time = sample_time or model.settings.get("sample_time")
    limits = max_late, model.settings.get("max_late"), model.settings.get("horizon")
    return Pace(
        model.seconds_per_unit,
        sample_time if isinstance(sample_time, int | float) else 0,
        next((each for each in limits if isinstance(each, int)), Settings.model_fields["horizon"].default),
    )


class Log:
    """Its `source` keeps counts, to be summarised once the entries have been used."""

    def __init__(
        self,
        source: Source,
        matcher: Matcher,
        options: ReadOptions,
        pace: Pace,
        most_bytes: int | None = None,
    ) -> None:
        self.source = source = unpacked(source, most_bytes)
        self._table = table = Table(source, matcher, options.sheet)
        self._header = header = table.header
        self._sensors = matcher.model.sensors
        self._pace = pace
        settle_times(table, matcher)
        if header.is_long:
            self.contents, self._tags = match_tags(table, matcher)
            flags = {name: each for name in matcher.wanted for each in header.roles.get("quality", ())}
            titles = {name: tag for tag, names in self._tags.items() for name in names}
        else:
            self.contents, flags = match_columns(table, matcher)
            titles = {name: header.titles[positions[0]] for name, positions in header.variables.items()}
        self._series = Series(table, matcher, titles)
        columns = {position: Quality(table, position, options.good) for position in flags.values()}
        self._flags = {name: columns[position] for name, position in flags.items()}
        self._twins = {
            name: each for name, each in (header.variables | header.roles).items() if len(each) > 1
        }
        declared = table.declared("Decimal_Separator")
        mark = MARKS[options.decimal] if options.decimal else declared if declared in MARKS.values() else None
        self._numbers = Numbers(source, mark, header.delimiter if header.titles[1:] else ",", self._evidence)
        self._readings = Readings(table, self._numbers, matcher)
        self._parts = self._parts_of_row(options)
        self.is_timed = bool(header.time_column or header.own_times)
        # Whether one sample's values may lie in several rows
        self._is_scattered = header.is_long or len(self._parts) > 1 or bool(self._series.conditions)

    def entries(self) -> Iterator[Entry]:
        """Their values still include the extras."""
        unread = [name for name in self._header.variables if not is_extra(name)]
        sample = None
        for line, sample in self._in_order():
            if unread:
                unread = [name for name in unread if sample.values.get(name) is None]
            yield Entry(self.source, line, sample)
        if unread and sample and self.is_timed:
            self.source.warn(self._header.line, f"these have a column, but no value in it: {quoted(unread)}.")

    def _parts_of_row(self, options: ReadOptions) -> list[_Part]:
        """One for each column of times."""
        header = self._header
        groups: dict[TimeColumn | None, Found] = {header.time_column: {}} if header.is_long else {}
        for name, positions in header.variables.items():
            groups.setdefault(header.own_times.get(name, header.time_column), {})[name] = positions
        unit, sample_time, _ = self._pace
        parts = []
        for column, found in groups.items():
            times = None
            if column:
                times = Times(self._table, column, self._numbers, options, unit, sample_time or None)
            parts.append(_Part(str(column), times, found))
        return parts

    def _in_order(self) -> Iterator[Lined]:
        if not self.is_timed:
            return (row for _, row in self._read(with_values=True))
        backwards = is_newest_first((row for _, row in self._read(with_values=False)), self._pace)
        sorts = backwards or self._is_scattered
        samples = without_strays(
            self._read(with_values=True), self._pace, self._report_stray, backwards, sorts
        )
        if sorts:
            samples = in_time_order(samples, backwards)
        if self._is_scattered:
            samples = gathered(samples)
        return without_wrong_ends(samples, self._sensors, self._report_stray)

    def _report_stray(self, row: Lined) -> None:
        line, sample = row
        self.source.warn(
            line,
            f"the time {sample.time} is out of step with its neighbours, so this row is left out. "
            "Correct its time to have it read.",
            f"stray {line}",
        )

    def _read(self, with_values: bool) -> Iterator[tuple[str, Lined]]:
        """In the file's order, each with the name of its series."""
        for _, times, _ in self._parts:
            if times:
                times.rewind()
        sections = Sections(self.source)
        first_series = self._parts[0].series
        count = 0
        # A label beside numbers may be a row of totals, so it is refused only if samples follow or none came.
        footer: Refusal | None = None
        for line, cells in self._table.rows(sections.note_heading):
            # Without times, an empty row is a sample that has no readings; with them, it is padding.
            if not any(cells):
                if self.is_timed:
                    continue
                self.source.count(line, "an empty row is taken as a sample with no readings")
            for series, times, columns in self._parts_in(cells) if self._is_scattered else self._parts:
                time = None
                if times:
                    text = times.text(cells) or self._labview_time(count // len(self._parts))
                    try:
                        time = times.read(text, line, series)
                    except CellError as error:
                        refusal = self._judge_untimed(line, times.position, text, error, cells, columns)
                        footer = footer or refusal
                        sections.note_heading(line)
                        if with_values:
                            self.source.count(line, "a row with no time is left out")
                        continue
                if footer:
                    raise footer
                count += 1
                if time is not None:
                    instant = in_units(time, 1.0)
                    self._series.check(columns, cells, instant, line)
                    # Not for a long table's tags, or for chosen devices, each of which starts again.
                    if series == first_series:
                        sections.check(instant)
                yield series, (line, Sample(time, self._values(line, cells, columns) if with_values else {}))
        if footer and not count:
            raise footer

    def _parts_in(self, cells: list[str]) -> list[_Part]:
        header = self._header
        parts = self._parts
        if header.is_long:
            tag = cells[header.roles["tag"][0]]
            names = self._tags.get(tag, [])
            parts = [_Part(tag, parts[0].times, dict.fromkeys(names, header.roles["value"]))] if names else []
        elif len(parts) > 1:
            parts = [part for part in parts if part.is_in(cells)]
        if not self._series.conditions:
            return parts
        chosen = []
        for series, times, columns in parts:
            admitted = {name: each for name, each in columns.items() if self._series.admits(name, cells)}
            if admitted:
                chosen.append(_Part(f"{series} {list(admitted)}", times, admitted))
        return chosen

    def _judge_untimed(
        self, line: int, position: int, text: str, error: CellError, cells: list[str], columns: Found
    ) -> Refusal | None:
        """Nothing for a note, and a refusal to keep for what may be a footer."""
        refusal = self._refusal(line, position, text, error)
        has_readings = any(is_numeric(cells[at]) for each in columns.values() for at in each)
        label = text or (cells[0] if self._parts[1:] else "")  # One label serves all of a row's tags.
        is_label = bool(label) and not any(map(str.isdigit, label))
        if is_numeric(text) or (has_readings and not is_label):
            raise refusal from None
        return refusal if has_readings else None

    def _values(self, line: int, cells: list[str], columns: Found) -> dict[str, Value]:
        for name, positions in self._twins.items():
            if len({cells[position] for position in positions}) > 1:
                raise Refusal(
                    f"{self.source.place(line)}: more than one column is called "
                    f'"{self._header.titles[positions[0]]}", and they differ here. Choose one by '
                    f"number: {' or '.join(f'--map {name}={position + 1}' for position in positions)}."
                )
        values: dict[str, Value] = {}
        try:
            for name, positions in columns.items():
                if flags := self._flags.get(name):
                    position = flags.position
                    if not flags.allows(cells, line):
                        values[name] = None
                        continue
                position = positions[0]
                values[name] = self._readings.read(name, cells[position], line)
        except CellError as error:
            raise self._refusal(line, position, cells[position], error) from None
        return values

    def _labview_time(self, count: int) -> str:
        """LabVIEW may leave the time column empty, and state its start and step above."""
        position = next(iter(self._header.variables.values()), [1])[0]
        stated = [self._table.declared(key, position).replace(",", ".") for key in ("X0", "Delta_X")]
        try:
            return Typed(f"{float(stated[0]) + count * float(stated[1]):.15g}")
        except ValueError:
            return ""

    def _evidence(self) -> Iterator[str]:
        """The cells that may show the decimal mark: first those in use, then all."""
        for _, cells in self._table.rows():
            yield from self._header.cells_of(cells, "value", "time")
        for _, cells in self._table.rows():
            yield from cells

    def _refusal(self, line: int, position: int, cell: str, error: CellError) -> Refusal:
        return Refusal(
            f'{self.source.place(line)}, column "{self._header.titles[position]}": "{cell:.100}" {error}'
        )
