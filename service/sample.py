"""A sample on its way to an estimator, whether from a file, a request or a simulation."""

from collections.abc import Mapping
from typing import NamedTuple


class Sample(NamedTuple):
    time: float | str | None
    values: Mapping[str, float | None]
    restart: bool = False
