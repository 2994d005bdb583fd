"""An estimator's settings: the model's own, overridden by the caller's."""

import math
import reprlib
from collections.abc import Mapping
from datetime import date, datetime
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from estimator.errors import SettingsError
from estimator.sensors import losses
from kkt.kernels import Records
from plant_models import Model
from plant_models.suggestions import did_you_mean

_CHOICES = {"method": ("advanced", "full"), "loss": tuple(losses.DEFAULT_CONSTANTS)}


class Settings(BaseModel):
    model_config = ConfigDict(frozen=True, strict=True, extra="forbid", allow_inf_nan=False)

    sample_time: Annotated[float, Field(ge=1e-30, le=1e30)]
    horizon: Annotated[int, Field(ge=1, le=10_000)] = 10
    method: Literal["advanced", "full"] = "advanced"
    loss: Literal["least_squares", "fair", "huber", "redescending"] = "fair"
    loss_constants: tuple[float, ...] | None = None
    collocation_points: Annotated[int, Field(ge=1, le=9)] = 3
    elements: Annotated[int, Field(ge=1, le=1000)] = 1
    max_gap: Annotated[float, Field(ge=1, le=100_000)] = 1000.0
    time_limit: Annotated[float, Field(gt=0, le=86_400)] = 60.0
    sensor_sd: dict[str, Annotated[float, Field(ge=1e-100, le=1e100)]] = {}
    process_sd: dict[str, Annotated[float, Field(ge=0, le=1e100)]] = {}
    sensors_off: tuple[str, ...] = ()
    parameters: dict[str, Annotated[float, Field(ge=-1e100, le=1e100)]] = {}
    time_origin: str | None = None
    max_late: Annotated[int, Field(ge=0, le=100_000)] | None = None

    @property
    def latest(self) -> int:
        """How many samples late one may come."""
        return self.horizon if self.max_late is None else self.max_late


def resolve_settings(model: Model, overrides: Mapping[str, object]) -> Settings:
    values = {**model.settings, **overrides}
    if "loss_constants" not in overrides and values.get("loss", "fair") != model.settings.get("loss", "fair"):
        values.pop("loss_constants", None)  # they were meant for the model's own loss

    def place(key: str) -> str:
        return f"setting {key}" if key in overrides else f"{model.source}: estimator.{key}"

    if values.pop("collocation", "radau") != "radau":
        raise SettingsError(
            f'{place("collocation")} can only be "radau" in estimation, which needs fast modes damped. '
            'For "legendre", give the setting to a fit, or put it in [control].'
        )
    for key, value in values.items():
        if key not in Settings.model_fields and key in model.parameters:
            raise SettingsError(
                f'{place(key)} is a parameter. Give it in the setting "parameters", as a table.'
            )
        if key not in Settings.model_fields:
            raise SettingsError(f"{place(key)} is unknown.{did_you_mean(key, Settings.model_fields)}")
        if key in _CHOICES and not (isinstance(value, str) and value in _CHOICES[key]):
            raise SettingsError(f'{place(key)} cannot be "{value}".{did_you_mean(str(value), _CHOICES[key])}')
    if "sample_time" not in values:
        raise SettingsError(
            f"{model.source}: estimator.sample_time is missing. Give the usual interval between samples, "
            "in the model or as a setting."
        )
    try:
        settings = Settings.model_validate({key: _plain(key, value) for key, value in values.items()})
    except ValidationError as error:
        fault = error.errors()[0]
        key = str(fault["loc"][0])
        remedy = fault["msg"].replace("Input", "It")
        raise SettingsError(f"{place(key)} is {reprlib.repr(values[key])}. {remedy}.") from None
    drifting = [*model.states, *(name for name, record in model.parameters.items() if record.estimate)]
    for key, valid in (
        ("sensor_sd", model.sensors),
        ("process_sd", drifting),
        ("sensors_off", model.sensors),
        ("parameters", [name for name in model.parameters if name not in drifting]),
    ):
        for name in getattr(settings, key):
            if name not in valid:
                raise SettingsError(
                    f'{place(key)} names "{name}", which it cannot set.{did_you_mean(name, valid)}'
                )
    _check_parameters(place("parameters"), model, settings.parameters)
    _check_origin(place("time_origin"), settings.time_origin)
    _constants(place("loss_constants"), settings.loss, settings.loss_constants)
    constants = settings.loss_constants or losses.DEFAULT_CONSTANTS[settings.loss]
    return settings.model_copy(update={"loss_constants": constants})


def sensor_losses(model: Model, settings: Settings) -> Records:
    chosen = []
    for name, sensor in model.sensors.items():
        place = f"{model.source}: sensors.{name}"
        loss = sensor.loss or settings.loss
        if loss not in _CHOICES["loss"]:
            raise SettingsError(f'{place}.loss cannot be "{loss}".{did_you_mean(loss, _CHOICES["loss"])}')
        constants = settings.loss_constants if loss == settings.loss else None
        if sensor.loss_constants and (sensor.loss or loss == model.settings.get("loss", "fair")):
            constants = sensor.loss_constants
        chosen.append(_constants(f"{place}.loss_constants", loss, constants))
    return np.array(chosen, losses.LOSS)


def _check_parameters(place: str, model: Model, values: Mapping[str, float]) -> None:
    for name, value in values.items():
        record = model.parameters[name]
        if not record.min <= value <= record.max:
            raise SettingsError(
                f"{place} gives {name} = {value:g}. Give a value within [{record.min:g}, {record.max:g}]."
            )
    for delay in model.dead_times.delays if values else ():
        if not 0 <= (length := model.dead_times.length(delay.time, values)) < math.inf:
            raise SettingsError(f"{place} makes the dead time {delay.time} {length:g}. Keep it 0 or more.")


def _check_origin(place: str, origin: str | None) -> None:
    try:
        if origin is not None:
            datetime.fromisoformat(origin)
    except ValueError:
        raise SettingsError(
            f"{place} is {reprlib.repr(origin)}. Give a timestamp such as 2030-01-31T00:00:00Z."
        ) from None


def _constants(place: str, loss: str, constants: tuple[float, ...] | None) -> tuple[float, ...]:
    try:
        return losses.constants_of(loss, constants)
    except ValueError as error:
        raise SettingsError(f"{place} {error}") from None


def _plain(key: str, value: Any) -> object:
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, date):
        return value.isoformat()
    if key in ("loss_constants", "sensors_off") and value is not None:
        return tuple(value) if isinstance(value, list | tuple) else (value,)
    return value
