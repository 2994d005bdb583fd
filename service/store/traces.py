"""Estimates turned on their side: an array of points for each variable, under a key such as `states.T`."""

import math
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from service.files.reading.times import in_units

Trace = NDArray[np.void]

# These are stored as bytes, so a change to any of the three needs a migration.
HEALTHS = ("ok", "suspect", "rejected", "missing")
_VALUE = np.dtype([("sequence", "<i8"), ("time", "<f8"), ("value", "<f8"), ("sd", "<f8")])
_READING = np.dtype(
    [
        ("sequence", "<i8"),
        ("time", "<f8"),
        ("measured", "<f8"),
        ("predicted", "<f8"),
        ("health", "u1"),
        ("late", "?"),
    ]
)

SAMPLES = "samples"  # the key of a trace with a point for each estimate, and no values


def position(time: float | str) -> float:
    """A timestamp becomes Unix seconds, and a number stays."""
    return in_units(time, 1.0)


def point_type(key: str) -> np.dtype[np.void]:
    return _READING if key.startswith("sensors.") else _VALUE


class Tracer:
    """Takes estimates one by one, since a page of them all parsed at once would take far more memory."""

    def __init__(self) -> None:
        self._points: defaultdict[str, list[tuple[Any, ...]]] = defaultdict(list)

    def add(self, estimate: Mapping[str, Any]) -> None:
        """The first release stored no outputs, inputs or late readings."""
        points = self._points
        sequence = estimate["sequence"]
        time = position(estimate["time"])
        points[SAMPLES].append((sequence, time, math.nan, math.nan))
        for kind in "states", "parameters", "algebraics", "outputs":
            for name, entry in estimate.get(kind, {}).items():
                points[f"{kind}.{name}"].append((sequence, time, entry["value"], entry["sd"]))
        for kind in "inputs", "moves", "timing":
            for name, value in estimate.get(kind, {}).items():
                points[f"{kind}.{name}"].append((sequence, time, value, math.nan))
        for name, reading in estimate["sensors"].items():
            points[f"sensors.{name}"].append((sequence, time, *_judged(reading), False))
        for reading in estimate.get("late", ()):
            point = sequence, position(reading["time"]), *_judged(reading), True
            points[f"sensors.{reading['sensor']}"].append(point)

    def traces(self) -> dict[str, Trace]:
        """Null becomes NaN."""
        return {key: np.array(points, point_type(key)) for key, points in self._points.items()}


def _judged(reading: Mapping[str, Any]) -> tuple[float | None, float | None, int]:
    return reading["measured"], reading["predicted"], HEALTHS.index(reading["health"])
