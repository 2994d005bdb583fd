"""The thread that checkpoints the write-ahead log, extends indexes and deletes, a little at a time."""

from collections import deque
from collections.abc import Callable
from contextlib import suppress
from threading import Event, Thread
from time import monotonic

from service.errors import Refusal
from service.store.database import Database

IDLE_SECONDS = 0.1
RETRY_SECONDS = 1.0

Chore = Callable[[], bool]  # Each call does one short step, and says whether that was the last.


class Housekeeper:
    def __init__(self, database: Database) -> None:
        self._database = database
        self._chores: deque[Chore] = deque()
        self._stopping = Event()
        self._thread = Thread(target=self._run, name="housekeeper", daemon=True)
        self._thread.start()

    def begin(self, chore: Chore) -> None:
        """Take its first step now, which is usually the only one, and leave the rest to the thread."""
        with suppress(Refusal):
            if chore():
                return
        self.add(chore)

    def add(self, chore: Chore) -> None:
        self._chores.append(chore)

    def stop(self) -> None:
        self._stopping.set()
        self._thread.join()

    def _run(self) -> None:
        rest = IDLE_SECONDS
        while not self._stopping.wait(rest):
            try:
                rest = self._take_turn()
            except (Refusal, OSError):  # The database logs what is wrong with its disk.
                rest = RETRY_SECONDS

    def _take_turn(self) -> float:
        """Return how long to rest: as long as the work took, so that samples get the database in between."""
        started = monotonic()
        if self._database.needs_checkpoint():
            self._database.checkpoint()
            if self._database.needs_checkpoint():  # A backup holds the log, so chores must not add to it.
                return RETRY_SECONDS
        elif self._chores:
            self._advance(self._chores.popleft())
        else:
            return IDLE_SECONDS
        return min(monotonic() - started, IDLE_SECONDS)

    def _advance(self, chore: Chore) -> None:
        finished = False
        try:
            finished = chore()
        finally:
            if not finished:
                self._chores.append(chore)
