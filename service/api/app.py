"""The ASGI application."""

import asyncio
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager
from functools import cache

from fastapi import FastAPI

from estimator.workers import Pool
from service.api import demo as demo_api
from service.api.access import Hosts, Tokens
from service.api.guard import Guard
from service.api.metrics import Metrics
from service.api.openapi import describe_api
from service.api.pages import add_pages
from service.api.problems import answer_errors_with_problems
from service.api.routes import router
from service.api.shortcut import Shortcut
from service.api.status_log import StatusLog
from service.demo.plant import DemoPlant
from service.limits import USUAL_MAX_AHEAD_SECONDS
from service.live.memory import MemoryBudget
from service.live.registry import Registry
from service.live.threads import start_threads
from service.store.store import Store

READERS = 8  # threads that read history, logs and model files for the routes


def create_app(
    models: Mapping[str, str],
    pool: Pool | None = None,
    store: Store | None = None,
    tokens: Tokens | None = None,
    hosts: Hosts | None = None,
    demo: DemoPlant | None = None,
    memory: MemoryBudget | None = None,
    max_ahead: float = USUAL_MAX_AHEAD_SECONDS,
) -> FastAPI:
    """`models` maps each name that clients may use to a built-in name or a local path."""
    app = FastAPI(title="asmhe", version="1", lifespan=_lifespan, docs_url=None, redoc_url=None)
    registry = app.state.registry = Registry(models, pool, store or Store(), memory, max_ahead)
    metrics = Metrics(registry, pool)
    registry.observers += [metrics.observe, StatusLog(registry).observe]
    app.state.tokens, app.state.demo = tokens or Tokens(), demo
    app.include_router(router)
    if demo:
        app.include_router(demo_api.router)
    app.add_api_route("/metrics", metrics.get_metrics)
    add_pages(app)
    app.openapi = cache(lambda: describe_api(app))  # type: ignore[method-assign]
    app.add_middleware(Shortcut)
    app.add_middleware(Guard, app.state.tokens, hosts or Hosts())
    answer_errors_with_problems(app)
    return app


@asynccontextmanager
async def _lifespan(app: FastAPI) -> AsyncIterator[None]:
    # Before the estimators, which may take every thread that the system allows.
    asyncio.get_running_loop().set_default_executor(start_threads(READERS, "reader"))
    app.state.registry.open()
    yield
    await app.state.registry.close()
