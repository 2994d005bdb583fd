"""The routes. All are coroutines, since the registry and the histories belong to the event loop."""

from asyncio import to_thread
from functools import cache
from typing import Annotated, Any

from fastapi import APIRouter, Depends, Path, Query, Request, Response, WebSocket
from fastapi.requests import HTTPConnection

from plant_models import load_model
from service.api import requests, responses
from service.api.responses import json_response
from service.api.stream import Stream
from service.errors import Refusal
from service.live.registry import Registry


async def _registry(connection: HTTPConnection) -> Registry:
    return connection.app.state.registry


def _documented_body(schema: dict[str, Any]) -> dict[str, Any]:
    # Bodies bypass FastAPI's parsing, so that a POST and a websocket message are read by the same code.
    return {"requestBody": {"required": True, "content": {"application/json": {"schema": schema}}}}


Estimators = Annotated[Registry, Depends(_registry)]
NewId = Annotated[str, Path(pattern=r"^[A-Za-z0-9][A-Za-z0-9_.-]{0,63}$")]
SAMPLE_SCHEMA = requests.SampleBody.model_json_schema()

router = APIRouter(responses={"4XX": {"description": "RFC 9457 problem details, with a stable `code`."}})


@router.put(
    "/v1/estimators/{id}",
    status_code=201,
    responses={200: {"description": "The same estimator exists already."}},
    openapi_extra=_documented_body(requests.EstimatorBody.model_json_schema()),
)
async def create_estimator(id: NewId, request: Request, registry: Estimators) -> Response:
    definition = requests.read_definition(requests.parse_json(await request.body()))
    created = await registry.create(id, definition)
    return json_response(responses.describe_estimator(id, registry.find(id)), 201 if created else 200)


@router.get("/v1/estimators")
async def list_estimators(registry: Estimators) -> Response:
    summaries = [responses.summarise_estimator(id, registry.find(id)) for id in registry.ids()]
    return json_response({"estimators": summaries})


@router.get("/v1/estimators/{id}")
async def describe_estimator(id: str, registry: Estimators) -> Response:
    return json_response(responses.describe_estimator(id, registry.find(id)))


@router.delete("/v1/estimators/{id}", status_code=204)
async def delete_estimator(id: str, registry: Estimators) -> None:
    await registry.delete(id)


@router.post(
    "/v1/estimators/{id}/samples",
    openapi_extra=_documented_body({"oneOf": [SAMPLE_SCHEMA, {"type": "array", "items": SAMPLE_SCHEMA}]}),
)
async def post_samples(id: str, request: Request, registry: Estimators) -> Response:
    """A sample gives an estimate. A list, applied whole or not at all, gives a list."""
    runner = registry.find(id)
    content = requests.parse_json(await request.body())
    estimates = await runner.submit(requests.read_samples(content))
    if isinstance(content, list):
        return await to_thread(json_response, estimates)
    return json_response(estimates[0])


@router.get("/v1/estimators/{id}/estimate")
async def get_newest_estimate(id: str, registry: Estimators) -> Response:
    newest = registry.find(id).history.newest
    if newest is None:
        raise Refusal(f'Estimator "{id}" has no estimate yet. Post a sample first.', "no_estimate")
    return json_response(newest)


@router.get("/v1/estimators/{id}/history")
async def get_history(
    id: str, query: Annotated[requests.HistoryQuery, Query()], request: Request, registry: Estimators
) -> Response:
    """One page of estimates, oldest first. Pass `next` as `after` for the following page."""
    runner = registry.find(id)
    page = runner.history.page(query.after, query.limit)
    following = page[-1].sequence if page and page[-1] is not runner.history.newest else None
    wants_csv = query.format == "csv" if query.format else "text/csv" in request.headers.get("accept", "")
    if wants_csv:
        response = await to_thread(responses.csv_response, runner.model, page)
    else:
        response = await to_thread(json_response, {"estimates": page, "next": following})
    if following is not None:
        response.headers["Link"] = f'<{request.url.include_query_params(after=following)}>; rel="next"'
    return response


@router.websocket("/v1/estimators/{id}/stream")
async def stream_estimates(
    id: str, query: Annotated[requests.StreamQuery, Query()], websocket: WebSocket, registry: Estimators
) -> None:
    await Stream(websocket, registry.find(id), query.after).run()


@router.get("/v1/models")
async def list_models(registry: Estimators) -> Response:
    models = [
        {"name": name} | await to_thread(_variables, source) for name, source in registry.models.items()
    ]
    return json_response({"models": models})


@router.get("/healthz")
async def check_liveness() -> Response:
    return json_response({"status": "ok"})


@router.get("/readyz")
async def check_readiness() -> Response:
    return json_response({"status": "ready"})


@cache
def _variables(source: str) -> dict[str, Any]:
    return responses.describe_variables(load_model(source))
