"""Fewer points that draw the same picture: the highs and lows of each slice of time."""

import numpy as np
from numpy.typing import NDArray

from service.store.traces import HEALTHS, Trace

SLICES = 500
MOST_UNTHINNED = 2 * SLICES

Places = NDArray[np.intp]


def thinned(points: Trace) -> Trace:
    """They must be in time order. Every point that is left is a true one."""
    if len(points) <= MOST_UNTHINNED:
        return points
    times = points["time"]
    edges = np.linspace(times[0], times[-1], SLICES, endpoint=False)
    starts = np.unique(np.searchsorted(times, edges))
    if "measured" in (points.dtype.names or ()):
        numbers = [points["measured"], points["predicted"]]
        marks = [points["health"] == HEALTHS.index(health) for health in ("suspect", "rejected")]
        marks.append(points["late"])
    else:
        numbers = [points["value"]]
        marks = [np.isnan(points["value"]), _is_highest(points["sd"], starts)]
    marks += [_is_highest(sign * each, starts) for each in numbers for sign in (1, -1)]
    kept = [_first_in_each_slice(mark, starts) for mark in marks]
    return points[np.unique(np.concatenate([[0, len(points) - 1], *kept]))]


def _is_highest(numbers: NDArray[np.float64], starts: Places) -> NDArray[np.bool_]:
    highs = np.fmax.reduceat(numbers, starts)
    return numbers == np.repeat(highs, np.diff(starts, append=len(numbers)))


def _first_in_each_slice(is_marked: NDArray[np.bool_], starts: Places) -> Places:
    """A slice with none gives the next one's, which is kept anyway."""
    marked = np.flatnonzero(is_marked)
    following = np.searchsorted(marked, starts)
    return marked[following[following < len(marked)]]
