"""Some variables over a range of the history, and its events. Both read storage, so call them on a thread."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import fields
from typing import Any

import numpy as np

from estimator.estimate import Timing
from plant_models import Model
from plant_models.suggestions import did_you_mean
from service.api.requests import EventsQuery, TrendQuery
from service.api.thinning import MOST_UNTHINNED, thinned
from service.errors import Refusal
from service.store.events import KINDS
from service.store.record import Record
from service.store.stretch import Stretch
from service.store.traces import HEALTHS, SAMPLES, Trace


def read_trend(
    record: Record, model: Model, control: Mapping[str, Any] | None, query: TrendQuery
) -> dict[str, Any]:
    known = _keys(model, control)
    for key in query.variable:
        if key not in known:
            raise Refusal(f'variable: The estimator has no "{key:.100}".{did_you_mean(key, known)}')
    start = -math.inf if query.start is None else query.start
    end = math.inf if query.end is None else query.end
    if start > end:
        raise Refusal(f"start is {start}, which is after end, {end}. Swap them.")
    stretch = Stretch(record, start, end)
    samples = stretch.trace(SAMPLES)
    delayed = {f"sensors.{name}" for name, sensor in model.sensors.items() if sensor.delay}
    is_thinned = False
    variables = {}
    for key in query.variable:
        points = stretch.trace(key)
        if (
            key in delayed
        ):  # Each reading is there twice, and only the late one has the time that it describes.
            points = points[points["late"] | np.isnan(points["measured"])]
        is_thinned |= len(points) > MOST_UNTHINNED
        variables[key] = _as_objects(thinned(points))
    return {
        "samples": len(samples),
        "first": samples["time"].item(0) if len(samples) else None,
        "last": samples["time"].item(-1) if len(samples) else None,
        "sequence": samples["sequence"].item(-1) if len(samples) else None,
        "thinned": is_thinned,
        "pending": stretch.pending,
        "variables": variables,
    }


def read_events(record: Record, query: EventsQuery) -> dict[str, Any]:
    expired = record.index.newest_sequence() - record.retention
    events, pending = record.index.events(query.kind or KINDS, query.limit, expired)
    return {"events": [event._asdict() for event in events], "pending": pending}


def _keys(model: Model, control: Mapping[str, Any] | None) -> list[str]:
    tables: dict[str, Iterable[str]] = {
        "states": model.states,
        "parameters": model.estimated_parameters,
        "algebraics": model.algebraics,
        "outputs": model.outputs,
        "inputs": model.inputs,
        "sensors": model.sensors,
        "moves": control["inputs"] if control else (),
        "timing": [field.name for field in fields(Timing)],
    }
    return [f"{kind}.{name}" for kind, names in tables.items() for name in names]


def _as_objects(points: Trace) -> list[dict[str, Any]]:
    names = [name for name in points.dtype.names or () if name != "sequence"]
    objects = [dict(zip(names, point, strict=True)) for point in points[names].tolist()]
    if "health" in names:
        for each in objects:
            each["health"] = HEALTHS[each["health"]]
    return objects
