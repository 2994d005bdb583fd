"""A file of values: other numbers for a model that is declared elsewhere, its base."""

import copy
import math
import reprlib
import sys
from collections.abc import Mapping
from typing import Any

from plant_models.completion import settle_start
from plant_models.errors import ModelError
from plant_models.goal import with_control
from plant_models.model import Model
from plant_models.reader import KEYS, read_settings
from plant_models.records import as_table
from plant_models.suggestions import did_you_mean

_NUMBERS = {
    "parameters": ("value", "initial_sd", "process_sd", "jump_sd"),
    "states": ("initial", "initial_sd", "process_sd"),
    "sensors": ("sd",),
}
_KEYS = ("base", *_NUMBERS, "estimator", "control")
# The setting that overrides each of these keys.
_OVERRIDDEN_BY = {"value": "parameters", "process_sd": "process_sd", "sd": "sensor_sd"}
_ONLY_NUMBERS = "which a file of values cannot change. Change it in the base."


def with_values(base: Model, document: Mapping[str, Any], source: str) -> Model:
    """A copy of `base` with the document's numbers. `source` names the document in messages."""
    for key in document:
        if key in KEYS and key not in _KEYS:
            raise ModelError(f'{source}: has a base and also "{key}", {_ONLY_NUMBERS}')
        if key not in _KEYS:
            raise ModelError(f'{source}: has the unknown key "{key}".{did_you_mean(key, _KEYS)}')
    model = copy.deepcopy(base)  # A Python file's build() may give the same object every time.
    model.source = source
    for table in _NUMBERS:
        for name, entry in as_table(f"{source}: {table}", document.get(table, {})).items():
            nodes = [
                node for node in model.space.nodes_of(name) if table == "states" and node in model.states
            ]
            for own in nodes or [name]:
                numbers = _checked_numbers(model, table, own, entry)
                _change_entry(model, table, own, numbers)
                _drop_overrides(model, own, numbers)
    _change_settings(model, as_table(f"{source}: estimator", document.get("estimator", {})))
    _check_consequences(model)
    if model.invariants:
        settle_start(model)
    return with_control(model, document.get("control", {}))


def _checked_numbers(model: Model, table: str, name: str, entry: object) -> dict[str, float]:
    place = f"{model.source}: {table}.{name}"
    records = getattr(model, table)
    if name not in records:
        raise ModelError(f"{place} is not in the base.{did_you_mean(name, records) or ' Remove it.'}")
    is_short = table == "parameters" and not isinstance(entry, Mapping)
    numbers = as_table(place, {"value": entry} if is_short else entry)
    for key, number in numbers.items():
        if key not in _NUMBERS[table]:
            if key in type(records[name]).model_fields or key == "measures":
                raise ModelError(f'{place} has "{key}", {_ONLY_NUMBERS}')
            raise ModelError(f'{place} has the unknown key "{key}".{did_you_mean(key, _NUMBERS[table])}')
        if type(number) not in (int, float) or not abs(number) <= sys.float_info.max:
            raise ModelError(f"{place}.{key} must be a finite number, not {reprlib.repr(number)}.")
        if table == "parameters" and key != "value" and not records[name].estimate:
            raise ModelError(
                f'{place} has an sd but is not estimated. Add "estimate = true" in the base, '
                "or remove the sd."
            )
    return numbers


def _change_entry(model: Model, table: str, name: str, numbers: Mapping[str, float]) -> None:
    records = getattr(model, table)
    fields = records[name].model_dump(exclude_unset=True) | numbers
    if "initial" in fields:
        model.move_start(name, fields.pop("initial"))
    records[name] = records[name].from_fields(f"{model.source}: {table}.{name}", fields)


def _drop_overrides(model: Model, name: str, numbers: Mapping[str, float]) -> None:
    """Or a setting of the base would silently undo the new number."""
    for key in numbers.keys() & _OVERRIDDEN_BY.keys():
        overrides = model.settings.get(_OVERRIDDEN_BY[key])
        if isinstance(overrides, dict):
            overrides.pop(name, None)


def _change_settings(model: Model, table: Mapping[str, Any]) -> None:
    if "loss" in table:
        model.settings.pop("loss_constants", None)  # They were meant for the base's loss.
    for key, value in read_settings(table).items():
        former = model.settings.get(key)
        are_tables = isinstance(former, dict) and isinstance(value, dict)
        model.settings[key] = former | value if are_tables else value


def _check_consequences(model: Model) -> None:
    """Only once all numbers are in, since starts and dead times may follow parameters."""
    for name, parameter in model.parameters.items():
        parameter.check_start(f"{model.source}: parameters.{name}.value", parameter.value)
    starts = model.initial_state()([parameter.value for parameter in model.parameters.values()])
    for (name, state), start in zip(model.states.items(), starts.elements(), strict=True):
        state.check_start(f"{model.source}: states.{name}.initial", start)
    for delay in model.dead_times.delays:
        length = model.dead_times.length(delay.time, {})
        if not 0 <= length < math.inf:
            raise ModelError(
                f"{model.source}: parameters make the dead time {delay.time} {length:g}. Keep it 0 or more."
            )
