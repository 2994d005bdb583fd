"""The background steps of small models, run many at a time on a few shared threads."""

import asyncio
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextlib import suppress

from service.live.threads import start_threads

THREADS = 4  # so that a few steps that turn out long hold up no others
MOMENT_SECONDS = 0.003  # for which the event loop waits for a step, or for the database


class Batches:
    """Waking a thread costs about as much as a small model's step, so one waking serves a turn of the loop.

    The loop cannot take the steps itself, since any may turn out long.
    """

    def __init__(self) -> None:
        self._threads = start_threads(THREADS, "batch")
        self._steps: deque[Callable[[], None]] = deque()
        self._running: list[Future[None]] = []
        self._is_due = False

    def add(self, step: Callable[[], None]) -> None:
        """It may wait for long, if every thread has met a long step. What it raises is dropped."""
        self._steps.append(step)
        self._start_soon()

    def close(self) -> None:
        self._steps.clear()
        self._threads.shutdown(wait=False)

    def _start_soon(self) -> None:
        if self._steps and not self._is_due:
            self._is_due = True
            asyncio.get_running_loop().call_soon(self._start)

    def _start(self) -> None:
        self._is_due = False
        self._running = [batch for batch in self._running if not batch.done()]
        if self._steps and len(self._running) < THREADS:
            batch = self._threads.submit(self._take_steps)
            self._running.append(batch)
            self._wait_while_it_advances(batch)
            self._start_soon()

    def _wait_while_it_advances(self, batch: Future[None]) -> None:
        """Small steps drop and retake the GIL so often that running beside them costs more than waiting."""
        left = len(self._steps)
        while wait([batch], MOMENT_SECONDS).not_done and len(self._steps) < left:
            left = len(self._steps)

    def _take_steps(self) -> None:
        while self._steps:
            with suppress(Exception):
                self._steps.popleft()()
