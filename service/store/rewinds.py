"""Which of the stored samples no longer count."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from service.store.events import Event
from service.store.traces import position


class Rewinds:
    def __init__(self, events: Sequence[Event]) -> None:
        """Takes them newest first."""
        times = [np.inf, *(position(event.after) for event in events)]
        self._sequences = np.array([event.sequence for event in reversed(events)])
        # The latest time that outlasts each rewind and all that follow it.
        self._limits = np.minimum.accumulate(times)[::-1]

    def took_back(self, sequences: ArrayLike, times: ArrayLike) -> NDArray[np.bool_]:
        return np.greater(times, self._limits[np.searchsorted(self._sequences, sequences)])
