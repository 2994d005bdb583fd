"""All that is stored of one estimator."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import orjson

from service.json_text import as_json
from service.sample import Sample
from service.store.database import Database, Statement

ROWS_PER_READ = 100  # Reads share the connection with samples, so each is kept short.
MOST_PAGE_BYTES = 32 * 2**20
MOST_ROWS_PRUNED = 20_000  # at one checkpoint, so that lowering the retention stalls nothing


class Definition(NamedTuple):
    """What a client asked for: the name of an offered model or a model object, and settings."""

    model: str | Mapping[str, Any]
    settings: Mapping[str, Any]


class Checkpoint(NamedTuple):
    sequence: int
    settings: dict[str, Any]  # all of them, so that a later release's defaults change nothing
    state: dict[str, Any]


class Entry(NamedTuple):
    """An estimate, as it was sent."""

    sequence: int
    json: str


class Record:
    def __init__(self, database: Database, key: int, retention: int) -> None:
        self.retention, self.waits_for_disk = retention, database.sync
        self._database = database
        self._key = key

    def definition(self) -> Definition:
        [(text,)] = self._database.read("SELECT definition FROM estimators WHERE key = ?", self._key)
        return Definition(**orjson.loads(text))

    def snapshot(self) -> dict[str, Any] | None:
        """The model, if the definition only names it."""
        [(text,)] = self._database.read("SELECT snapshot FROM estimators WHERE key = ?", self._key)
        return text and orjson.loads(text)

    def checkpoint(self) -> Checkpoint:
        [(sequence, settings, state)] = self._database.read(
            "SELECT sequence, settings, state FROM checkpoints WHERE estimator = ?", self._key
        )
        return Checkpoint(sequence, orjson.loads(settings), orjson.loads(state))

    def samples(self, after: int) -> list[Sample]:
        rows = self._database.read(
            "SELECT sample FROM samples WHERE estimator = ? AND sequence > ? ORDER BY sequence",
            self._key,
            after,
        )
        return [Sample(**orjson.loads(text)) for (text,) in rows]

    def newest(self) -> Entry | None:
        rows = self._database.read(
            "SELECT sequence, estimate FROM samples WHERE estimator = ? ORDER BY sequence DESC LIMIT 1",
            self._key,
        )
        return Entry(*rows[0]) if rows else None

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
        self._database.write(
            *(
                (
                    "INSERT INTO samples VALUES (?, ?, ?, ?)",
                    (self._key, entry.sequence, as_json(sample._asdict()), entry.json),
                )
                for sample, entry in answered
            )
        )

    def save(self, checkpoint: Checkpoint) -> None:
        """Replace the checkpoint, and drop the samples that neither it nor the history needs."""
        sequence, settings, state = checkpoint
        replace: Statement = (
            "UPDATE checkpoints SET sequence = ?, settings = ?, state = ? WHERE estimator = ?",
            (sequence, as_json(settings), as_json(state), self._key),
        )
        prune: Statement = (
            "DELETE FROM samples WHERE rowid IN "
            "(SELECT rowid FROM samples WHERE estimator = ? AND sequence <= ? ORDER BY sequence LIMIT ?)",
            (self._key, sequence - self.retention, MOST_ROWS_PRUNED),
        )
        self._database.write(prune, replace)

    def check_room(self) -> None:
        """Raise the refusal that storing a sample would probably meet."""
        self._database.write(("INSERT INTO write_test VALUES (zeroblob(16384))", ()))
        self._database.write(("DELETE FROM write_test", ()))

    def delete(self) -> None:
        self._database.write(("DELETE FROM estimators WHERE key = ?", (self._key,)))
