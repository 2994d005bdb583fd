"""A rank's talk with the others. All run the same interior-point loop, on the same combined scalars."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from kkt.backend import Backend
from kkt.derivatives import Derivatives
from kkt.faults import Fault
from kkt.kernels.arrays import Blocks, Floats
from kkt.kernels.entries import entry
from kkt.linear.spans import (
    ENTRY,
    EXIT_MULTIPLIER,
    B,
    C,
    G,
    Reduction,
    allocate_reduction,
    allocate_vectors,
    complete_vectors,
    complete_whole,
    reduce,
    sweep,
)
from kkt.links import link_sources
from kkt.measures import Direction, Merit
from kkt.peers import Peers
from kkt.problem import Layout, Problem

if TYPE_CHECKING:  # Importing it starts MPI.
    from kkt.pool.team import Team


class RankPeers(Peers):
    """A rank reduces its own stages to one span. Cyclic reduction then joins the ranks' spans in pairs.

    To a later rank, the problem's entry is the link from the rank before.
    """

    def __init__(self, layout: Layout, derivatives: Derivatives) -> None:
        self.backend = Backend(layout, derivatives, self)
        self._layout = layout
        self.next_multipliers = self._next_multipliers = np.zeros(layout.free)
        self.share_fault = self._share_fault
        self.join_spans = self._join_spans
        self.sweep_spans = self._sweep_spans
        self.exchange_ends = self._exchange_ends
        self.combine_merits = self._combine_merits
        self.combine_directions = self._combine_directions

    def begin(self, team: "Team", offset: int, problem: Problem) -> None:
        self.team = team
        self.offset = offset
        self._problem = problem
        self._next_multipliers.fill(0.0)

    def exit_covariance(self) -> Floats:
        """Of the whole chain, on rank 0."""
        return self._whole[C].copy()

    def _share_fault(self) -> None:
        faults = [Fault(*map(int, row)) for row in self.team.gather(*self.fault).tolist()]
        self.fault = next((fault for fault in faults if fault.cause), faults[0])

    def _join_spans(self) -> None:
        team = self.team
        excess = self.excess
        self._whole = self.backend.system.reduction.spans[-1]
        self._joins: list[tuple[int, Reduction]] = []
        distance = 1
        while team.rank % (2 * distance) == 0 and distance < team.size:
            if team.rank + distance < team.size:
                join = _new_join(self._layout.free)
                join.spans[0] = self._whole
                team.exchange({}, {team.rank + distance: join.spans[1]})
                excess += _reduce(join)
                self._whole = join.spans[-1]
                self._joins.append((team.rank + distance, join))
            distance *= 2
        self._parent = team.rank - distance  # negative on rank 0, which ends with the whole chain
        team.exchange({self._parent: self._whole}, {})
        self.excess = team.gather(excess).sum()

    def _sweep_spans(self) -> None:
        """In its own exit's place, rank 0 is left with the step of the whole chain's, and others with 0."""
        team = self.team
        vectors = self.vectors
        up = slice(G, B + 1)
        down = slice(ENTRY, EXIT_MULTIPLIER + 1)
        levels = [vectors]
        for rank, join in self._joins:
            joined = _new_vectors(join, vectors.shape[2])
            joined[0, up] = levels[-1][-1, up]
            team.exchange({}, {rank: joined[1, up]})
            _sweep_up(join, joined)
            levels.append(joined)
        whole = levels[-1][-1]
        team.exchange({self._parent: whole[up]}, {self._parent: whole[down]})
        for rank, join in reversed(self._joins):
            joined = levels.pop()
            _sweep_down(join, joined)
            team.exchange({rank: joined[1, down]}, {})
            levels[-1][-1, down] = joined[0, down]
        vectors[-1, B] = whole[B] if team.rank == 0 else 0.0

    def _exchange_ends(self) -> None:
        layout = self._layout
        rank = self.team.rank
        point = self.point
        self.team.exchange(
            {
                rank - 1: point[0, layout.link_duals : layout.bound_duals],
                rank + 1: link_sources(self._problem, -1, point[-1, layout.exit]),
            },
            {rank - 1: self._problem.entry_mean, rank + 1: self._next_multipliers},
        )

    def _combine_merits(self) -> None:
        self.merit = Merit(*map(sum, self.team.gather(*self.merit).T.tolist()))

    def _combine_directions(self) -> None:
        columns = self.team.gather(*self.direction).T.tolist()
        ways: tuple[Callable[[list[float]], float], ...] = sum, sum, max, max, max, min, min, max
        self.direction = Direction(*(combine(column) for combine, column in zip(ways, columns, strict=True)))


# A join of two spans is a reduction like any other.


@entry
def _new_join(size: int) -> Reduction:
    return allocate_reduction(2, size)


@entry
def _new_vectors(join: Reduction, count: int) -> Floats:
    return allocate_vectors(join, count)


@entry
def _reduce(join: Reduction) -> float:
    excess = reduce(join)
    complete_whole(join)
    return excess


@entry
def _sweep_up(join: Reduction, vectors: Blocks) -> None:
    sweep(join, vectors)
    complete_vectors(join, vectors)


@entry
def _sweep_down(join: Reduction, vectors: Blocks) -> None:
    sweep(join, vectors)
