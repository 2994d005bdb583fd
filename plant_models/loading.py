"""Find a model by built-in name, path or mapping."""

import codecs
import json
import re
import runpy
import tomllib
import traceback
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from plant_models.built_in import column, cstr, tclab
from plant_models.errors import ModelError
from plant_models.model import Model
from plant_models.reader import read_model
from plant_models.suggestions import did_you_mean

BUILDERS = {"cstr": cstr.build, "column": column.build, "tclab": tclab.build}
BUILT_IN_MODELS = tuple(BUILDERS)
MODEL_SUFFIXES = ".toml", ".json", ".py"


def load_model(source: str | Path | Mapping[str, Any]) -> Model:
    """Return a complete model from a built-in name, a .toml, .json or .py path, or a model object.

    A .py file is run, so never pass on a path that came from the network.
    """
    if isinstance(source, Mapping):
        model = read_model(source, default_name="model")
    elif str(source) in BUILDERS:
        model = BUILDERS[str(source)]()
    else:
        model = _load_file(Path(source))
    model.equations()
    return model


def decode_model_file(content: bytes) -> str:
    """TOML takes no lone CR for the end of a line. CR LF stays, so that a rewritten file keeps it."""
    utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    return re.sub(r"\r(?!\n)", "\n", content.decode("utf-16" if utf16 else "utf-8-sig"))


def _load_file(path: Path) -> Model:
    suffix = path.suffix.lower()
    if suffix not in MODEL_SUFFIXES:
        raise ModelError(
            f'"{path}" is neither a .toml, .json or .py file nor a built-in model.'
            + did_you_mean(str(path), BUILT_IN_MODELS)
        )
    try:
        content = path.read_bytes()
    except (OSError, ValueError) as error:
        cause = error.strerror if isinstance(error, OSError) else error
        raise ModelError(f"{path}: cannot be read ({cause}). Check the path.") from None
    if suffix == ".py":
        return _run_build(path)
    return read_model(_parse_document(path, content), default_name=path.stem, source=path.name)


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
        raise ModelError(
            f"{path.name}: gives no model. Define build() and return a plant_models.Model from it."
        )
    model.source = path.name
    return model
