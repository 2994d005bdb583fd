"""The past estimates of one estimator."""

import asyncio
from collections import deque

from service.store.record import Entry, Record

RECENT = 8  # estimates held in memory, so that a reader who keeps up never touches the store


class History:
    """Readers go at their own pace, so that none can delay the writer. Only the event loop calls it."""

    def __init__(self, record: Record, newest: Entry | None) -> None:
        self._record = record
        self._recent = deque([newest] if newest else [], maxlen=RECENT)
        self._grown = asyncio.Event()

    @property
    def newest(self) -> Entry | None:
        return self._recent[-1] if self._recent else None

    @property
    def sequence(self) -> int:
        """The newest estimate's number, or 0 before the first."""
        return self._recent[-1].sequence if self._recent else 0

    def append(self, entry: Entry) -> None:
        self._recent.append(entry)
        self._grown.set()

    async def page(self, after: int, limit: int) -> list[Entry]:
        """Up to `limit` consecutive estimates: the oldest retained whose sequence is above `after`."""
        after = max(after, self.sequence - self._record.retention)
        if not self._recent or after >= self._recent[0].sequence - 1:
            return [entry for entry in self._recent if entry.sequence > after][:limit]
        return await asyncio.to_thread(self._record.estimates, after, min(limit, self.sequence - after))

    async def wait_beyond(self, sequence: int) -> None:
        while self.sequence <= sequence:
            self._grown.clear()
            await self._grown.wait()
