"""The past estimates of one estimator."""

import asyncio
import time
from collections import deque

from service.store.record import Entry, Record

RECENT = 8  # estimates held in memory, so that a reader who keeps up never touches the store


class History:
    """Readers go at their own pace, so that none can delay the writer. Only the event loop calls it."""

    def __init__(self, record: Record, newest: Entry | None, made_at: float | None) -> None:
        self.newest = newest  # After a rewind, it is not among the pages.
        self.made_at = made_at  # the Unix time of the newest, if that is known
        self.record = record
        self._recent: deque[Entry] = deque(maxlen=RECENT)
        self._grown = asyncio.Event()

    @property
    def sequence(self) -> int:
        """The newest estimate's number, or 0 before the first."""
        return self.newest.sequence if self.newest else 0

    def note(self, entry: Entry) -> None:
        """A rewind's estimate has no number of its own, so it only becomes the newest."""
        if entry.sequence > self.sequence:
            self._recent.append(entry)
            self._grown.set()
        self.newest = entry
        self.made_at = time.time()

    async def page(self, after: int, limit: int) -> list[Entry]:
        """Up to `limit` consecutive estimates: the oldest retained whose sequence is above `after`."""
        after = max(after, self.sequence - self.record.retention)
        if after >= self.sequence - len(self._recent):
            return [entry for entry in self._recent if entry.sequence > after][:limit]
        return await asyncio.to_thread(self.record.estimates, after, min(limit, self.sequence - after))

    async def wait_beyond(self, sequence: int) -> None:
        while self.sequence <= sequence:
            self._grown.clear()
            await self._grown.wait()
