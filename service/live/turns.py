"""Short jobs on many threads, one at a time."""

from collections.abc import Iterator
from contextlib import contextmanager
from threading import Event, Lock
from time import perf_counter

TURN_SECONDS = 0.005


class Turns:
    """A small solve drops and retakes the GIL so often that several at once mostly fight for it.

    A job that outlasts its turn runs on beside the next, so a long solve holds nobody up.
    """

    def __init__(self) -> None:
        self._line = Lock()
        self._finished = Event()
        self._deadline = 0.0

    @contextmanager
    def take(self) -> Iterator[None]:
        with self._line:
            self._finished.wait(self._deadline - perf_counter())
            finished = self._finished = Event()
            self._deadline = perf_counter() + TURN_SECONDS
        try:
            yield
        finally:
            finished.set()
