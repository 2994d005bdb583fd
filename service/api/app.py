"""The ASGI application."""

from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager

from fastapi import FastAPI

from estimator.workers import Pool
from service.api.problems import answer_errors_with_problems
from service.api.routes import router
from service.live.registry import Registry
from service.store.store import Store


def create_app(models: Mapping[str, str], pool: Pool | None = None, store: Store | None = None) -> FastAPI:
    """`models` maps each name that clients may use to a built-in name or a local path."""
    app = FastAPI(title="asmhe", version="1", lifespan=_lifespan, redoc_url=None)
    app.state.registry = Registry(models, pool, store or Store())
    app.include_router(router)
    answer_errors_with_problems(app)
    return app


@asynccontextmanager
async def _lifespan(app: FastAPI) -> AsyncIterator[None]:
    app.state.registry.open()
    yield
    await app.state.registry.close()
