"""The samples that have left the window, for a recovery to go back over."""

import math
from typing import NamedTuple

import numpy as np

from estimator.collocation.plant import Plant
from estimator.intake.samples import TIME, SampleRows
from estimator.window.solved import SolvedWindow
from kkt.kernels import Floats, Matrix, MutableStruct, entry, kernel

_MOST_VALUES = 20_000
_FEWEST_SAMPLES = 32
_MOST_SAMPLES = 320


class Remembered(NamedTuple):
    samples: Floats
    states: Floats


class Past(MutableStruct):
    """Each row is a sample, and then the estimate of x at it. When it is full, the oldest makes way."""

    _ring: Matrix
    _oldest: int  # its place in the ring
    _count: int

    def __init__(self, plant: Plant, rows: SampleRows) -> None:
        self._width = rows.width
        values = 2 * (1 + plant.sensors + len(plant.model.inputs))  # that differ between most samples
        kept = int(np.clip(_MOST_VALUES // values, _FEWEST_SAMPLES, _MOST_SAMPLES))
        self._ring = np.empty((kept, rows.width + plant.nx))

    def rows(self) -> Floats:
        """A copy, with the oldest first."""
        return self._ring.take(self._oldest + np.arange(self._count), axis=0, mode="wrap")

    def replace(self, rows: Floats) -> None:
        kept = rows.reshape(-1, self._ring.shape[1])[-len(self._ring) :]
        self._ring[: len(kept)] = kept
        self._oldest = 0
        self._count = len(kept)

    def clear(self) -> None:
        self._count = 0

    @entry
    def add_all_but(self, solved: SolvedWindow, staying: int) -> None:
        """The samples that leave when only the newest stay. There are many if the window was too long."""
        for k in range(solved.length - staying):
            sample = solved.window.samples[k]
            if self._count and sample[TIME] <= self._row(self._count - 1)[TIME]:
                continue
            row = self._row(self._count)
            node = solved.solution.iterate[solved.mesh.nodes[k]]
            for i in range(len(row)):
                row[i] = sample[i] if i < len(sample) else node[i - len(sample)]
            if self._count < len(self._ring):
                self._count += 1
            else:
                self._oldest = (self._oldest + 1) % len(self._ring)

    def drop_from(self, time: float) -> None:
        """A window that starts then has taken these samples back."""
        self._count = int(self.rows()[:, TIME].searchsorted(time))

    def samples(self, solved: SolvedWindow) -> Floats:
        """All that are remembered, up to the window's newest."""
        window = solved.window.samples
        rows = self.rows()
        return np.vstack([rows[rows[:, TIME] < window[0, TIME], : self._width], window])

    def until(self, time: float) -> Remembered | None:
        rows = self.rows()
        rows = rows[rows[:, TIME] <= time]
        return Remembered(rows[:, : self._width].copy(), rows[:, self._width :]) if len(rows) else None

    def state_at(self, time: float, solved: SolvedWindow) -> Floats:
        """The estimate of x at a remembered sample."""
        for row in self.rows():
            if row[TIME] == time:
                return row[self._width :].copy()
        sample = int(solved.window.samples[:, TIME].searchsorted(time))
        return solved.node_values(sample)[: solved.columns.nx].copy()

    @entry
    def oldest_time(self) -> float:
        return self._row(0)[TIME] if self._count else math.inf

    @entry
    def since_start(self, solved: SolvedWindow) -> float:
        """How many samples there have been, or infinity if the first is forgotten."""
        oldest = self.oldest_time() if self._count else solved.window.samples[0, TIME]
        return self._count + solved.length if oldest == solved.window.origin else math.inf

    @kernel
    def _row(self, age: int) -> Floats:
        """Counted from the oldest."""
        return self._ring[(self._oldest + age) % len(self._ring)]
