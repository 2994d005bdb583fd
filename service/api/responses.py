"""What clients get back."""

import time
from collections.abc import Mapping, Sequence
from datetime import datetime, timedelta
from typing import Any

import orjson
from fastapi import Response

from estimator import Estimator
from plant_models import Model
from plant_models.records import Record
from service.errors import Refusal
from service.live.runner import Runner
from service.store.record import Entry

# Of a record's fields, those that a sender or a reader needs. The settings may override a sensor's sd.
_LABELS = {"description"}
_OF_INPUTS = _LABELS | {"min", "max", "shape", "sd"}
_OF_SENSORS = _LABELS | {"delay", "period", "floor", "ceiling", "repeats"}


def json_response(content: Any, status: int = 200, media_type: str = "application/json") -> Response:
    return Response(orjson.dumps(content), status, media_type=media_type)


def embed(entries: Sequence[Entry]) -> list[orjson.Fragment]:
    """Estimates as part of a larger body, without parsing them."""
    return [orjson.Fragment(entry.json) for entry in entries]


def newest_estimate(id: str, runner: Runner) -> Entry:
    if runner.history.newest is None:
        raise Refusal(f'Estimator "{id}" has no estimate yet. Post a sample first.', "no_estimate")
    return runner.history.newest


async def summarise_estimator(id: str, runner: Runner) -> dict[str, Any]:
    try:
        model = (await runner.estimator()).model.name
    except Refusal as refusal:
        model, condition = "", {"time": None, "status": "failed", "reason": str(refusal)}
    else:
        newest = orjson.loads(runner.history.newest.json) if runner.history.newest else {}
        condition = {"time": newest.get("time"), "status": newest.get("status")}
    made_at = runner.history.made_at
    return {
        "id": id,
        "model": model,
        "sequence": runner.history.sequence,
        **condition,
        "age_seconds": None if made_at is None else round(max(0.0, time.time() - made_at), 3),
        "backend": runner.backend,
    }


async def describe_estimator(id: str, runner: Runner) -> dict[str, Any]:
    estimator = await runner.estimator()
    settings = {"settings": estimator.settings.model_dump(mode="json")}
    description = await summarise_estimator(id, runner) | settings | describe_variables(estimator.model)
    description["time_origin"] = _time_origin(estimator)
    if control := await runner.control():
        description["control"] = control
    return description


def _time_origin(estimator: Estimator) -> str | None:
    """The timestamp at which the model's t is 0, if the samples have timestamps."""
    estimate = estimator.estimate
    if estimate is None or not isinstance(estimate.time, str):
        return None
    elapsed = timedelta(seconds=estimate.t * estimator.model.seconds_per_unit)
    return (datetime.fromisoformat(estimate.time) - elapsed).isoformat()


def describe_variables(model: Model) -> dict[str, Any]:
    return {
        "description": model.description,
        "time_unit": model.time_unit,
        "states": _describe(model.states, _LABELS),
        "parameters": _describe(model.estimated_parameters, _LABELS),
        "algebraics": _describe(model.algebraics, _LABELS),
        "inputs": _describe(model.inputs, _OF_INPUTS),
        "sensors": _describe(model.sensors, _OF_SENSORS),
        "outputs": _describe(model.outputs, _LABELS),
    } | _describe_fields(model)


def _describe_fields(model: Model) -> dict[str, Any]:
    space = model.space
    fields = {
        field: {"over": name, "positions": space.grids[name].nodes.tolist(), "nodes": space.nodes_of(field)}
        for name, domain in space.domains.items()
        for field in domain.fields
    }
    return {"fields": fields} if fields else {}


def _describe(records: Mapping[str, Record], fields: set[str]) -> dict[str, Any]:
    """Each one's unit, and those of the fields that the model has changed from their defaults."""
    return {
        name: {"unit": record.unit} | record.model_dump(include=fields, exclude_defaults=True)
        for name, record in records.items()
    }
