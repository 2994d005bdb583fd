"""Read an MQTT payload: a bare number, or a JSON object with a value, a time and a quality."""

import json
import math
import reprlib
from datetime import UTC, datetime
from typing import Any

from plant_models.suggestions import did_you_mean
from service.bridge.config import Source

TIME_KEYS = ("time", "timestamp", "ts")
MOST_BYTES = 2**20
MILLISECONDS_FROM = 1e11  # As seconds, this is the year 5138; as milliseconds, 1973.


def read_payload(payload: bytes, source: Source) -> tuple[datetime | None, float | None]:
    """Return the source time, if any, and the value unless it is bad. A ValueError says what is wrong."""
    if len(payload) > MOST_BYTES:
        raise ValueError(f"it is beyond the limit of {MOST_BYTES} bytes.")
    try:
        body = json.loads(payload)
    except (ValueError, RecursionError):
        body = payload.decode(errors="replace")
    if not isinstance(body, dict):
        if source.model_fields_set != {"topic"}:
            raise ValueError(f"{reprlib.repr(body)} is not a JSON object, so it has no keys.")
        return None, _number(body)
    time_key = source.time or next((key for key in TIME_KEYS if key in body), None)
    time = _time(_find(body, time_key)) if time_key else None
    quality = _find(body, source.quality) if source.quality else body.get("quality", True)
    return time, _number(_find(body, source.value)) if _is_good(quality) else None


def _find(body: Any, path: str) -> Any:
    for key in [path] if path in body else path.split("."):
        keys = body if isinstance(body, dict) else {}
        if key not in keys:
            raise ValueError(f'it has no key "{path}".{did_you_mean(key, keys):.300}')
        body = body[key]
    return body


def _number(value: Any) -> float | None:
    try:
        return None if value is None or not math.isfinite(number := float(value)) else number
    except (ValueError, TypeError, OverflowError):
        raise ValueError(f"{reprlib.repr(value)} is not a number.") from None


def _time(time: Any) -> datetime:
    try:
        if type(time) in (int, float):
            return datetime.fromtimestamp(time / 1000 if time >= MILLISECONDS_FROM else time, UTC)
        stamp = datetime.fromisoformat(time)
        return stamp.astimezone(UTC) if stamp.tzinfo else stamp.replace(tzinfo=UTC)
    except (ValueError, TypeError, OverflowError, OSError):
        raise ValueError(
            f"its time is {reprlib.repr(time)}. Send ISO 8601, or epoch seconds or milliseconds."
        ) from None


def _is_good(quality: Any) -> bool:
    if isinstance(quality, bool):
        return quality
    if isinstance(quality, str) and not quality.isdecimal():
        return quality.lower().startswith("good") or quality.lower() == "ok"
    if quality in (192, "192"):
        return True
    # 0 is good in OPC UA and bad in OPC Classic.
    raise ValueError(
        f'its quality is {reprlib.repr(quality)}, which is not known to be good. Send "good" or "bad".'
    )
