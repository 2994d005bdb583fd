"""The recent estimates of one estimator."""

import asyncio
from bisect import bisect_right
from collections import deque
from itertools import islice

from estimator import Estimate

CAPACITY = 10_000


class History:
    """A bounded record that readers follow at their own pace, so that none can delay the writer.

    Only the event loop touches it.
    """

    def __init__(self, capacity: int = CAPACITY) -> None:
        self._estimates: deque[Estimate] = deque(maxlen=capacity)
        self._grown = asyncio.Event()

    @property
    def newest(self) -> Estimate | None:
        return self._estimates[-1] if self._estimates else None

    @property
    def sequence(self) -> int:
        """The newest estimate's number, or 0 before the first."""
        return self._estimates[-1].sequence if self._estimates else 0

    def append(self, estimate: Estimate) -> None:
        self._estimates.append(estimate)
        self._grown.set()

    def page(self, after: int, limit: int) -> list[Estimate]:
        """The oldest `limit` estimates whose sequence is above `after`."""
        start = bisect_right(self._estimates, after, key=lambda estimate: estimate.sequence)
        return list(islice(self._estimates, start, start + limit))

    async def wait_beyond(self, sequence: int) -> None:
        while self.sequence <= sequence:
            self._grown.clear()
            await self._grown.wait()
