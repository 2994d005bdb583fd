"""Samples into time order, on disk, so that memory stays bounded."""

import json
import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import closing
from itertools import pairwise

from service.errors import Refusal
from service.files.reading.times import in_units
from service.sample import Sample

Lined = tuple[int, Sample]


def is_newest_first(samples: Iterable[Lined]) -> bool:
    """A log that starts forwards is settled at once. One that does not may just start with a late sample."""
    balance = 0
    times = (_key(sample) for _, sample in samples)
    for count, falls in enumerate(later < earlier for earlier, later in pairwise(times) if later != earlier):
        if not count and not falls:
            return False
        balance += 1 if falls else -1
    return balance > 0


def in_time_order(samples: Iterable[Lined], backwards: bool) -> Iterator[Lined]:
    """`backwards` also reverses the rows that share a time."""
    try:
        with closing(sqlite3.connect("")) as database:
            database.execute("CREATE TABLE samples (time, line, sample)")
            rows = ((_key(sample), line, json.dumps(sample)) for line, sample in samples)
            database.executemany("INSERT INTO samples VALUES (?, ?, ?)", rows)
            query = "SELECT line, sample FROM samples ORDER BY time, line * ?"
            for line, sample in database.execute(query, [-1 if backwards else 1]):
                yield line, Sample(*json.loads(sample))
    except sqlite3.OperationalError as error:
        raise Refusal(f"Cannot sort the log: {error}. Make room in the temporary folder.") from error


def gathered(samples: Iterable[Lined]) -> Iterator[Lined]:
    """Join the tags that share a time. A tag that comes again starts another sample."""
    first, time, values = 0, None, dict[str, float | None]()
    for line, sample in samples:
        if values and (sample.time != time or values.keys() & sample.values):
            yield first, Sample(time, values)
            values = {}
        if not values:
            first, time = line, sample.time
        values |= sample.values
    if values:
        yield first, Sample(time, values)


def _key(sample: Sample) -> float:
    return in_units(sample.time or 0.0, 1.0)
