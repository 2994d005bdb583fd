"""The estimators of one service, by id."""

import asyncio
from collections.abc import AsyncIterator, Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager, suppress
from functools import partial
from typing import Any

from estimator.workers import Pool
from plant_models.suggestions import did_you_mean
from service import limits
from service.errors import Refusal
from service.live.durable import DurableEstimator
from service.live.news import News
from service.live.runner import Runner, shutting_down
from service.store.record import Definition
from service.store.store import Store

BUILDERS = 8  # threads of their own, so that slow creations cannot use up those that read history


class Registry:
    """Creates, finds and deletes runners. `models` maps each name that clients may use to its source."""

    def __init__(self, models: Mapping[str, str], pool: Pool | None, store: Store) -> None:
        self.models = models
        self.ready = False  # whether every stored estimator has been restored or reported
        self.observers: list[Callable[[str, News], None]] = []
        self._pool = pool
        self._store = store
        self._runners: dict[str, Runner] = {}
        self._changing: dict[str, asyncio.Event] = {}
        self._builders = ThreadPoolExecutor(BUILDERS, thread_name_prefix="builder")
        self._closed = False
        for id, record in store.records().items():
            self._add(id, DurableEstimator(id, record, pool))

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
        async with self._turn(id):
            if id in self._runners:
                if await self._runners[id].definition() != definition:
                    raise Refusal(
                        f'Estimator "{id}" exists with another model or other settings. '
                        "Delete it first, or choose another id.",
                        "estimator_exists",
                    )
                return False
            if len(self._runners.keys() | self._changing.keys()) > limits.MOST_ESTIMATORS:
                raise Refusal(
                    f"This service has its limit of {limits.MOST_ESTIMATORS} estimators. Delete one first.",
                    "too_many_estimators",
                )
            building = self._builders.submit(
                DurableEstimator.create, id, definition, self._source(definition), self._store, self._pool
            )
            self._add(id, await asyncio.wrap_future(building))
            return True

    async def delete(self, id: str) -> None:
        async with self._turn(id):
            await self.find_even_if_failed(id).delete()
            del self._runners[id]

    async def close(self) -> None:
        self.ready, self._closed = False, True
        await asyncio.to_thread(self._builders.shutdown, cancel_futures=True)
        await asyncio.gather(*(runner.close() for runner in self._runners.values()))

    async def _restore(self) -> None:
        for runner in list(self._runners.values()):
            with suppress(Refusal):  # Requests for that estimator meet it again.
                await runner.estimator()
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

    def _add(self, id: str, durable: DurableEstimator) -> None:
        self._runners[id] = Runner(durable, partial(self._notify, id))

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
