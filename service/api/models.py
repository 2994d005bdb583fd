"""The answer to GET /v1/models."""

from collections.abc import Mapping
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any

from plant_models import ModelError, load_model
from service.api.responses import describe_variables


def describe_models(sources: Mapping[str, str]) -> dict[str, Any]:
    models, broken = [], []
    for name in sources:
        try:
            models.append({"name": name} | _variables(sources[name], _version(sources[name])))
        except ModelError as error:
            broken.append({"name": name, "reason": str(error)})
        except KeyError:
            continue  # The file has just been removed.
    return {"models": models, "broken": broken}


@lru_cache(maxsize=256)
def _variables(source: str, version: object) -> dict[str, Any]:
    """`version` only keys the cache, so that a file is read again once it has changed."""
    return describe_variables(load_model(source))


def _version(source: str) -> object:
    with suppress(OSError):  # A built-in model has no file.
        status = Path(source).stat()
        return status.st_mtime_ns, status.st_size
    return None
