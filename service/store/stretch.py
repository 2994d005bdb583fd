"""A range of times in one estimator's history."""

import numpy as np

from service.store.record import Record
from service.store.rewinds import Rewinds
from service.store.traces import Trace, point_type


class Stretch:
    """It leaves out what a rewind took back, and what is past the retention."""

    def __init__(self, record: Record, start: float, end: float) -> None:
        self._index = record.index
        self._start = start
        self._end = end
        newest = self._index.newest_sequence()
        self._expired = newest - record.retention
        self._tail = self._index.tail()
        self._blocks = self._index.blocks_between(start, end, self._tail.after)
        self._rewinds = Rewinds(self._index.rewinds())
        self.pending = max(0, newest - self._tail.last)  # estimates that are yet to be indexed

    def trace(self, key: str) -> Trace:
        """In time order. Of several at one time the last counts, but each took its own time to compute."""
        recent = self._tail.traces.get(key, np.empty(0, point_type(key)))
        points = np.concatenate([self._index.trace(key, self._blocks), recent])
        times = points["time"]
        is_kept = (times >= self._start) & (times <= self._end) & (points["sequence"] > self._expired)
        is_kept &= ~self._rewinds.took_back(points["sequence"], times)
        places = np.flatnonzero(is_kept)
        places = places[np.argsort(times[places], kind="stable")]
        if not key.startswith("timing."):
            places = places[np.diff(times[places], append=np.inf) > 0]
        return points.take(places)
