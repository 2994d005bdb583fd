"""What `fit --out` writes: the user's own TOML text or a file of values, with what the fit found."""

import logging
import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import tomlkit
from tomlkit.items import InlineTable

from estimator import Fit
from plant_models import BUILT_IN_MODELS, Model
from plant_models.loading import base_files, decode_model_file
from plant_models.records import Bounded
from service.errors import Refusal

logger = logging.getLogger(__name__)

_KEPT_SETTINGS = "parameters", "time_origin"


class FittedModel:
    """Make it before the fit, so that a model that cannot be rewritten costs no waiting."""

    def __init__(self, source: Path, out: Path, model: Model) -> None:
        if out.suffix.lower() != ".toml":
            raise Refusal(f"--out writes a model file, which could not be loaded as {out}. End it in .toml.")
        if out.resolve() in (base.resolve() for base in base_files(source)):
            raise Refusal(f"--out would overwrite {out}, which is a base of {source}. Choose another file.")
        self._document: Any = _document_for(source, out.resolve().parent)
        if "domains" in self._document and out.resolve() == source.resolve():
            raise Refusal(
                f"--out would overwrite {out}, which has no entry for each node. Choose another file."
            )
        if "domains" in self._document:
            self._document = _file_of_values(source, out.resolve().parent)
        self._model, self._out = model, out

    def text(self, found: Fit, settings: Mapping[str, Any]) -> str:
        """`settings` are the overrides that the fit was given."""
        self._set_parameters(found)
        if len(found.experiments) == 1:
            [run] = found.experiments.values()
            for name, state in self._model.states.items():
                if state.initial_sd != 0:
                    self._set("states", name, initial=_within(run.start[name], state))
        self._set_noise(found)
        sample_time = (self._model.settings | dict(settings)).get("sample_time") or _usual_interval(found)
        self._document.setdefault("estimator", {})["sample_time"] = sample_time
        # The fitted values hold only under these.
        kept = {key: _on_one_line(settings[key]) for key in _KEPT_SETTINGS if key in settings}
        self._document["estimator"].update(kept)
        return tomlkit.dumps(self._document)

    def _set_parameters(self, found: Fit) -> None:
        for name, parameter in self._model.parameters.items():
            fits = [each for label, each in found.parameters.items() if label.partition("[")[0] == name]
            if not fits:
                continue
            fits = [each for each in fits if math.isfinite(each.sd)] or fits
            values, sds = np.transpose([(each.value, each.sd) for each in fits])
            self._set("parameters", name, value=_within(values.mean(), parameter))
            if np.isinf(sds).any():
                self._say(f"{name} has no sd, so its value is one of many that fit. Check it before serving.")
                continue
            # Without this, the estimator would start from an sd of 1 or more, and forget the fit.
            spread = values.var(ddof=1) if len(fits) > 1 else 0
            self._set("parameters", name, initial_sd=_rounded(math.sqrt(np.mean(sds**2) + spread), 3))
            if len(fits) > 1:
                self._say(f"{name} is the mean of {len(fits)} experiments, with their spread in initial_sd.")

    def _set_noise(self, found: Fit) -> None:
        for name, sensor in self._model.sensors.items():
            errors = [run.rmse[name] for run in found.experiments.values() if name in run.rmse]
            if found.noise and errors and name in found.noise["sensor_sd"]:
                self._set_level("sensors", name, "sd", "sensor_sd", found.noise["sensor_sd"][name])
            elif sensor.has_noise or name in self._model.settings.get("sensor_sd", {}):
                continue
            elif any(errors):
                self._set("sensors", name, sd=_rounded(math.sqrt(np.mean(np.square(errors))), 3))
                self._say(f"sensors.{name} had no sd, and is given its RMSE.")
            else:
                self._say(f"sensors.{name} has no sd, and the logs suggest none. Add one before serving.")
        if found.noise:
            for name, level in found.noise["process_sd"].items():
                self._set_level("states", name, "process_sd", "process_sd", level)
        elif self._model.states and not any(state.process_sd for state in self._model.states.values()):
            self._say(
                "no state has a process_sd, so an estimator will take the model as exact. "
                "--tune-noise finds them."
            )

    def _set_level(self, table: str, name: str, key: str, setting: str, level: float) -> None:
        self._set(table, name, **{key: _rounded(level, 3)})
        if name in self._document.get("estimator", {}).get(setting, {}):  # which would override it
            self._document["estimator"][setting][name] = _rounded(level, 3)

    def _set(self, table: str, name: str, **fields: float) -> None:
        entries = self._document.setdefault(table, {})
        entry = entries.get(name)
        if isinstance(entry, InlineTable):
            # Written anew, since tomlkit puts an added key after the space before the closing brace.
            items = {key.key: item.as_string() for key, item in entry.value.body if key}
            entries[name] = _inline_table(items | fields)
        elif isinstance(entry, Mapping):
            entries[name].update(fields)
        else:  # A file of values may lack the entry, or give a parameter as a bare number.
            entries[name] = _inline_table(fields)

    def _say(self, notice: str) -> None:
        logger.warning("%s: %s", self._out, notice)


def _document_for(source: Path, folder: Path) -> tomlkit.TOMLDocument:
    """The model with no changes yet, as a file in that folder must give it."""
    if source.suffix.lower() != ".toml":
        return _file_of_values(source, folder)
    document = tomlkit.parse(decode_model_file(source.read_bytes()))
    if "base" in document and not Path(base := str(document["base"])).is_absolute():
        document["base"] = _base_from(folder, source.resolve().parent, base)
    return document


def _file_of_values(source: Path, folder: Path) -> tomlkit.TOMLDocument:
    document = tomlkit.document()
    document["base"] = _base_from(folder, Path.cwd(), str(source))
    return document


def _base_from(folder: Path, former_folder: Path, base: str) -> str:
    if base in BUILT_IN_MODELS:
        return base
    path = former_folder / base
    return Path(os.path.relpath(path.parent.resolve(), folder), path.name).as_posix()


def _inline_table(items: Mapping[str, object]) -> Any:
    pairs = ", ".join(f"{key} = {text}" for key, text in items.items())
    return tomlkit.value(f"{{ {pairs} }}")


def _on_one_line(value: object) -> object:
    """Among dotted keys, tomlkit would give a table a header, which takes in the keys after it."""
    if not isinstance(value, Mapping):
        return value
    return _inline_table({tomlkit.key(name).as_string(): number for name, number in value.items()})


def _usual_interval(found: Fit) -> float:
    if found.noise:
        return _rounded(found.noise["sample_time"], 6)
    intervals = np.concatenate([np.diff(run.times) for run in found.experiments.values()])
    return _rounded(np.median(intervals[intervals > 0]), 6) if intervals.any() else 1.0


def _within(value: float, record: Bounded) -> float:
    return min(max(_rounded(value, 10), record.min), record.max)


def _rounded(value: float, digits: int) -> float:
    return float(f"{value:.{digits}g}")
