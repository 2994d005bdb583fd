"""The history as CSV: each estimate, and beside it the sample that led to it."""

from asyncio import to_thread
from collections.abc import AsyncIterator, Mapping, Sequence
from datetime import datetime
from io import StringIO
from typing import Any, NamedTuple, Self

import orjson

from estimator import Estimator
from plant_models import Model
from service.files.reading.extras import extra_columns
from service.files.reading.records import flattened
from service.files.tables import SAMPLE_PREFIX, EstimateTable
from service.json_text import as_json
from service.live.history import History
from service.sample import Sample
from service.store.record import Entry, Record
from service.store.rewinds import Rewinds
from service.store.traces import position

ROWS_PER_PIECE = 1000


class Layout(NamedTuple):
    """What fixes the columns. A setting may change during a download, and they must not."""

    model: Model
    max_late: int | None
    moved: Sequence[str]

    @classmethod
    def of(cls, estimator: Estimator, control: Mapping[str, Any] | None) -> Self:
        return cls(estimator.model, estimator.settings.max_late, list(control["inputs"]) if control else [])


async def whole_csv(history: History, layout: Layout, after: int) -> AsyncIterator[str]:
    """All beyond `after` up to the estimate that is now the newest, a piece at a time."""
    last = history.sequence
    page = await history.page(after, ROWS_PER_PIECE)
    yield await to_thread(page_as_csv, history.record, layout, page, after)
    while page and (after := page[-1].sequence) < last:
        page = await history.page(after, min(ROWS_PER_PIECE, last - after))
        if not page or page[0].sequence != after + 1:
            # The status has gone out, so only a broken transfer can tell the client.
            raise RuntimeError(
                f"A download of a history was broken off after estimate {after}, as the retention or a "
                "deletion took the next one. Download it again."
            )
        text = await to_thread(page_as_csv, history.record, layout, page, after)
        yield text.partition("\n")[2]


def page_as_csv(record: Record, layout: Layout, page: Sequence[Entry], after: int) -> str:
    """It reads storage, so call it on a thread."""
    model = layout.model
    extras = extra_columns(model, {name: name for name in model.sensors})
    names = ["time", *model.sensors, *model.inputs, *extras]
    titles = [*model.inputs, *(SAMPLE_PREFIX + name for name in names)]
    text = StringIO()
    table = EstimateTable(model, text, layout.max_late, layout.moved, titles)
    samples = record.samples_of(page)
    rewinds = Rewinds(record.index.rewinds())
    for entry in page:
        estimate = orjson.loads(entry.json)
        inputs = estimate.get("inputs", {})
        cells = _cells(samples[entry.sequence], estimate) if entry.sequence in samples else {}
        if cells and rewinds.took_back(entry.sequence, position(cells["time"])):
            cells = {}
        # The samples that set the inputs in force may be past the retention.
        if cells and entry is page[0] and entry.sequence > after + 1:
            cells |= {name: value for name, value in inputs.items() if cells.get(name) is None}
        table.write(estimate, [*map(inputs.get, model.inputs), *map(cells.get, names)])
    return text.getvalue()


def _cells(sample: Sample, estimate: Mapping[str, Any]) -> dict[str, Any]:
    """By the titles of a log."""
    given = flattened({"values": sample.values, "sds": sample.sds, "set": sample.set})
    cells = {name: as_json(value) if isinstance(value, list) else value for name, value in given.items()}
    time = estimate["time"] if sample.time is None else sample.time
    # A sender may use any of ISO 8601's forms, and a log should have one.
    return cells | {"time": datetime.fromisoformat(time).isoformat() if isinstance(time, str) else time}
