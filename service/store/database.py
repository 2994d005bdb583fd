"""One SQLite connection for all threads. Its errors become refusals here."""

import sqlite3
from collections.abc import Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from threading import Lock
from typing import Any

from service.errors import Refusal
from service.store.schema import MIGRATIONS

FILE_NAME = "asmhe.sqlite3"
LOG_BYTES = 16 * 2**20  # what the write-ahead log shrinks back to after a large list

Statement = tuple[str, Sequence[object]]


class Database:
    """With no folder, it is in memory."""

    def __init__(self, folder: Path | None, sync: bool) -> None:
        self.sync, self._lock = sync, Lock()
        with ExitStack() as opened:
            try:
                if folder:
                    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
                    _claim(opened.enter_context(_connect(folder / "lock", timeout=0)), folder)
                path = folder / FILE_NAME if folder else ":memory:"
                self._connection = opened.enter_context(_connect(path, timeout=5))
                _set_up(self._connection, path, sync)
            except (OSError, sqlite3.Error) as error:
                cause = error.strerror if isinstance(error, OSError) else error
                raise Refusal(
                    f"{folder}: cannot hold the service's data ({cause}). Give --data a writable folder "
                    f"with free space, or put back {FILE_NAME} from a backup."
                ) from error
            self._opened = opened.pop_all()

    def read(self, query: str, *parameters: object) -> list[Any]:
        with self._lock:
            try:
                return self._connection.execute(query, parameters).fetchall()
            except sqlite3.Error as error:
                raise _refusal(error) from error

    def write(self, *statements: Statement) -> None:
        """Commit all of the statements or none."""
        connection = self._connection
        with self._lock:
            try:
                with connection:
                    if len(statements) > 1:  # A lone statement is its own transaction.
                        connection.execute("BEGIN IMMEDIATE")
                    for statement in statements:
                        connection.execute(*statement)
            except sqlite3.Error as error:
                raise _refusal(error) from error

    def close(self) -> None:
        with self._lock:
            self._opened.close()


def _connect(path: Path | str, timeout: float) -> closing[sqlite3.Connection]:
    return closing(sqlite3.connect(path, timeout, isolation_level=None, check_same_thread=False))


def _claim(lock: sqlite3.Connection, folder: Path) -> None:
    """The system drops this lock when the process dies. It is on a file apart, so that backups can read."""
    try:
        lock.executescript("PRAGMA journal_mode = MEMORY; BEGIN EXCLUSIVE")
    except sqlite3.OperationalError as error:
        if error.sqlite_errorcode != sqlite3.SQLITE_BUSY:
            raise
        raise Refusal(
            f"{folder} is in use by another asmhe server. Stop it, or choose another folder with --data."
        ) from None


def _set_up(connection: sqlite3.Connection, path: Path | str, sync: bool) -> None:
    is_new = not connection.execute("SELECT 1 FROM sqlite_master").fetchall()
    version = 0 if is_new else connection.execute("SELECT total(version) FROM schema_version").fetchone()[0]
    if version > len(MIGRATIONS):
        raise Refusal(
            f"{path} has schema version {version:.0f}, and this release reads up to {len(MIGRATIONS)}. "
            "Upgrade asmhe, or choose another folder with --data."
        )
    connection.executescript(
        f"PRAGMA journal_mode = WAL; PRAGMA journal_size_limit = {LOG_BYTES}; PRAGMA foreign_keys = ON;"
        f"PRAGMA synchronous = {'FULL' if sync else 'NORMAL'}; PRAGMA fullfsync = {int(sync)};"
    )
    for number in range(int(version), len(MIGRATIONS)):
        connection.executescript(
            f"BEGIN; {MIGRATIONS[number]}; UPDATE schema_version SET version = {number + 1}; COMMIT"
        )


def _refusal(error: sqlite3.Error) -> Refusal:
    if getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_FULL:
        return Refusal(
            "The service's disk is full, so nothing was changed. Free some space, then send this again.",
            "storage_full",
        )
    return Refusal(
        f"The service cannot use its storage ({error}), so nothing was changed. "
        "Check the disk that holds --data, then send this again.",
        "storage_failed",
    )
