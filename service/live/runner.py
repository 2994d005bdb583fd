"""One estimator on its own thread."""

import asyncio
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from threading import Lock
from time import perf_counter
from typing import Any, TypeVar

from estimator import Estimator
from service import limits
from service.errors import Refusal
from service.live.batches import MOMENT_SECONDS, Batches
from service.live.durable import DurableEstimator, Outcome, Question
from service.live.history import History
from service.live.news import News
from service.live.threads import start_threads
from service.sample import Sample
from service.store.record import Definition, Entry

Result = TypeVar("Result")


class Runner:
    """Gives the event loop an estimator that never holds it up for more than a moment.

    Its work runs on its own thread, which also puts concurrent samples in order. For a small model a change
    of thread costs more than the work. So the loop takes the on-line step itself, and the background step
    joins a batch.
    """

    def __init__(
        self,
        durable: DurableEstimator,
        observe: Callable[[News], None],
        batches: Batches,
        thread: ThreadPoolExecutor | None = None,
    ) -> None:
        """Given no thread, it asks for one whenever it has work, until it has one."""
        self.history = History(durable.record, durable.newest, durable.resumed_from)
        self.closed = asyncio.Event()
        self._durable = durable
        self._observe = observe
        self._batches = batches
        self._thread = thread
        self._in_use = Lock()  # by its thread, a batch or the loop
        self._closing: Future[None] | None = None
        self._queued = 0
        self._last_job: Future[Any] | None = None

    @property
    def backend(self) -> str:
        return self._durable.estimator.backend if self._durable.estimator else "serial"

    @property
    def has_controller(self) -> bool:
        """False until it is restored."""
        return self._durable.control is not None

    @property
    def failure(self) -> str | None:
        """Why it could not be restored."""
        return self._durable.failure

    @property
    def resumed_from(self) -> float | None:
        """When the newest estimate of an earlier run was stored, in Unix time, if that is known."""
        return self._durable.resumed_from

    @property
    def farewell(self) -> Refusal | None:
        """Why it takes no more work."""
        ending = self._durable.interruption
        return ending and Refusal(str(ending), ending.code)

    async def estimator(self) -> Estimator:
        """To be read, not driven. This waits for a restoration, and raises Refusal if that fails."""
        return self._durable.settled or await self._run(self._durable.load)

    async def control(self) -> dict[str, Any] | None:
        """Its controller's table with the current targets, if it has one. This waits as `estimator` does."""
        await self.estimator()
        return self._durable.control

    async def definition(self) -> Definition:
        await self.estimator()
        return await asyncio.to_thread(self._durable.record.definition)

    async def submit(self, samples: Sequence[Sample]) -> list[Entry]:
        """Apply all of the samples or none, and give one estimate for each."""
        if len(samples) == 1 and (outcome := self._try_on_loop(samples[0])):
            self._announce(outcome)
            self._batches.add(self._prepare_if_free)
            return outcome.answers
        with self._place_in_queue(len(samples) or 1):
            return await self._run_and_announce(self._durable.apply, samples, perf_counter())

    async def rewind(self, time: float | str) -> Entry:
        """Take back the samples after that time, and give the estimate that is then the newest."""
        with self._place_in_queue(1):
            [entry] = await self._run_and_announce(self._durable.rewind, time)
        return entry

    async def configure(self, changes: Mapping[str, Any]) -> None:
        with self._place_in_queue(1):
            await self._run(self._durable.configure, changes)
        if self.has_controller:
            self._work_ahead()

    async def set_targets(self, targets: Mapping[str, Any]) -> dict[str, Any]:
        """Give the controller's new table."""
        with self._place_in_queue(1):
            table = await self._run(self._durable.set_targets, targets)
        self._work_ahead()
        return table

    async def plan(self) -> str:
        """It takes its turn among the samples."""
        with self._place_in_queue(1):
            return await self._run(self._durable.plan)

    async def ask(self, question: Question) -> str:
        """It takes its turn among the samples."""
        with self._place_in_queue(1):
            return await self._run(self._durable.ask, question)

    async def delete(self) -> None:
        """Finish the samples already submitted, then remove the record and close."""

        def delete() -> None:
            self._durable.delete()
            self._durable.interruption = Refusal("The estimator has been deleted.", "unknown_estimator")

        await self._run(delete)
        await self.close()

    async def close(self) -> None:
        """Refuse what is not yet committed, save a checkpoint, and release the estimator and its thread."""
        self._durable.interruption = self._durable.interruption or shutting_down()
        self.closed.set()
        if self._thread is None:  # It was never loaded.
            return
        if self._closing is None:
            self._closing = self._thread.submit(self._close_when_free)
            self._thread.shutdown(wait=False)
        await asyncio.shield(asyncio.wrap_future(self._closing))

    def _try_on_loop(self, sample: Sample) -> Outcome | None:
        is_idle = not self._queued and self._last_job is not None and self._last_job.done()
        if not (is_idle and self._durable.is_quick and self._in_use.acquire(blocking=False)):
            return None
        try:
            self._check_open()
            return self._durable.try_apply(sample, MOMENT_SECONDS)
        finally:
            self._in_use.release()

    async def _run(self, work: Callable[..., Result], *arguments: object) -> Result:
        self._check_open()
        return await asyncio.wrap_future(self._hand_over(self._unless_closed, work, *arguments))

    async def _run_and_announce(self, work: Callable[..., Outcome], *arguments: object) -> list[Entry]:
        loop = asyncio.get_running_loop()
        answer: asyncio.Future[list[Entry]] = loop.create_future()

        def run() -> None:
            outcome: Outcome | Exception
            try:
                outcome = self._unless_closed(work, *arguments)
            except Exception as error:
                outcome = error
            loop.call_soon_threadsafe(self._deliver, outcome, answer)

        self._hand_over(run)
        return await answer

    def _hand_over(self, work: Callable[..., Result], *arguments: object) -> Future[Result]:
        self._thread = self._thread or start_threads(1, "estimator")
        was_idle = self._last_job is None or self._last_job.done()
        job = self._last_job = self._thread.submit(work, *arguments)
        if was_idle and self._durable.is_quick:
            wait([job], MOMENT_SECONDS)  # as for a batch
        return job

    def _unless_closed(self, work: Callable[..., Result], *arguments: object) -> Result:
        with self._in_use:
            self._check_open()
            return work(*arguments)

    def _close_when_free(self) -> None:
        with self._in_use:
            self._durable.close()

    def _check_open(self) -> None:
        if farewell := self.farewell:
            raise farewell

    @contextmanager
    def _place_in_queue(self, samples: int) -> Iterator[None]:
        self._check_open()
        if self._queued + samples > limits.MOST_QUEUED_SAMPLES:
            raise Refusal(
                f"{self._queued} samples are waiting for this estimator, and the limit is "
                f"{limits.MOST_QUEUED_SAMPLES}. Wait for their answers, then send this again.",
                "overloaded",
            )
        self._queued += samples
        try:
            yield
        finally:
            self._queued -= samples

    def _deliver(self, outcome: Outcome | Exception, answer: asyncio.Future[list[Entry]]) -> None:
        if isinstance(outcome, Exception):
            if not answer.cancelled():
                answer.set_exception(outcome)
            return
        # The history must be whole even if the sender has gone away.
        if not answer.cancelled():
            answer.set_result(outcome.answers)
        # Deferred, so that the sender is answered before anything competes for the interpreter.
        asyncio.get_running_loop().call_soon(self._work_ahead)
        self._announce(outcome)

    def _announce(self, outcome: Outcome) -> None:
        for news in outcome.news:
            self.history.note(news.entry)
            self._observe(news)

    def _work_ahead(self) -> None:
        # Nobody needs the result: should the step raise, the next sample repeats it and reports that.
        if not self.closed.is_set():
            self._hand_over(self._unless_closed, self._durable.prepare)

    def _prepare_if_free(self) -> None:
        """Whoever has the estimator meanwhile takes the step if they need it."""
        if self._in_use.acquire(blocking=False):
            try:
                self._check_open()
                self._durable.prepare()
            finally:
                self._in_use.release()


def shutting_down() -> Refusal:
    return Refusal("The service is stopping. Send this again when it is back.", "shutting_down")
