"""The estimators of one service, by id."""

import asyncio
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from estimator import Estimate, Estimator
from estimator.settings import resolve_settings
from estimator.workers import Pool
from plant_models import load_model
from plant_models.suggestions import did_you_mean
from service.errors import Refusal
from service.live.runner import Runner
from service.store.store import Store


class Definition(NamedTuple):
    """What a client asked for: the name of an offered model or a model object, and settings."""

    model: str | Mapping[str, Any]
    settings: Mapping[str, Any]


class Registry:
    """Creates, finds and deletes runners. `models` maps each name that clients may use to its source."""

    def __init__(self, models: Mapping[str, str], pool: Pool | None, store: Store) -> None:
        self.ready = False
        self.observers: list[Callable[[str, Estimate], None]] = []
        self._store = store
        self.models = models
        self._pool = pool
        self._entries: dict[str, tuple[Definition, Runner]] = {}
        self._starting: dict[str, asyncio.Event] = {}

    def open(self) -> None:
        self.ready = True

    def ids(self) -> list[str]:
        return sorted(self._entries)

    def find(self, id: str) -> Runner:
        if id not in self._entries:
            hint = did_you_mean(id, self.ids()) or " Create it with PUT first."
            raise Refusal(f'There is no estimator "{id}".{hint}', "unknown_estimator")
        return self._entries[id][1]

    async def create(self, id: str, definition: Definition) -> bool:
        """Start an estimator. False means that the very same one was there already."""
        # A retry may arrive while the first attempt is still building.
        while id in self._starting:
            await self._starting[id].wait()
        if id in self._entries:
            if self._entries[id][0] != definition:
                raise Refusal(
                    f'Estimator "{id}" exists with another model or other settings. '
                    "Delete it first, or choose another id.",
                    "estimator_exists",
                )
            return False
        self._starting[id] = asyncio.Event()
        try:
            self._entries[id] = definition, await Runner.start(lambda: self._build(definition))
        finally:
            self._starting.pop(id).set()
        return True

    async def delete(self, id: str) -> None:
        runner = self.find(id)
        del self._entries[id]
        await runner.close()

    async def close(self) -> None:
        for id in self.ids():
            await self.delete(id)

    def _build(self, definition: Definition) -> Estimator:
        source = definition.model
        if isinstance(source, str):
            # A client's text must never reach the loader, which would take it for a path.
            if source not in self.models:
                hint = did_you_mean(source, self.models)
                raise Refusal(f'There is no model "{source}" on this service.{hint}', "unknown_model")
            source = self.models[source]
        model = load_model(source)
        resolve_settings(model, definition.settings)  # `workers` is a keyword below, but not a setting
        return Estimator(model, workers=self._pool or 0, **definition.settings)
