"""What clients get back."""

from collections.abc import Mapping, Sequence
from io import StringIO
from typing import Any

import orjson
from fastapi import Response

from estimator import Estimate
from plant_models import Model
from service.files.tables import EstimateTable
from service.live.runner import Runner


def to_json(content: Any) -> bytes:
    """JSON for plain data, in which estimates may stand anywhere."""
    return orjson.dumps(content, default=Estimate.to_dict, option=orjson.OPT_PASSTHROUGH_DATACLASS)


def json_response(content: Any, status: int = 200, media_type: str = "application/json") -> Response:
    return Response(to_json(content), status, media_type=media_type)


def csv_response(model: Model, estimates: Sequence[Estimate]) -> Response:
    text = StringIO()
    table = EstimateTable(model, text)
    for estimate in estimates:
        table.write(estimate)
    return Response(text.getvalue(), media_type="text/csv")


def summarise_estimator(id: str, runner: Runner) -> dict[str, Any]:
    newest = runner.history.newest
    return {
        "id": id,
        "model": runner.model.name,
        "sequence": runner.history.sequence,
        "time": newest.time if newest else None,
        "status": newest.status if newest else None,
        "backend": runner.backend,
    }


def describe_estimator(id: str, runner: Runner) -> dict[str, Any]:
    settings = runner.settings.model_dump(mode="json")
    return summarise_estimator(id, runner) | {"settings": settings} | describe_variables(runner.model)


def describe_variables(model: Model) -> dict[str, Any]:
    return {
        "time_unit": model.time_unit,
        "states": _units(model.states),
        "parameters": _units({name: item for name, item in model.parameters.items() if item.estimate}),
        "algebraics": _units(model.algebraics),
        "inputs": _units(model.inputs),
        "sensors": _units(model.sensors),
    }


def _units(variables: Mapping[str, Any]) -> dict[str, Any]:
    return {name: {"unit": variable.unit} for name, variable in variables.items()}
