"""The pauses between attempts to reach a server."""

import asyncio
import logging
import random

FIRST_PAUSE, LONGEST_PAUSE = 0.1, 30.0  # seconds

log = logging.getLogger(__name__)


class Backoff:
    """One outage. Its cause is logged when it changes."""

    def __init__(self) -> None:
        self._pause, self.cause = FIRST_PAUSE, ""

    async def pause(self, cause: str) -> None:
        if cause != self.cause:
            log.warning("%s Trying again.", cause)
        self.cause = cause
        # At random, so that the bridges of a restarted server do not all come back at once.
        await asyncio.sleep(self._pause * random.uniform(0.5, 1.0))
        self._pause = min(2 * self._pause, LONGEST_PAUSE)
