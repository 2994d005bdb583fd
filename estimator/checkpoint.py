"""A tracker's memory as plain data, which survives JSON. Users store it, so later releases must read it."""

from typing import Any, NamedTuple

import numpy as np

from estimator.errors import SettingsError
from kkt.compiled import Floats

VERSION = 1


class Memory(NamedTuple):
    """Arrays, so that solving the window again from the same start gives the very same numbers."""

    samples: Floats
    arrival_mean: Floats
    arrival_covariance: Floats
    is_solved: Floats
    start_times: Floats
    start_rows: Floats  # only a hint: each begins with its node's x, z and y, whatever follows
    prior_values: Floats
    prior_covariance: Floats
    values: Floats
    sds: Floats
    report: Floats
    sensor_record: Floats
    past_samples: Floats
    lockout_counters: Floats
    step_origin: Floats
    anchor: Floats = np.empty(0)  # only long windows have one

    def to_plain(self) -> dict[str, Any]:
        return {
            name: {"shape": list(np.shape(array)), "values": _plain(array)}
            for name, array in self._asdict().items()
        }

    @classmethod
    def from_plain(cls, plain: Any) -> "Memory":
        try:
            return cls(
                *(
                    np.array(plain[name]["values"], float).reshape(plain[name]["shape"])
                    for name in cls._fields
                    if name in plain or name not in cls._field_defaults
                )
            )
        except (KeyError, TypeError, ValueError) as error:
            raise SettingsError(f"The checkpoint is damaged ({error!r}). Use an earlier one.") from None


def _plain(array: Floats) -> list[float | str]:
    """JSON has no NaN or infinity, so those go as text."""
    values = np.ravel(array).astype(float)
    numbers: list[Any] = values.tolist()
    for i in np.flatnonzero(~np.isfinite(values)):
        numbers[i] = str(numbers[i])
    return numbers
