"""The estimators of one service, by id."""

import asyncio
import logging
from collections.abc import AsyncIterator, Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager
from functools import partial
from typing import Any

from estimator.workers import Pool
from plant_models.suggestions import did_you_mean
from service import limits
from service.errors import Refusal
from service.live.batches import Batches
from service.live.context import Context
from service.live.durable import DurableEstimator
from service.live.garbage import collect_dropped_solver
from service.live.memory import MemoryBudget
from service.live.news import News
from service.live.runner import Runner, shutting_down
from service.live.threads import start_threads
from service.store.record import Definition
from service.store.store import Store

MOST_BUILDING = 8  # estimators at once

logger = logging.getLogger(__name__)


class Registry:
    """Creates, finds and deletes runners. `models` maps each name that clients may use to its source."""

    def __init__(
        self,
        models: Mapping[str, str],
        pool: Pool | None,
        store: Store,
        memory: MemoryBudget | None = None,
        max_ahead: float = limits.USUAL_MAX_AHEAD_SECONDS,
    ) -> None:
        self.models = models
        self.memory = memory or MemoryBudget()
        self.ready = False  # whether every stored estimator has been restored or reported
        self.observers: list[Callable[[str, News], None]] = []
        self._context = Context(pool, self.memory, max_ahead)
        self._store = store
        self._batches = Batches()
        self._runners: dict[str, Runner] = {}
        self._changing: dict[str, asyncio.Event] = {}
        self._building = asyncio.Semaphore(MOST_BUILDING)
        self._restoring: asyncio.Task[None] | None = None
        self._closed = False
        for id, record in store.records().items():
            self._add(id, DurableEstimator(id, record, self._context))

    def open(self) -> None:
        """Restore the stored estimators in turn. A request for one restores it at once."""
        self._restoring = asyncio.create_task(self._restore())

    def ids(self) -> list[str]:
        return sorted(self._runners)

    def find(self, id: str) -> Runner:
        runner = self.find_even_if_failed(id)
        if runner.failure:
            raise Refusal(runner.failure, "estimator_failed")
        return runner

    def find_even_if_failed(self, id: str) -> Runner:
        if id not in self._runners:
            hint = did_you_mean(id, self.ids()) or " Create it with PUT first."
            raise Refusal(f'There is no estimator "{id}".{hint}', "unknown_estimator")
        return self._runners[id]

    async def create(self, id: str, definition: Definition) -> bool:
        """Start an estimator. False means that the very same one was there already."""
        if self._restoring and id not in self._runners:
            await asyncio.shield(self._restoring)  # Only then is it known how much memory is left.
        async with self._turn(id):
            if id in self._runners:
                if await self._runners[id].definition() != definition:
                    raise Refusal(
                        f'Estimator "{id}" exists with another model, other settings or other control. '
                        "Delete it first, or choose another id.",
                        "estimator_exists",
                    )
                return False
            if len(self._runners.keys() | self._changing.keys()) > limits.MOST_ESTIMATORS:
                raise Refusal(
                    f"This service has its limit of {limits.MOST_ESTIMATORS} estimators. Delete one first.",
                    "too_many_estimators",
                )
            async with self._building:
                await self._build(id, definition)
            return True

    async def delete(self, id: str) -> None:
        async with self._turn(id):
            await self.find_even_if_failed(id).delete()
            del self._runners[id]
            collect_dropped_solver()

    async def close(self) -> None:
        """Refuse what is not yet committed, and wait for the rest. It may be called again."""
        self.ready = False
        self._closed = True
        await self._close_runners()
        await asyncio.gather(*(change.wait() for change in self._changing.values()))
        await self._close_runners()  # those that were being built
        self._batches.close()

    async def _close_runners(self) -> None:
        await asyncio.gather(*(runner.close() for runner in self._runners.values()))

    async def _build(self, id: str, definition: Definition) -> None:
        """On the thread that it will keep, so that nothing is stored of an estimator that could not run."""
        if self._closed:
            raise shutting_down()
        source = self._source(definition)
        thread = start_threads(1, "estimator")
        try:
            building = thread.submit(
                DurableEstimator.create, id, definition, source, self._store, self._context
            )
            self._add(id, await asyncio.wrap_future(building), thread)
        except BaseException:
            thread.shutdown(wait=False)
            collect_dropped_solver()
            raise

    async def _restore(self) -> None:
        for id, runner in list(self._runners.items()):
            try:
                await runner.estimator()
            except Refusal as refusal:
                if not (runner.failure or runner.farewell):
                    logger.warning('Estimator "%s" will be restored when it is asked for. %s', id, refusal)
        self.ready = not self._closed

    @asynccontextmanager
    async def _turn(self, id: str) -> AsyncIterator[None]:
        """One change to an id at a time: a retry may arrive while the first attempt is still building."""
        while id in self._changing:
            await self._changing[id].wait()
        if self._closed:
            raise shutting_down()
        self._changing[id] = asyncio.Event()
        try:
            yield
        finally:
            self._changing.pop(id).set()

    def _add(self, id: str, durable: DurableEstimator, thread: ThreadPoolExecutor | None = None) -> None:
        self._runners[id] = Runner(durable, partial(self._notify, id), self._batches, thread)

    def _notify(self, id: str, news: News) -> None:
        for observer in self.observers:
            observer(id, news)

    def _source(self, definition: Definition) -> str | Mapping[str, Any]:
        name = definition.model
        if not isinstance(name, str):
            return name
        # A client's text must never reach the loader, which would take it for a path.
        if name not in self.models:
            hint = did_you_mean(name, self.models)
            raise Refusal(f'There is no model "{name}" on this service.{hint}', "unknown_model")
        return self.models[name]
