"""All that is stored of one estimator."""

import math
import time
from collections.abc import Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from functools import partial
from typing import Any, NamedTuple

import orjson

from service.json_text import as_json
from service.sample import Sample
from service.store.database import Database, Statement
from service.store.events import Event
from service.store.housekeeper import Housekeeper
from service.store.index import Index

ROWS_PER_READ = 100  # Reads share the connection with samples, so each is kept short.
MOST_PAGE_BYTES = 32 * 2**20
SLICE_BYTES = 2**19  # of history deleted in one commit, so that it neither takes long nor swells the log
PAGE_BYTES = 4096  # what deleting the smallest row may rewrite

_NEWEST = """
    SELECT sequence, coalesce(rewinds.estimate, samples.estimate),
        coalesce(rewinds.stored_at, samples.stored_at)
    FROM samples LEFT JOIN rewinds USING (estimator, sequence)
    WHERE estimator = ? ORDER BY sequence DESC LIMIT 1
"""


class Definition(NamedTuple):
    """What a client asked for: the name of an offered model or a model object, and settings."""

    model: str | Mapping[str, Any]
    settings: Mapping[str, Any]
    control: Mapping[str, Any] | None = None  # to lay over the model's table, if it is to have a controller


class Checkpoint(NamedTuple):
    sequence: int
    settings: dict[str, Any]  # all of them, so that a later release's defaults change nothing
    state: dict[str, Any]
    control: dict[str, Any] | None = None  # the controller's state, with its targets

    def columns(self) -> tuple[int, str, str, str | None]:
        control = None if self.control is None else as_json(self.control)
        return self.sequence, as_json(self.settings), as_json(self.state), control


class Entry(NamedTuple):
    """An estimate, as it was sent."""

    sequence: int
    json: str


class Record:
    def __init__(self, database: Database, housekeeper: Housekeeper, key: int, retention: int) -> None:
        self.retention = retention
        self.waits_for_disk = database.sync
        self.index = Index(database, key, self.estimates)
        self._database = database
        self._housekeeper = housekeeper
        self._key = key

    def hold_if_free(self, patience: float) -> AbstractContextManager[bool]:
        return self._database.hold_if_free(patience)

    def definition(self) -> Definition:
        [(text,)] = self._database.read("SELECT definition FROM estimators WHERE key = ?", self._key)
        return Definition(**orjson.loads(text))

    def snapshot(self) -> dict[str, Any] | None:
        """The model, if the definition only names it."""
        [(text,)] = self._database.read("SELECT snapshot FROM estimators WHERE key = ?", self._key)
        return text and orjson.loads(text)

    def checkpoint(self) -> Checkpoint:
        [(sequence, settings, state, control)] = self._database.read(
            "SELECT sequence, settings, state, control FROM checkpoints WHERE estimator = ?", self._key
        )
        return Checkpoint(
            sequence, orjson.loads(settings), orjson.loads(state), control and orjson.loads(control)
        )

    def samples(self, after: int) -> list[Sample]:
        rows = self._database.read(
            "SELECT sample FROM samples WHERE estimator = ? AND sequence > ? ORDER BY sequence",
            self._key,
            after,
        )
        return [Sample(**orjson.loads(text)) for (text,) in rows]

    def samples_of(self, page: Sequence[Entry]) -> dict[int, Sample]:
        """By sequence. The retention may have taken the oldest since the page was read."""
        rows = []
        for first in range(0, len(page), ROWS_PER_READ):
            some = page[first : first + ROWS_PER_READ]
            rows += self._database.read(
                "SELECT sequence, sample FROM samples WHERE estimator = ? AND sequence BETWEEN ? AND ?",
                self._key,
                some[0].sequence,
                some[-1].sequence,
            )
        return {sequence: Sample(**orjson.loads(text)) for sequence, text in rows}

    def newest(self) -> Entry | None:
        """The last sample's estimate, or that of a rewind since."""
        rows = self._database.read(_NEWEST, self._key)
        return Entry(*rows[0][:2]) if rows else None

    def newest_stored_at(self) -> float | None:
        """In Unix time. Schema 1 did not keep it."""
        rows = self._database.read(_NEWEST, self._key)
        return rows[0][2] if rows else None

    def estimates(self, after: int, limit: int) -> list[Entry]:
        """The oldest estimates beyond `after`, with no gap between them. Large ones make a shorter page."""
        page: list[Entry] = []
        size = 0
        while len(page) < limit and size < MOST_PAGE_BYTES:
            rows = self._database.read(
                "SELECT sequence, estimate FROM samples WHERE estimator = ? AND sequence > ? "
                "ORDER BY sequence LIMIT ?",
                self._key,
                after,
                min(ROWS_PER_READ, limit - len(page)),
            )
            if not rows or (page and rows[0][0] != after + 1):
                break
            page += map(Entry._make, rows)
            after, size = page[-1].sequence, size + sum(len(text) for _, text in rows)
        return page

    def append(self, answered: Sequence[tuple[Sample, Entry]]) -> None:
        now = time.time()
        self._database.write(
            *(
                (
                    "INSERT INTO samples VALUES (?, ?, ?, ?, ?)",
                    (self._key, entry.sequence, as_json(sample.to_dict()), entry.json, now),
                )
                for sample, entry in answered
            )
        )

    def save(self, checkpoint: Checkpoint, events: Iterable[Event] = ()) -> None:
        """Replace the checkpoint, and drop the samples that neither it nor the history needs."""
        self._save(checkpoint, *self.index.noting(events))

    def save_rewind(self, checkpoint: Checkpoint, estimate: Entry, event: Event) -> None:
        """As `save`, with the estimate that stands until the next sample. The history stays as it is."""
        standing = "REPLACE INTO rewinds VALUES (?, ?, ?, ?)", (self._key, *estimate, time.time())
        self._save(checkpoint, standing, *self.index.noting([event]))

    def check_room(self) -> None:
        """Raise the refusal that storing a sample would probably meet."""
        self._database.check_room()

    def delete(self) -> None:
        """One small commit deletes it for good, and frees its id. Its rows go afterwards."""
        self._database.write(
            ("UPDATE estimators SET deleted = 1, id = '/' || key WHERE key = ?", (self._key,))
        )
        self._housekeeper.begin(self.erase)

    def erase(self) -> bool:
        """Remove a slice of a deleted estimator's rows. True once none is left."""
        if not self._prune(math.inf):
            return False
        self._database.write(("DELETE FROM estimators WHERE key = ?", (self._key,)))
        return True

    def _save(self, checkpoint: Checkpoint, *in_same_commit: Statement) -> None:
        sequence = checkpoint.sequence
        self._database.write(
            (
                "UPDATE checkpoints SET sequence = ?, settings = ?, state = ?, control = ? "
                "WHERE estimator = ?",
                (*checkpoint.columns(), self._key),
            ),
            *in_same_commit,
        )
        self._housekeeper.add(self.index.extend)
        if sequence > self.retention:
            self._housekeeper.begin(partial(self._prune, sequence - self.retention))

    def _prune(self, through: float) -> bool:
        """Remove a slice of the oldest samples. True once none is left up to that sequence."""
        rows = self._database.read(
            "SELECT sequence, length(sample) + length(estimate) FROM samples "
            "WHERE estimator = ? AND sequence <= ? ORDER BY sequence LIMIT 1",
            self._key,
            through,
        )
        if not rows:
            return True
        [(oldest, row_bytes)] = rows
        last = min(through, oldest + SLICE_BYTES // (row_bytes + PAGE_BYTES))
        deleting = "DELETE FROM samples WHERE estimator = ? AND sequence <= ?", (self._key, last)
        self._database.write(deleting, *self.index.pruning(last))
        return last == through
