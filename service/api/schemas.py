"""The JSON Schema of each body, from the classes that read it wherever there is one."""

import math
from typing import Any

from pydantic import TypeAdapter
from pydantic.json_schema import GenerateJsonSchema

from estimator.sensors.health import HEALTH_NAMES
from estimator.settings import Settings
from plant_models import control_records, records
from plant_models.model import SECONDS_PER_UNIT
from plant_models.space.records import SIDES, Extent, Spread
from service.api.examples import ANSWERS
from service.api.problems import STATUSES
from service.api.requests import ControlChange, EstimatorBody, ForecastBody, RewindBody
from service.client.results import Covariance, Description, Page, Plan
from service.store.events import KINDS

Schema = dict[str, Any]

TEXT: Schema = {"type": "string"}
_INTEGER: Schema = {"type": "integer"}
_NUMBER: Schema = {"type": "number"}
_NUMBER_OR_NULL: Schema = {"type": ["number", "null"]}
_PENDING: Schema = _INTEGER | {"description": "How many estimates are left out, as they are not indexed yet."}
_EXPRESSION: Schema = {"type": ["string", "number"], "description": "A number or an expression."}
_READING: Schema = {"anyOf": [_NUMBER_OR_NULL, {"type": "string", "pattern": "^[<>]"}]}
_START: Schema = {
    "type": "object",
    "properties": {"value": _NUMBER, "sd": _NUMBER | {"description": "By default, its initial_sd."}},
    "required": ["value"],
    "additionalProperties": False,
}
_STATUSES = ["ok", "open_loop", "degraded"]
_VARIABLES = "description", "time_unit", "states", "parameters", "algebraics", "inputs", "sensors", "outputs"
_EXPRESSION_KEYS = {
    records.State: "initial",
    records.Algebraic: "equation",
    records.Sensor: "measures",
    records.Output: "expression",
    records.Constraint: "expression",
}
_CONTROL_RECORDS = (
    control_records.Options,
    control_records.Control,
    control_records.Target,
    control_records.Limit,
    control_records.Scenario,
)
_SAMPLE: Schema = {
    "type": "object",
    "properties": {
        "time": {
            "type": ["number", "string", "null"],
            "description": "In model time units, or ISO 8601. By default, one sample_time after the newest.",
        },
        "values": {
            "type": "object",
            "additionalProperties": {"anyOf": [_READING, {"type": "array", "items": _READING}]},
            "description": "Readings and inputs, by name. Null means no reading. "
            'A reading may be a limit, such as "<1.0", or a list of replicates.',
        },
        "restart": {"type": "boolean", "description": "Start a new window at this sample."},
        "sds": {
            "type": ["object", "null"],
            "additionalProperties": _NUMBER_OR_NULL,
            "description": "The sds of this sample's readings, by sensor.",
        },
        "set": {
            "type": ["object", "null"],
            "additionalProperties": {"anyOf": [_NUMBER, _START]},
            "description": "States and estimated parameters that start afresh, before the readings.",
        },
    },
    "additionalProperties": False,
}


def named(name: str) -> Schema:
    return {"$ref": f"#/components/schemas/{name}"}


def list_of(item: Schema) -> Schema:
    return {"type": "array", "items": item}


def table_of(entry: Schema) -> Schema:
    return {"type": "object", "additionalProperties": entry}


def object_of(**required: Schema) -> Schema:
    return {"type": "object", "properties": required, "required": list(required)}


def all_schemas() -> dict[str, Schema]:
    schemas = _generated()
    estimate, description = schemas["Estimate"]["properties"], schemas["Description"]["properties"]
    estimate["status"]["enum"] = _STATUSES
    estimate["step"]["enum"] = ["sensitivity", "solve", "prediction"]
    for reading in "Reading", "LateReading":
        schemas[reading]["properties"]["health"]["enum"] = list(HEALTH_NAMES)
    schemas["ForecastBody"]["properties"]["inputs"] = _planned_inputs()
    description["settings"] = named("Settings")
    del schemas["Settings"]["required"]  # The model may give it.
    schemas["EstimatorBody"]["properties"]["settings"] = named("Settings")
    schemas["EstimatorBody"]["properties"]["model"]["anyOf"] = [TEXT, named("Model")]
    _complete_control(schemas)
    for record, key in _EXPRESSION_KEYS.items():
        schemas[record.__name__]["properties"][key] = _EXPRESSION
        schemas[record.__name__]["required"] = [key]
    _complete_fields(schemas)
    schemas["OfferedModel"] = object_of(name=TEXT, **{key: description[key] for key in _VARIABLES})
    schemas["OfferedModel"]["properties"]["fields"] = description["fields"]
    schemas |= {
        "Model": _model(),
        "ControlTable": _control_table(schemas.pop("Options")),
        "SettingsChange": _change(schemas["Settings"]),
        "Sample": _SAMPLE,
        "Summary": _summary(description),
        "Trend": _trend(),
        "Events": _events(),
        "Problem": _problem(),
    }
    for name, example in ANSWERS.items():
        schemas[name]["examples"] = [example]
    return schemas


class _Generator(GenerateJsonSchema):
    def default_schema(self, schema: Any) -> Schema:
        result = super().default_schema(schema)
        if result.get("default") in (math.inf, -math.inf):  # An absent bound, which JSON cannot write.
            del result["default"]
        return result


def _generated() -> dict[str, Schema]:
    bodies = EstimatorBody, ForecastBody, RewindBody, Settings, Covariance, Description, Page
    tables = records.Input, records.Parameter, Extent, Spread, *_EXPRESSION_KEYS
    control = ControlChange, Plan, *_CONTROL_RECORDS
    _, document = TypeAdapter.json_schemas(
        [(kind, "validation", TypeAdapter(kind)) for kind in (*bodies, *tables, *control)],
        ref_template=named("{model}")["$ref"],
        schema_generator=_Generator,
    )
    return document["$defs"]


def _model() -> Schema:
    entries = {
        "domains": named("Extent"),
        "states": named("State"),
        "inputs": named("Input"),
        "parameters": {"anyOf": [{"type": "number"}, named("Parameter")]},
        "algebraics": named("Algebraic"),
        "sensors": named("Sensor"),
        "constraints": named("Constraint"),
    } | dict.fromkeys(("definitions", "derivatives", "updates", "outputs"), _expression())
    tables = {table: table_of(entry) for table, entry in entries.items()}
    return {
        "description": "A model file, as JSON. It has either `derivatives` or `updates`.",
        "type": "object",
        "properties": {
            "name": TEXT,
            "description": TEXT,
            "time_unit": {"enum": list(SECONDS_PER_UNIT)},
            **tables,
            "correlations": _correlations(),
            "estimator": named("Settings"),
            "control": named("ControlTable"),
        },
        "required": ["states", "sensors"],
        "additionalProperties": False,
    }


def _complete_fields(schemas: dict[str, Schema]) -> None:
    keys = schemas.pop("Spread")["properties"] | dict.fromkeys(SIDES, _EXPRESSION)
    schemas["State"]["properties"] |= keys
    schemas["Algebraic"]["properties"] |= keys | {"guess": _EXPRESSION}
    del schemas["Algebraic"]["properties"]["correlation_length"]


def _complete_control(schemas: dict[str, Schema]) -> None:
    schemas["EstimatorBody"]["properties"]["control"]["description"] = (
        "Gives it a controller. These keys are laid over the model's ControlTable, and null removes one."
    )
    schemas["Description"]["properties"]["control"] = named("ControlTable")
    schemas["ControlChange"]["properties"]["targets"] |= table_of(_NUMBER)
    report = schemas["ControlReport"]["properties"]
    report["status"]["enum"] = ["ok", "degraded"]
    report["step"]["enum"] = ["sensitivity", "solve", "repeat", "plan", "hold"]
    for entry in "Target", "Limit":
        schemas[entry]["properties"]["expression"] = TEXT | {"description": "By default, the entry's name."}
    schemas["Scenario"]["properties"]["parameters"] = table_of(_NUMBER)


def _control_table(options: Schema) -> Schema:
    return {
        "description": "A model's [control] table.",
        "type": "object",
        "properties": {
            **options["properties"],
            "duration": {
                "type": ["number", "object"],
                "description": "Of the horizon, in place of interval.",
            },
            "running_cost": _EXPRESSION,
            "final_cost": _EXPRESSION,
            "inputs": table_of(named("Control")),
            "targets": table_of(named("Target")),
            "limits": table_of(named("Limit")),
            "guesses": table_of(_EXPRESSION),
            "scenarios": list_of(named("Scenario")),
        },
        "additionalProperties": False,
    }


def _expression() -> Schema:
    """Bare, or with a unit and a description, as an output has them."""
    return {"anyOf": [_EXPRESSION, named("Output")]}


def _correlations() -> Schema:
    pair = {"type": "array", "prefixItems": [TEXT, TEXT, _NUMBER], "minItems": 3, "maxItems": 3}
    return {
        "description": "Of initial errors, disturbances and sensors' noise: two names and a number.",
        "type": "object",
        "properties": dict.fromkeys(("initial", "process", "sensors"), list_of(pair)),
        "additionalProperties": False,
    }


def _planned_inputs() -> Schema:
    by_input = table_of({"anyOf": [_NUMBER_OR_NULL, list_of(_NUMBER_OR_NULL)]})
    by_step = list_of(table_of(_NUMBER_OR_NULL))
    return {
        "description": "Each input's one value or its value in each step, or else each step's inputs.",
        "anyOf": [by_input, by_step, {"type": "null"}],
    }


def _summary(description: Schema) -> Schema:
    shared = {key: description[key] for key in ("id", "sequence", "time", "age_seconds", "backend")}
    status = {"enum": [*_STATUSES, "failed", None], "description": "Null before the first sample."}
    summary = object_of(**shared, status=status, model={"type": ["string", "null"]})
    summary["properties"]["reason"] = TEXT | {"description": "Why an estimator's status is `failed`."}
    return summary


def _trend() -> Schema:
    value = object_of(time=_NUMBER, value=_NUMBER_OR_NULL, sd=_NUMBER_OR_NULL)
    reading = object_of(
        time=_NUMBER,
        measured=_NUMBER_OR_NULL,
        predicted=_NUMBER_OR_NULL,
        health={"enum": list(HEALTH_NAMES)},
        late={"type": "boolean"},
    )
    return object_of(
        samples=_INTEGER | {"description": "How many times in the range have an estimate."},
        first=_NUMBER_OR_NULL,
        last=_NUMBER_OR_NULL,
        sequence={"type": ["integer", "null"], "description": "Of the estimate at `last`."},
        thinned={"type": "boolean"},
        pending=_PENDING,
        variables=table_of(list_of({"anyOf": [value, reading]})),
    )


def _events() -> Schema:
    event = object_of(
        sequence=_INTEGER,
        time={"type": ["number", "string", "null"], "description": "Null before the first sample."},
        kind={"enum": list(KINDS)},
        name={"type": ["string", "null"]},
        before={},
        after={},
        reason={"type": ["string", "null"]},
    )
    return object_of(events=list_of(event), pending=_PENDING)


def _change(settings: Schema) -> Schema:
    return {
        "description": "The settings to change. Null goes back to the model's value.",
        "type": "object",
        "properties": {
            key: {"anyOf": [value, {"type": "null"}]} for key, value in settings["properties"].items()
        },
        "additionalProperties": False,
    }


def _problem() -> Schema:
    problem = object_of(
        type=TEXT, title=TEXT, status=_INTEGER, code=TEXT | {"enum": list(STATUSES)}, detail=TEXT
    )
    problem["properties"]["index"] = _INTEGER | {"description": "The place in a list of the sample at fault."}
    return problem | {"description": "RFC 9457 problem details. `code` is stable; `detail` is for people."}
