"""The records of every estimator."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from service.errors import Refusal
from service.json_text import as_json
from service.store.database import Database
from service.store.housekeeper import Housekeeper
from service.store.record import Checkpoint, Definition, Record

RETENTION_ON_DISK, RETENTION_IN_MEMORY = 100_000, 10_000


class Store:
    """With no folder, nothing outlives the process. Any thread may call it."""

    def __init__(self, folder: Path | None = None, sync: bool = False, retention: int | None = None) -> None:
        if sync and folder is None:
            raise Refusal("--sync has nothing to flush without --data. Give a folder, or leave it out.")
        self._database = Database(folder, sync)
        self._retention = retention or (RETENTION_ON_DISK if folder else RETENTION_IN_MEMORY)
        self._housekeeper = Housekeeper(self._database)
        for (key,) in self._database.read("SELECT key FROM estimators WHERE deleted"):
            self._housekeeper.begin(self._record(key).erase)
        for record in self.records().values():  # An earlier run or release may have left a backlog.
            self._housekeeper.add(record.index.extend)

    def records(self) -> dict[str, Record]:
        rows = self._database.read("SELECT id, key FROM estimators WHERE NOT deleted")
        return {id: self._record(key) for id, key in rows}

    def add(
        self, id: str, definition: Definition, snapshot: Mapping[str, Any] | None, checkpoint: Checkpoint
    ) -> Record:
        self._database.write(
            (
                "INSERT INTO estimators (id, definition, snapshot) VALUES (?, ?, ?)",
                (id, as_json(definition._asdict()), snapshot and as_json(snapshot)),
            ),
            ("INSERT INTO checkpoints VALUES (last_insert_rowid(), ?, ?, ?, ?)", checkpoint.columns()),
        )
        [(key,)] = self._database.read("SELECT key FROM estimators WHERE id = ?", id)
        return self._record(key)

    def close(self) -> None:
        self._housekeeper.stop()
        self._database.close()

    def _record(self, key: int) -> Record:
        return Record(self._database, self._housekeeper, key, self._retention)
