"""The files in the data folder, and the checks that must come before SQLite opens them."""

import os
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from service.errors import Refusal

FILE_NAME = "asmhe.sqlite3"

_FORMAT_VERSIONS = slice(18, 20)  # in a database's header
_WITH_LOG = b"\x02\x02"


def log_of(database: Path) -> Path:
    """Its write-ahead log, which SQLite keeps beside the target of a link."""
    return Path(f"{database.resolve()}-wal")


def size_of(path: Path) -> int:
    try:
        return path.stat().st_size
    except FileNotFoundError:
        return 0


def flush(log: Path) -> None:
    """Only a log may be opened a second time: closing a database would drop SQLite's locks on it."""
    with suppress(OSError), log.open("r+b") as file:
        os.fsync(file.fileno())


@contextmanager
def claim(folder: Path) -> Iterator[None]:
    """The system drops this lock when the process dies. It is on a file apart, so that backups can read."""
    with closing(sqlite3.connect(folder / "lock", timeout=0, check_same_thread=False)) as lock:
        try:
            lock.executescript("PRAGMA journal_mode = MEMORY; BEGIN EXCLUSIVE")
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode != sqlite3.SQLITE_BUSY:
                raise
            raise Refusal(
                f"{folder} is in use by another asmhe server. Stop it, or choose another folder with --data."
            ) from None
        yield


def check_log_belongs(database: Path) -> None:
    """SQLite would erase a log beside an empty database, and would corrupt a backup with another's log."""
    log = log_of(database)
    if not size_of(log):
        return
    if size_of(database):
        with database.open("rb") as file:
            if file.read(_FORMAT_VERSIONS.stop)[_FORMAT_VERSIONS] == _WITH_LOG:
                return
        fault = "is not the database that it belongs to"
    else:
        fault = "is empty or missing"
    raise Refusal(
        f"{log} holds data, but {database.name} {fault}. Nothing was changed. Put back the database that "
        f"goes with it, or move {log.name} away to go on from a backup or from nothing."
    )
