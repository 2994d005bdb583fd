"""A page of the history as CSV: each estimate, and beside it the sample that led to it."""

from collections.abc import Mapping, Sequence
from datetime import datetime
from io import StringIO
from typing import Any

import orjson

from estimator import Estimator
from service.files.reading.extras import extra_columns
from service.files.reading.records import flattened
from service.files.tables import SAMPLE_PREFIX, EstimateTable
from service.json_text import as_json
from service.sample import Sample
from service.store.record import Entry, Record
from service.store.rewinds import Rewinds
from service.store.traces import position


def history_as_csv(
    record: Record, estimator: Estimator, control: Mapping[str, Any] | None, page: Sequence[Entry], after: int
) -> str:
    """It reads storage, so call it on a thread."""
    model = estimator.model
    extras = extra_columns(model, {name: name for name in model.sensors})
    names = ["time", *model.sensors, *model.inputs, *extras]
    titles = [*model.inputs, *(SAMPLE_PREFIX + name for name in names)]
    moved = list(control["inputs"]) if control else []
    text = StringIO()
    table = EstimateTable(model, text, estimator.settings.max_late, moved, titles)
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
