"""When to try again, and how long to wait first."""

import random
from collections.abc import Callable
from threading import Event
from time import monotonic
from typing import TypeVar

from service.client.errors import ServiceError

FIRST_PAUSE, LONGEST_PAUSE = 0.05, 2.0  # seconds

Result = TypeVar("Result")


class Setback(Exception):
    """A failure that may pass. It is `doubtful` if the service may have acted on the request."""

    def __init__(self, error: ServiceError, *, doubtful: bool, retry_after: float = 0.0) -> None:
        self.error, self.doubtful, self.retry_after = error, doubtful, retry_after


def retry(attempt: Callable[[], Result], seconds: float, closed: Event, *, repeatable: bool) -> Result:
    """Try for `seconds` from the first setback. Only what is `repeatable` may reach the service twice."""
    deadline, pause = None, FIRST_PAUSE
    while not closed.is_set():
        try:
            return attempt()
        except Setback as setback:
            deadline = deadline or monotonic() + seconds
            # At random, so that the clients of a restarted service do not all come back at once.
            wait = setback.retry_after + pause * random.uniform(0.5, 1.0)
            if (setback.doubtful and not repeatable) or monotonic() + wait > deadline:
                raise setback.error from setback.__cause__
        closed.wait(wait)
        pause = min(2 * pause, LONGEST_PAUSE)
    raise ServiceError("This client is closed. Make a new one.", "closed")
