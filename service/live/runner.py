"""One estimator on its own thread."""

import asyncio
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from time import perf_counter
from typing import Self

from estimator import Estimate, Estimator
from service.errors import Refusal
from service.live.history import History
from service.sample import Sample


class Runner:
    """Gives the event loop an estimator that never blocks it.

    All work on the estimator goes through one thread, which also puts concurrent samples in order.
    """

    def __init__(self, estimator: Estimator, thread: ThreadPoolExecutor) -> None:
        self.model = estimator.model
        self.settings = estimator.settings
        self.history = History()
        self.closed = asyncio.Event()
        self._estimator = estimator
        self._thread = thread
        self._loop = asyncio.get_running_loop()

    @classmethod
    async def start(cls, build: Callable[[], Estimator]) -> Self:
        thread = ThreadPoolExecutor(max_workers=1, thread_name_prefix="estimator")
        try:
            return cls(await asyncio.wrap_future(thread.submit(build)), thread)
        except BaseException:
            thread.shutdown(wait=False)
            raise

    @property
    def backend(self) -> str:
        return self._estimator.backend

    async def submit(self, samples: Sequence[Sample]) -> list[Estimate]:
        """Apply all of the samples or none, and give one estimate for each."""
        if self.closed.is_set():
            raise Refusal("The estimator has been deleted.", "unknown_estimator")
        estimates = await asyncio.wrap_future(self._thread.submit(self._apply, samples, perf_counter()))
        # Deferred, so that the caller sends its answer before the solve competes for the interpreter.
        self._loop.call_soon(self._prepare_in_background)
        return estimates

    async def close(self) -> None:
        """Finish the samples already submitted, then release the estimator and its thread."""
        self.closed.set()
        closing = self._thread.submit(self._estimator.close)
        self._thread.shutdown(wait=False)
        await asyncio.wrap_future(closing)

    def _prepare_in_background(self) -> None:
        # Nobody needs the outcome: should the step raise, the next sample repeats it and reports that.
        if not self.closed.is_set():
            self._thread.submit(self._estimator.prepare)

    def _apply(self, samples: Sequence[Sample], arrived: float) -> list[Estimate]:
        if len(samples) > 1:
            self._estimator.validate(samples)
        return [self._update(sample, arrived) for sample in samples]

    def _update(self, sample: Sample, arrived: float) -> Estimate:
        previous = self._estimator.estimate
        self._estimator.prepare()
        waited = perf_counter() - arrived
        estimate = self._estimator.update(sample.time, sample.values, restart=sample.restart)
        is_repeat = previous is not None and estimate.sequence == previous.sequence
        if not is_repeat:
            estimate.timing.waited_seconds = waited
            # Recorded from here, so that the history is whole even if the sender has gone away.
            self._loop.call_soon_threadsafe(self.history.append, estimate)
        return estimate
