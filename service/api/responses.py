"""What clients get back."""

from collections.abc import Mapping, Sequence
from io import StringIO
from typing import Any

import orjson
from fastapi import Response

from plant_models import Model
from service.errors import Refusal
from service.files.tables import EstimateTable
from service.live.runner import Runner
from service.store.record import Entry


def json_response(content: Any, status: int = 200, media_type: str = "application/json") -> Response:
    return Response(orjson.dumps(content), status, media_type=media_type)


def embed(entries: Sequence[Entry]) -> list[orjson.Fragment]:
    """Estimates as part of a larger body, without parsing them."""
    return [orjson.Fragment(entry.json) for entry in entries]


def csv_response(model: Model, entries: Sequence[Entry]) -> Response:
    text = StringIO()
    table = EstimateTable(model, text)
    for entry in entries:
        table.write(orjson.loads(entry.json))
    return Response(text.getvalue(), media_type="text/csv")


async def summarise_estimator(id: str, runner: Runner) -> dict[str, Any]:
    try:
        model = (await runner.estimator()).model.name
    except Refusal as refusal:
        model, condition = "", {"time": None, "status": "failed", "reason": str(refusal)}
    else:
        newest = orjson.loads(runner.history.newest.json) if runner.history.newest else {}
        condition = {"time": newest.get("time"), "status": newest.get("status")}
    return {
        "id": id,
        "model": model,
        "sequence": runner.history.sequence,
        **condition,
        "backend": runner.backend,
    }


async def describe_estimator(id: str, runner: Runner) -> dict[str, Any]:
    estimator = await runner.estimator()
    settings = {"settings": estimator.settings.model_dump(mode="json")}
    return await summarise_estimator(id, runner) | settings | describe_variables(estimator.model)


def describe_variables(model: Model) -> dict[str, Any]:
    return {
        "time_unit": model.time_unit,
        "states": _units(model.states),
        "parameters": _units(model.estimated_parameters),
        "algebraics": _units(model.algebraics),
        "inputs": _units(model.inputs),
        "sensors": _units(model.sensors),
    }


def _units(variables: Mapping[str, Any]) -> dict[str, Any]:
    return {name: {"unit": variable.unit} for name, variable in variables.items()}
