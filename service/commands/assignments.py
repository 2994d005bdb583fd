"""The text of `--set KEY=VALUE` as typed settings. The estimator judges the keys and values."""

from collections.abc import Iterable
from contextlib import suppress
from typing import Any

from service.errors import Refusal


def parse_assignments(assignments: Iterable[str]) -> dict[str, Any]:
    settings: dict[str, Any] = {}
    for assignment in assignments:
        key, _, text = (part.strip() for part in assignment.partition("="))
        if not key or not text:
            raise Refusal(f'--set takes KEY=VALUE, such as horizon=20, but got "{assignment}".')
        if "," in text or text.startswith("["):
            settings[key] = [parse_scalar(item) for item in text.strip("[]").split(",")]
        else:
            settings[key] = {"true": True, "false": False}.get(text, parse_scalar(text))
    return settings


def parse_scalar(text: str) -> Any:
    for number in (int, float):
        with suppress(ValueError):
            return number(text)
    return text.strip(" \"'")
