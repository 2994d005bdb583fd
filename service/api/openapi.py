"""The OpenAPI document. The routes read and write plain JSON, for speed, so their bodies are stated here."""

from http import HTTPStatus
from typing import Any

from fastapi import FastAPI
from fastapi.openapi.utils import get_openapi

from service.api import examples
from service.api.access import is_open
from service.api.bodies import LOG_TYPES
from service.api.problems import HEADERS, MEDIA_TYPE, STATUSES
from service.api.requests import UploadQuery
from service.api.schemas import TEXT, Schema, all_schemas, list_of, named, object_of
from service.api.uploads import WARNINGS_HEADER

_INTRODUCTION = """Real-time moving-horizon estimation. Create an estimator, post samples, and get estimates.

OpenAPI cannot describe the websocket at `/v1/estimators/{id}/stream?after=SEQUENCE`. It sends one `Estimate`
per message, and treats a message that it receives like a POST of samples."""

_ESTIMATOR = "/v1/estimators/{id}"
_BOOLEAN = {"type": "boolean"}
_ID = {"name": "id", "in": "path", "required": True, "schema": TEXT, "example": "reactor"}


def _json(schema: Schema, cases: dict[str, Any] | None = None) -> dict[str, Any]:
    shown = {"examples": {title: {"value": value} for title, value in cases.items()}} if cases else {}
    return {"application/json": {"schema": schema} | shown}


def _one_or_many(name: str) -> Schema:
    return {"oneOf": [named(name), list_of(named(name))]}


_REQUESTS = {
    f"put {_ESTIMATOR}": _json(named("EstimatorBody"), examples.DEFINITIONS),
    f"patch {_ESTIMATOR}/settings": _json(named("SettingsChange"), examples.CHANGES),
    f"patch {_ESTIMATOR}/control": _json(named("ControlChange"), examples.TARGETS),
    f"post {_ESTIMATOR}/rewind": _json(named("RewindBody"), examples.REWINDS),
    f"post {_ESTIMATOR}/forecast": _json(named("ForecastBody"), examples.PLANS),
    f"post {_ESTIMATOR}/samples": _json(_one_or_many("Sample"), examples.SAMPLES)
    | {kind: {"schema": {"type": "string", "format": "binary"}} for kind in LOG_TYPES},
}
_ANSWERS = {
    f"put {_ESTIMATOR}": _json(named("Description")),
    f"get {_ESTIMATOR}": _json(named("Description")),
    f"patch {_ESTIMATOR}/settings": _json(named("Description")),
    f"get {_ESTIMATOR}/control": _json(named("ControlTable")),
    f"patch {_ESTIMATOR}/control": _json(named("ControlTable")),
    f"get {_ESTIMATOR}/plan": _json(named("Plan")),
    f"post {_ESTIMATOR}/samples": _json(_one_or_many("Estimate")),
    f"post {_ESTIMATOR}/rewind": _json(named("Estimate")),
    f"get {_ESTIMATOR}/estimate": _json(named("Estimate")),
    f"get {_ESTIMATOR}/covariance": _json(named("Covariance")),
    f"get {_ESTIMATOR}/window": _json(list_of(named("Estimate"))),
    f"get {_ESTIMATOR}/forecast": _json(list_of(named("Estimate"))),
    f"post {_ESTIMATOR}/forecast": _json(list_of(named("Estimate"))),
    f"get {_ESTIMATOR}/history": _json(named("Page")) | {"text/csv": {"schema": TEXT}},
    f"get {_ESTIMATOR}/trend": _json(named("Trend")),
    f"get {_ESTIMATOR}/events": _json(named("Events")),
    "get /v1/estimators": _json(object_of(estimators=list_of(named("Summary")))),
    "get /v1/models": _json(
        object_of(models=list_of(named("OfferedModel")), broken=list_of(object_of(name=TEXT, reason=TEXT)))
    ),
    "get /healthz": _json(object_of(status=TEXT, token_required=_BOOLEAN, demo=_BOOLEAN)),
    "get /readyz": _json(object_of(status=TEXT)),
    "get /metrics": {"text/plain": {"schema": TEXT}},
}


def describe_api(app: FastAPI) -> dict[str, Any]:
    document = get_openapi(title=app.title, version=app.version, description=_INTRODUCTION, routes=app.routes)
    for path, operations in document["paths"].items():
        for method, operation in operations.items():
            _complete(operation, method, path)
    document["components"] = {
        "schemas": all_schemas(),
        "securitySchemes": {
            "token": {
                "type": "http",
                "scheme": "bearer",
                "description": "ASMHE_TOKEN, or ASMHE_READ_TOKEN to read. A service with neither needs none.",
            }
        },
    }
    return document


def _complete(operation: dict[str, Any], method: str, path: str) -> None:
    route = f"{method} {path}"
    if route in _REQUESTS:
        operation["requestBody"] = {"required": True, "content": _REQUESTS[route]}
    if path.startswith(_ESTIMATOR):
        declared = {parameter["name"]: parameter for parameter in operation.get("parameters", ())}
        operation["parameters"] = list((declared | {"id": _ID | declared.get("id", {})}).values())
    answers = {status: answer for status, answer in operation["responses"].items() if status.startswith("2")}
    if method == "put":
        answers["200"] = {"description": "The same estimator exists already."}
    for status in answers.keys() - {"204"}:
        answers[status]["content"] = _ANSWERS[route]
    if route == f"post {_ESTIMATOR}/samples":
        operation["parameters"] += _upload_parameters()
        warnings = {"description": "For a log: what was assumed or left out, as a JSON list.", "schema": TEXT}
        answers["200"]["headers"] = {WARNINGS_HEADER: warnings}
    failures = {403, 500, 503}
    if not is_open(path):
        operation["security"] = [{"token": []}, {}]
        failures |= {401}
    if path.startswith(_ESTIMATOR):
        failures |= {404, 422}
    if path.endswith(("/covariance", "/window", "/forecast", "/plan")):  # They wait among the samples.
        failures |= {429}
    if route in _REQUESTS:
        failures |= {409, 413, 429}
    operation["responses"] = answers | {str(status): _failure(status) for status in sorted(failures)}


def _upload_parameters() -> list[dict[str, Any]]:
    # A query has no null, so an optional field keeps only its first form.
    return [
        {
            "name": name,
            "in": "query",
            "description": field["description"],
            "schema": field.get("anyOf", [field])[0],
        }
        for name, field in UploadQuery.model_json_schema()["properties"].items()
    ]


def _failure(status: int) -> dict[str, Any]:
    codes = ", ".join(f"`{code}`" for code in STATUSES if STATUSES[code] == status)
    return {
        "description": f"{HTTPStatus(status).phrase}: {codes}",
        "headers": {
            name: {"schema": TEXT, "example": value} for name, value in HEADERS.get(status, {}).items()
        },
        "content": {MEDIA_TYPE: {"schema": named("Problem")}},
    }
