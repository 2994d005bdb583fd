"""One SQLite connection for all threads.

Checkpoints use it too: before 3.51.3, one that ran beside another connection's commit could corrupt the file.
"""

import logging
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from threading import RLock
from typing import Any, Literal

from service.errors import Refusal
from service.store.faults import FaultLog, refusal_for
from service.store.folder import FILE_NAME, check_log_belongs, claim, flush, log_of, size_of
from service.store.schema import MIGRATIONS

LOG_BYTES = 4 * 2**20  # beyond which the write-ahead log is checkpointed, and to which it then shrinks

# While the service runs, the file holds this `user_version` and the log holds 0, so a lost log is noticed.
_CONTINUED_IN_LOG = 1

Statement = tuple[str, Sequence[object]]

logger = logging.getLogger(__name__)


class Database:
    """With no folder, it is in memory."""

    def __init__(self, folder: Path | None, sync: bool) -> None:
        self.sync = sync
        self._lock = RLock()
        self._log = log_of(folder / FILE_NAME) if folder else None
        self._reads = FaultLog("reads")
        self._writes = FaultLog("writes")
        self._checkpoints = FaultLog("checkpoints")
        self._refused_since_checkpoint = False
        with ExitStack() as opened:
            try:
                self._connection = _open_file(folder, opened) if folder else _connect(":memory:", opened)
                _set_up(self._connection, folder, sync)
            except (OSError, sqlite3.Error) as error:
                cause = error.strerror if isinstance(error, OSError) else error
                raise Refusal(
                    f"{folder}: cannot hold the service's data ({cause}). Give --data a writable folder "
                    f"with free space, or put back {FILE_NAME} from a backup."
                ) from error
            self._opened = opened.pop_all()
        self.checkpoint("TRUNCATE")

    @contextmanager
    def hold_if_free(self, patience: float) -> Iterator[bool]:
        """Whether it is free within so many seconds. If so, it is this thread's until the block ends."""
        held = self._lock.acquire(timeout=patience)
        try:
            yield held
        finally:
            if held:
                self._lock.release()

    def read(self, query: str, *parameters: object) -> list[Any]:
        with self._lock:
            try:
                return self._connection.execute(query, parameters).fetchall()
            except sqlite3.Error as error:
                self._reads.note_failure(error)  # Once for all, since a damaged page spoils only some.
                raise refusal_for(error) from error

    def write(self, *statements: Statement) -> None:
        """Commit all of the statements or none."""
        with self._lock:
            changes = self._connection.total_changes
            self._commit(statements)
            if self._connection.total_changes > changes:
                self._writes.note_success()

    def check_room(self) -> None:
        """Raise the refusal that a write would probably meet."""
        with self._lock:
            self._commit([("INSERT INTO write_test VALUES (zeroblob(16384))", ())])
            self._commit([("DELETE FROM write_test", ())])

    def needs_checkpoint(self) -> bool:
        size = size_of(self._log) if self._log else 0
        # On a full disk, the log stops at its size instead of outgrowing it.
        return size > LOG_BYTES or (size == LOG_BYTES and self._refused_since_checkpoint)

    def checkpoint(self, mode: Literal["PASSIVE", "TRUNCATE"] = "PASSIVE") -> None:
        """Move the log into the file, as far as other readers allow. A failure loses nothing."""
        if self._log:
            flush(self._log)  # SQLite would, but with every commit waiting.
        with self._lock:
            self._refused_since_checkpoint = False
            self._mark(_CONTINUED_IN_LOG)
            self._empty_log(mode)
            self._mark(0)  # The first commit to a log flushes its header, so this also spares a sample that.

    def close(self) -> None:
        with self._lock:
            self._mark(0)
            if not self._empty_log("TRUNCATE"):
                logger.warning("Some commits are still in %s. Keep it with %s.", self._log, FILE_NAME)
            self._opened.close()

    def _commit(self, statements: Sequence[Statement]) -> None:
        connection = self._connection
        try:
            with connection:
                if len(statements) > 1:  # A lone statement is its own transaction.
                    connection.execute("BEGIN IMMEDIATE")
                for statement in statements:
                    connection.execute(*statement)
        except sqlite3.Error as error:
            self._refused_since_checkpoint = True
            self._writes.note_failure(error)
            raise refusal_for(error) from error

    def _mark(self, user_version: int) -> None:
        with suppress(sqlite3.Error):  # A log with no room for the mark needs its checkpoint all the more.
            self._connection.execute(f"PRAGMA user_version = {user_version}")

    def _empty_log(self, mode: str) -> bool:
        """Whether the file now holds every commit."""
        try:
            [(_, frames, moved)] = self._connection.execute(f"PRAGMA wal_checkpoint({mode})").fetchall()
        except sqlite3.Error as error:
            self._checkpoints.note_failure(error)
            return False
        self._checkpoints.note_success()
        return moved == frames


def _connect(path: Path | str, opened: ExitStack) -> sqlite3.Connection:
    connection = sqlite3.connect(path, timeout=5, isolation_level=None, check_same_thread=False)
    return opened.enter_context(closing(connection))


def _open_file(folder: Path, opened: ExitStack) -> sqlite3.Connection:
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    opened.enter_context(claim(folder))
    path = folder / FILE_NAME
    check_log_belongs(path)
    if path.exists() and not size_of(path):
        logger.warning("%s is empty, so the service starts with no estimators.", path)
    has_log = size_of(log_of(path)) > 0
    connection = _connect(path, opened)
    if not has_log and connection.execute("PRAGMA user_version").fetchone() == (_CONTINUED_IN_LOG,):
        logger.warning(
            "%s was in use when it was copied or its service ended, and its -wal file is gone. "
            "The newest samples and changes may be lost. Make copies with `asmhe backup`.",
            path,
        )
    return connection


def _set_up(connection: sqlite3.Connection, folder: Path | None, sync: bool) -> None:
    is_new = not connection.execute("SELECT 1 FROM sqlite_master").fetchall()
    version = 0 if is_new else connection.execute("SELECT total(version) FROM schema_version").fetchone()[0]
    if version > len(MIGRATIONS):
        raise Refusal(
            f"{FILE_NAME} in {folder} has schema version {version:.0f}, and this release reads up to "
            f"{len(MIGRATIONS)}. Upgrade asmhe, or choose another folder with --data."
        )
    connection.executescript(
        f"""
        PRAGMA journal_mode = WAL;
        PRAGMA journal_size_limit = {LOG_BYTES};
        PRAGMA wal_autocheckpoint = 0;  -- It would run in whichever thread commits, the event loop included.
        PRAGMA secure_delete = FAST;  -- Debian's default, ON, writes zeros over every page that is freed.
        PRAGMA foreign_keys = ON;
        PRAGMA synchronous = {"FULL" if sync else "NORMAL"};
        PRAGMA fullfsync = {int(sync)};
        """
    )
    for number in range(int(version), len(MIGRATIONS)):
        connection.executescript(
            f"BEGIN; {MIGRATIONS[number]}; UPDATE schema_version SET version = {number + 1}; COMMIT"
        )
