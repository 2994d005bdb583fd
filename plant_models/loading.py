"""Find a model by built-in name, path or mapping."""

import codecs
import json
import os
import re
import reprlib
import runpy
import tomllib
import traceback
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from plant_models.built_in import column, cstr, tclab, tennessee_eastman
from plant_models.errors import ModelError
from plant_models.goal import read_goal
from plant_models.model import Model
from plant_models.reader import read_model
from plant_models.suggestions import did_you_mean
from plant_models.values import with_values

BUILDERS = {
    "cstr": cstr.build,
    "column": column.build,
    "tclab": tclab.build,
    "tennessee_eastman": tennessee_eastman.build,
}
BUILT_IN_MODELS = tuple(BUILDERS)
MODEL_SUFFIXES = ".toml", ".json", ".py"
_NO_MODEL = "is neither a .toml, .json or .py file nor a built-in model."


class _Source(NamedTuple):
    name: str  # a built-in's, or a path
    document: dict[str, Any]  # empty unless it is TOML or JSON

    @property
    def path(self) -> Path:
        return Path(self.name)


def load_model(source: str | Path | Mapping[str, Any]) -> Model:
    """Return a complete model from a built-in name, a .toml, .json or .py path, or a model object.

    A .py file is run, also as another file's base, so never pass on a path that came from the network.
    """
    if isinstance(source, Mapping):
        if "base" in source:
            raise ModelError('model: has a "base", which only a file may name. Give the whole model.')
        return read_model(source, default_name="model")
    *files_of_values, whole = _with_bases(str(source))
    model = _build(whole)
    model.equations()
    read_goal(model)
    for each in reversed(files_of_values):
        model = with_values(model, each.document, each.path.name)
    return model


def base_files(source: str | Path) -> list[Path]:
    """The file that is the model's base, that one's base, and so on. None is run. Raises ModelError."""
    return [each.path for each in _with_bases(str(source))[1:] if each.name not in BUILDERS]


def decode_model_file(content: bytes) -> str:
    """TOML takes no lone CR for the end of a line. CR LF stays, so that a rewritten file keeps it."""
    utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    return re.sub(r"\r(?!\n)", "\n", content.decode("utf-16" if utf16 else "utf-8-sig"))


def _with_bases(name: str) -> list[_Source]:
    chain = [_read(name)]
    while "base" in chain[-1].document:
        base = _find_base(chain[-1])
        files = [each.path for each in chain]
        if any(file.resolve() == Path(base).resolve() for file in files):
            circle = " -> ".join(file.name for file in (*files, Path(base)))
            raise ModelError(
                f"{files[-1].name}: base leads in a circle: {circle}. Name the model that has the equations."
            )
        chain.append(_read(base))
    return chain


def _find_base(source: _Source) -> str:
    place = f"{source.path.name}: base"
    base = source.document["base"]
    if not isinstance(base, str):
        raise ModelError(f"{place} must be a path or a built-in's name in quotes, not {reprlib.repr(base)}.")
    if base in BUILDERS:
        return base
    path = source.path.resolve().parent / base
    if path.suffix.lower() not in MODEL_SUFFIXES:
        raise ModelError(f'{place} "{base}" {_NO_MODEL}{did_you_mean(base, BUILT_IN_MODELS)}')
    if not os.path.isfile(path):
        raise ModelError(f'{place} "{base}" is not found. Give its path from the folder of this file.')
    return str(path)


def _read(name: str) -> _Source:
    if name in BUILDERS:
        return _Source(name, {})
    path = Path(name)
    suffix = path.suffix.lower()
    if suffix not in MODEL_SUFFIXES:
        raise ModelError(f'"{path}" {_NO_MODEL}{did_you_mean(str(path), BUILT_IN_MODELS)}')
    try:
        content = path.read_bytes()
    except (OSError, ValueError) as error:
        cause = error.strerror if isinstance(error, OSError) else error
        raise ModelError(f"{path}: cannot be read ({cause}). Check the path.") from None
    return _Source(name, {} if suffix == ".py" else _parse_document(path, content))


def _build(source: _Source) -> Model:
    if source.name in BUILDERS:
        return BUILDERS[source.name]()
    if source.path.suffix.lower() == ".py":
        return _run_build(source.path)
    return read_model(source.document, default_name=source.path.stem, source=source.path.name)


def _parse_document(path: Path, content: bytes) -> dict[str, Any]:
    language = path.suffix[1:].upper()
    try:
        text = decode_model_file(content)
        document = tomllib.loads(text) if language == "TOML" else json.loads(text, object_pairs_hook=_unique)
    except UnicodeDecodeError as error:
        raise ModelError(
            f"{path.name}: byte {error.start} is not valid text. Save the file as UTF-8."
        ) from None
    except ValueError as error:
        raise ModelError(
            f"{path.name}: is not valid {language}: {error}. Check that equations and other text are in "
            "quotes, that numbers have a decimal point and no unit, and that true and false are lower case."
        ) from None
    except RecursionError:
        raise ModelError(f"{path.name}: is nested too deeply to be a model.") from None
    if not isinstance(document, dict):
        raise ModelError(f'{path.name}: must hold one object, {{"states": ...}}.')
    return document


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Refuse a repeated JSON key, as TOML does; `json` would silently keep the last."""
    table = {}
    for key, value in pairs:
        if key in table:
            raise ValueError(f'the key "{key}" is given twice')
        table[key] = value
    return table


def _run_build(path: Path) -> Model:
    try:
        build = runpy.run_path(str(path)).get("build")
        model = build() if callable(build) else None
    except SystemExit:
        raise ModelError(
            f"{path.name}: exits when it is run. Have it define build(), and do no more."
        ) from None
    except Exception as error:  # The file is the user's program and may raise anything.
        frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
        line = f", line {frames[-1].lineno}" if frames else ""
        cause = error if isinstance(error, ModelError) else f"{type(error).__name__}: {error}"
        raise ModelError(f"{path.name}{line}: {cause}") from error
    if not isinstance(model, Model):
        raise ModelError(f"{path.name}: gives no model. Define build() and return an asmhe.Model from it.")
    model.source = path.name
    return model
