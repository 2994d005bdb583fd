"""The routes. All are coroutines, since the registry and the histories belong to the event loop."""

from asyncio import to_thread
from typing import Annotated

from fastapi import APIRouter, Path, Query, Request, Response, WebSocket
from fastapi.requests import HTTPConnection
from fastapi.responses import StreamingResponse

from service.api import questions, requests, responses
from service.api.bodies import is_upload
from service.api.download import Layout, page_as_csv, whole_csv
from service.api.models import describe_models
from service.api.responses import json_response
from service.api.stream import Stream
from service.api.trends import read_events, read_trend
from service.api.uploads import post_log
from service.errors import Refusal
from service.live.durable import no_controller
from service.live.registry import Registry

NewId = Annotated[str, Path(pattern=r"^[A-Za-z0-9][A-Za-z0-9_.-]{0,63}$")]

# Bodies bypass FastAPI's parsing, so that a POST and a websocket message are read by the same code.
router = APIRouter()


# `Shortcut` calls this itself, so it can declare no parameter but the request.
@router.post("/v1/estimators/{id}/samples")
async def post_samples(request: Request) -> Response:
    """A sample gives an estimate. A list or a log, applied whole or not at all, gives a list."""
    runner = _registry(request).find(request.path_params["id"])
    if is_upload(request.scope):
        return await post_log(request, runner)
    content = requests.parse_json(await request.body())
    entries = await runner.submit(requests.read_samples(content))
    estimates = responses.embed(entries)
    return json_response(estimates if isinstance(content, list) else estimates[0])


@router.put("/v1/estimators/{id}", status_code=201)
async def create_estimator(id: NewId, request: Request) -> Response:
    definition = requests.read_definition(requests.parse_json(await request.body()))
    created = await _registry(request).create(id, definition)
    description = await responses.describe_estimator(id, _registry(request).find(id))
    return json_response(description, 201 if created else 200)


@router.get("/v1/estimators")
async def list_estimators(request: Request) -> Response:
    registry = _registry(request)
    runners = {id: registry.find_even_if_failed(id) for id in registry.ids()}
    return json_response(
        {"estimators": [await responses.summarise_estimator(*each) for each in runners.items()]}
    )


@router.get("/v1/estimators/{id}")
async def describe_estimator(id: str, request: Request) -> Response:
    return json_response(await responses.describe_estimator(id, _registry(request).find(id)))


@router.patch("/v1/estimators/{id}/settings")
async def change_settings(id: str, request: Request) -> Response:
    """Change the settings named, and keep the state. Null goes back to the model's value."""
    runner = _registry(request).find(id)
    await runner.configure(requests.read_settings(requests.parse_json(await request.body())))
    return json_response(await responses.describe_estimator(id, runner))


@router.get("/v1/estimators/{id}/control")
async def get_control(id: str, request: Request) -> Response:
    """The controller's table, with the targets as they are now."""
    table = await _registry(request).find(id).control()
    if table is None:
        raise no_controller(id)
    return json_response(table)


@router.patch("/v1/estimators/{id}/control")
async def change_targets(id: str, request: Request) -> Response:
    """Change the targets named. They count from the controller's next interval."""
    runner = _registry(request).find(id)
    body = requests.read_body(requests.ControlChange, requests.parse_json(await request.body()))
    return json_response(await runner.set_targets(body.targets))


@router.get("/v1/estimators/{id}/plan")
async def get_plan(id: str, request: Request) -> Response:
    """The controller's last good plan."""
    return Response(await _registry(request).find(id).plan(), media_type="application/json")


@router.post("/v1/estimators/{id}/rewind")
async def rewind_estimator(id: str, request: Request) -> Response:
    """Take back the samples after a time, and give the estimate at the newest one left.

    The history keeps them, and `sequence` goes on counting.
    """
    runner = _registry(request).find(id)
    body = requests.read_body(requests.RewindBody, requests.parse_json(await request.body()))
    entry = await runner.rewind(body.time)
    return Response(entry.json, media_type="application/json")


@router.delete("/v1/estimators/{id}", status_code=204)
async def delete_estimator(id: str, request: Request) -> None:
    await _registry(request).delete(id)


@router.get("/v1/estimators/{id}/estimate")
async def get_newest_estimate(id: str, request: Request) -> Response:
    newest = responses.newest_estimate(id, _registry(request).find(id))
    return Response(newest.json, media_type="application/json")


@router.get("/v1/estimators/{id}/covariance")
async def get_covariance(id: str, request: Request) -> Response:
    """The covariance of the newest estimate, over the states and then the estimated parameters."""
    return await questions.answer(id, _registry(request).find(id), questions.covariance)


@router.get("/v1/estimators/{id}/window")
async def get_window(id: str, request: Request) -> Response:
    """The smoothed estimates at the window's samples, oldest first."""
    return await questions.answer(id, _registry(request).find(id), questions.window)


@router.get("/v1/estimators/{id}/forecast")
async def get_forecast(
    id: str, query: Annotated[requests.ForecastQuery, Query()], request: Request
) -> Response:
    """Estimates one sample time apart, if the inputs hold."""
    runner = _registry(request).find(id)
    return await questions.answer_forecast(id, runner, requests.read_plan(query, {}))


@router.post("/v1/estimators/{id}/forecast")
async def post_forecast(
    id: str, query: Annotated[requests.ForecastQuery, Query()], request: Request
) -> Response:
    """Estimates one sample time apart, with planned inputs. It changes nothing, so the read token will do."""
    runner = _registry(request).find(id)
    content = requests.parse_json(await request.body() or b"{}")
    return await questions.answer_forecast(id, runner, requests.read_plan(query, content))


@router.get("/v1/estimators/{id}/history")
async def get_history(
    id: str, query: Annotated[requests.HistoryQuery, Query()], request: Request
) -> Response:
    """One page of estimates, oldest first. Pass `next` as `after` for the following page.

    A CSV with no `limit` is the whole history.
    """
    runner = _registry(request).find_even_if_failed(id)
    wants_csv = query.format == "csv" if query.format else "text/csv" in request.headers.get("accept", "")
    layout = Layout.of(await runner.estimator(), await runner.control()) if wants_csv else None
    if layout and query.limit is None:
        return StreamingResponse(whole_csv(runner.history, layout, query.after), media_type="text/csv")
    page = await runner.history.page(query.after, query.limit or requests.PAGE_SIZE)
    following = page[-1].sequence if page and page[-1].sequence < runner.history.sequence else None
    if layout:
        text = await to_thread(page_as_csv, runner.history.record, layout, page, query.after)
        response = Response(text, media_type="text/csv")
    else:
        response = json_response({"estimates": responses.embed(page), "next": following})
    if following is not None:
        response.headers["Link"] = f'<{request.url.include_query_params(after=following)}>; rel="next"'
    return response


@router.get("/v1/estimators/{id}/trend")
async def get_trend(id: str, query: Annotated[requests.TrendQuery, Query()], request: Request) -> Response:
    """Some variables over a range of the history. Over 1,000 points are thinned to their highs and lows."""
    runner = _registry(request).find(id)
    model = (await runner.estimator()).model
    control = await runner.control()
    return json_response(await to_thread(read_trend, runner.history.record, model, control, query))


@router.get("/v1/estimators/{id}/events")
async def get_events(id: str, query: Annotated[requests.EventsQuery, Query()], request: Request) -> Response:
    """The newest changes of a sensor's health, a status, a setting or a target, and rewinds. Newest first."""
    runner = _registry(request).find_even_if_failed(id)
    return json_response(await to_thread(read_events, runner.history.record, query))


@router.websocket("/v1/estimators/{id}/stream")
async def stream_estimates(
    id: str, query: Annotated[requests.StreamQuery, Query()], websocket: WebSocket
) -> None:
    await Stream(websocket, _registry(websocket).find(id), query.after).run()


@router.get("/v1/models")
async def list_models(request: Request) -> Response:
    return json_response(await to_thread(describe_models, _registry(request).models))


@router.get("/healthz")
async def check_liveness(request: Request) -> Response:
    state = request.app.state
    return json_response({"status": "ok", "token_required": state.tokens.required, "demo": bool(state.demo)})


@router.get("/readyz")
async def check_readiness(request: Request) -> Response:
    if not _registry(request).ready:
        raise Refusal("The service is restoring its estimators, or stopping. Ask again shortly.", "not_ready")
    return json_response({"status": "ready"})


def _registry(connection: HTTPConnection) -> Registry:
    return connection.app.state.registry
