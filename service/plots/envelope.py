"""A series of any length in bounded memory."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

MOST_BUCKETS = 2048  # Half of them are still finer than a panel's pixels.


class Envelope:
    """Keeps the least and greatest of each bucket of rows, so that thinning loses no spike.
    NaN is no value.
    """

    def __init__(self) -> None:
        self.rows = 0
        self._rows_per_bucket = 1
        self._buckets: list[NDArray[np.float64]] = []

    def add(self, row: Sequence[object] | float) -> None:
        bucket = np.array([row, row], dtype=float)
        if self.rows % self._rows_per_bucket:
            bucket = _merge(self._buckets.pop(), bucket)
        elif len(self._buckets) == MOST_BUCKETS:
            self._buckets = list(map(_merge, self._buckets[::2], self._buckets[1::2]))
            self._rows_per_bucket *= 2
        self._buckets.append(bucket)
        self.rows += 1

    def extremes(self) -> NDArray[np.float64]:
        """Indexed by bucket, then least or greatest, then as a row is."""
        return np.array(self._buckets)


def _merge(first: NDArray[np.float64], second: NDArray[np.float64]) -> NDArray[np.float64]:
    return np.array([np.fmin(first[0], second[0]), np.fmax(first[1], second[1])])
