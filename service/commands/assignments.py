"""The text of `--set KEY=VALUE` as typed settings. The estimator judges the keys and values."""

import tomllib
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

from service.errors import Refusal

_TABLES = "parameters", "sensor_sd", "process_sd"
_CONTROL = "control."
_SETTINGS_OF_A_PLAN = "sample_time", "parameters"


def parse_assignments(assignments: Iterable[str], defaults: Mapping[str, Any] = {}) -> dict[str, Any]:
    """`TABLE.NAME=VALUE` changes one entry of a table, and keeps the others that it has in `defaults`."""
    settings: dict[str, Any] = {}
    for assignment in assignments:
        key, text = _split(assignment)
        table, dot, name = key.partition(".")
        if dot:
            entries = settings.get(table, defaults.get(table))
            settings[table] = (entries if isinstance(entries, dict) else {}) | {name: _value(text)}
        elif key in _TABLES:
            raise Refusal(f'--set takes {key}.NAME=VALUE, once for each name, but got "{assignment}".')
        else:
            settings[key] = _value(text)
    return settings


def parse_model_assignments(
    assignments: Iterable[str], defaults: Mapping[str, Any]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The settings, and the changes to [control], whose keys start with `control.`."""
    settings = []
    control: dict[str, Any] = {}
    for assignment in assignments:
        key, text = _split(assignment)
        if key.startswith(_CONTROL):
            _put(control, key.removeprefix(_CONTROL).split("."), _control_value(key, text))
        else:
            settings.append(assignment)
    return parse_assignments(settings, defaults), control


def parse_plan_assignments(
    assignments: Iterable[str], defaults: Mapping[str, Any]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """As above, but the keys of [control] need no `control.`, since a plan uses only two settings."""
    qualified = []
    for assignment in assignments:
        key, text = _split(assignment)
        is_qualified = key.startswith(_CONTROL) or key.partition(".")[0] in _SETTINGS_OF_A_PLAN
        qualified.append(assignment if is_qualified else f"{_CONTROL}{key}={text}")
    return parse_model_assignments(qualified, defaults)


def _split(assignment: str) -> tuple[str, str]:
    key, _, text = (part.strip() for part in assignment.partition("="))
    if not key or not text:
        raise Refusal(f'--set takes KEY=VALUE, such as horizon=20, but got "{assignment}".')
    return key, text


def _put(table: dict[str, Any], path: list[str], value: object) -> None:
    for key in path[:-1]:
        if not isinstance(table.get(key), dict):
            table[key] = {}
        table = table[key]
    table[path[-1]] = value


def _control_value(key: str, text: str) -> Any:
    """A comma makes no list here, since an expression may have one."""
    if not text.startswith(("{", "[")):
        return {"none": None, "true": True, "false": False}.get(text, parse_scalar(text))
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (tomllib.TOMLDecodeError, RecursionError):
        raise Refusal(
            f'--set {key}: "{text:.100}" is not valid TOML. Write it as in the model, such as {{ max = 2 }}.'
        ) from None


def _value(text: str) -> Any:
    if "," in text or text.startswith("["):
        return [parse_scalar(item) for item in text.strip("[]").split(",")]
    return {"true": True, "false": False}.get(text, parse_scalar(text))


def parse_scalar(text: str) -> Any:
    for number in (int, float):
        with suppress(ValueError):
            return number(text)
    return text.strip(" \"'")
