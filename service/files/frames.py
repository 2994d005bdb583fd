"""A pandas or Polars frame as a log, and estimates as a frame. Neither library is needed until one comes."""

import io
import json
import sys
from collections.abc import Callable, Iterable
from datetime import UTC, datetime, tzinfo
from functools import partial
from typing import Any, Protocol

from service.errors import Refusal
from service.files.reading.parquet_decoder import plain
from service.files.reading.source import Source


class DataFrame(Protocol):
    """Enough to tell either library's from a list, for a type checker."""

    @property
    def columns(self) -> Any: ...


class _Rows(Source):
    def place(self, line: int) -> str:
        return f"{self.name}, row {line}"


class Frame:
    """It goes through the logs' own reader as JSON Lines, so titles, tags and times mean the same."""

    def __init__(self, frame: Any) -> None:
        self._is_pandas = _is_of("pandas", frame)
        self._has_index = self._is_pandas and _index_is_data(frame.index)
        self._records = _pandas_records(frame, self._has_index) if self._is_pandas else frame.to_dicts()

    def source(self, warn: Callable[[str], None]) -> Source:
        if not self._records:
            raise Refusal("The frame has no rows. Give it one row per sample.")
        text = "\n".join(json.dumps(record, default=_plain) for record in self._records)
        return _Rows("the frame", partial(_opened, text.encode()), warn)

    def like(self, table: str) -> Any:
        """CSV with a column `time`, as a frame of the same library, with its times kept in the same way."""
        if self._is_pandas:
            frame = sys.modules["pandas"].read_csv(io.StringIO(table))
            frame["time"] = self._times(frame["time"])
            return frame.set_index("time") if self._has_index else frame
        polars = sys.modules["polars"]
        frame = polars.read_csv(table.encode(), infer_schema_length=None)
        return frame.with_columns(polars.Series("time", self._times(frame["time"])))

    def _times(self, cells: Iterable[float | str]) -> list[float | datetime]:
        stamps = (cell for cell in self._records[0].values() if isinstance(cell, datetime))
        zone = next((stamp.tzinfo for stamp in stamps if stamp.tzinfo), UTC)
        return [_in_zone(cell, zone) if isinstance(cell, str) else cell for cell in cells]


def is_frame(log: object) -> bool:
    return _is_of("pandas", log) or _is_of("polars", log)


def _is_of(library: str, log: object) -> bool:
    return library in sys.modules and isinstance(log, sys.modules[library].DataFrame)


def _index_is_data(index: Any) -> bool:
    """Whole numbers with no name only count the rows."""
    return any(index.names) or index.dtype.kind in "fmM"


def _pandas_records(frame: Any, has_index: bool) -> list[dict[str, Any]]:
    if has_index:
        names = [name or "time" for name in frame.index.names]
        frame = frame.reset_index(names=names, drop=set(names) <= set(frame.columns))
    frame = frame.set_axis([str(title) for title in frame.columns], axis="columns")
    for title in frame.columns[frame.columns.duplicated()]:
        raise Refusal(f'The frame has more than one column called "{title}". Drop or rename the others.')
    return frame.astype(object).where(frame.notna(), None).to_dict("records")


def _plain(cell: Any) -> object:
    return cell.tolist() if hasattr(cell, "tolist") else plain(cell)  # NumPy's numbers and arrays have it.


def _opened(content: bytes) -> io.BufferedReader:
    return io.BufferedReader(io.BytesIO(content))


def _in_zone(text: str, zone: tzinfo) -> datetime:
    """A column has one zone, where the offsets change with the seasons."""
    stamp = datetime.fromisoformat(text)
    return stamp.astimezone(zone) if stamp.tzinfo else stamp
