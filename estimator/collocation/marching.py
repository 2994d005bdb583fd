"""Integrate across an element of the mesh, cutting it into as many as its error demands."""

import math
from typing import NamedTuple

import numpy as np

from estimator.collocation.transcription import LENGTH, START, Transcription
from kkt import Problem, Solution, SolveError, Solver, Strategy
from kkt.kernels import Floats, Integers, Matrices, Matrix, Struct, Vector, entry, kernel, multiply

_MOST_PIECES = 256  # of one element
_MOST_NUMBERS = 2e8  # that the pieces of a whole window may take, which lowers that for a large model
_SHORTEST = 1e-6  # of the longest element
_SAFETY = 0.3  # of the tolerance, so that the pieces still do when the solution has moved a little
_OF_TRAVEL = 1e-7  # a state that is known exactly is followed to this share of the way that it goes
_MOST_IN_ONE_STATE = 5.0  # tolerances, however small the errors of the other states


class March(NamedTuple):
    starts: Floats
    rows: Floats
    end: Floats  # x, z and a guess of y
    transition: Floats  # d x at the end / d x at the start


class _Progress(Struct):
    """The arrays change as pieces are taken."""

    alone: Problem  # of the next piece, whose entry is the start of `values`
    values: Vector  # x, z and y where it starts
    first_values: Vector
    tolerances: Vector
    travel: Vector  # the farthest that each state has been from its first value
    transition: Matrix


class Marcher(Struct):
    """Solves one piece after another. Lengths are halved and doubled, so rounding seldom changes the mesh."""

    _nx: int
    _moving: int
    _node_size: int
    _row_length: int
    _copies: Integers
    _end_values: Integers
    _exact: Matrix
    _correlations: Matrices

    def __init__(
        self, transcription: Transcription, solver: Solver, longest: float, usual_elements: int
    ) -> None:
        self._node_size = transcription.node_size
        self._row_length = transcription.stage.layout.end
        self._copies = transcription.copies
        self._end_values = transcription.end_values
        self._solver = solver
        plant = transcription.plant
        self.shortest = _SHORTEST * longest
        numbers = 12 * plant.nx**2 + 30 * transcription.stage.layout.end
        self.most_pieces = int(np.clip(_MOST_NUMBERS / (numbers * usual_elements), 2, _MOST_PIECES))
        self._nx = plant.nx
        self._moving = plant.moving
        self._can_cut = plant.is_integrated
        self._strategy: Strategy = "quick" if self._can_cut else "warm"
        self._order = transcription.scheme.order + 1  # of one piece's error
        self._exact = np.zeros((plant.nx, plant.nx))
        self._correlations = plant.process_correlation[None]

    def march(self, data: Floats, node_values: Floats, tolerances: Floats) -> March:
        """`data` is the element's own, with no cost. Raises SolveError if no piece can be solved.

        Where the pieces would be too many or too short, they are left with their errors, for the caller to
        find.
        """
        start = data.item(START)
        length = data.item(LENGTH)
        shortest = max(self.shortest, 1e-14 * abs(start)) / length if self._can_cut and length else 1.0
        progress, values, transition = self._begin(data, node_values, tolerances)
        starts: list[float] = []
        rows: list[Floats] = []
        done = 0.0
        share = 1.0
        while done < 1:
            share = min(share, 1 - done)
            can_halve = share / 2 >= shortest and len(rows) < 2 * self.most_pieces
            alone, guess = self._next_piece(progress, start + done * length, share * length)
            try:
                piece = self._solver.solve(alone, guess, self._strategy)
            except SolveError:
                if not can_halve:
                    raise
                share /= 4
                continue
            excess = min(self._excess(progress, piece, share == 1), 1e300)
            if excess > 1 and can_halve and len(rows) < self.most_pieces:
                share /= 2 ** min(math.ceil(math.log2(excess) / self._order), 3)
                continue

            starts.append(start + done * length)
            rows.append(self._take(progress, piece))
            done += share
            if excess < 2.0 ** (1 - self._order) or len(rows) >= self.most_pieces:
                share *= 2
        return March(np.array(starts), np.array(rows), values, transition)

    @entry
    def _begin(
        self, data: Vector, node_values: Vector, tolerances: Vector
    ) -> tuple[_Progress, Floats, Floats]:
        """Also return its values and its transition."""
        values = node_values[: self._node_size].copy()
        alone = Problem(
            data=data.copy().reshape(1, len(data)),
            bounded=np.zeros(1, np.bool_),
            link_variances=self._exact[:1],
            entry_mean=values[: self._nx],
            entry_covariance=self._exact,
            link_correlations=self._correlations,
            link_restarts=self._exact[:0],
        )
        transition = self._exact.copy()
        for i in range(self._nx):
            transition[i, i] = 1.0
        progress = _Progress(alone, values, node_values, tolerances, np.zeros(self._nx), transition)
        return progress, values, transition

    @entry
    def _next_piece(self, progress: _Progress, start: float, length: float) -> tuple[Problem, Floats]:
        """Also return a guess, which is at rest."""
        progress.alone.data[0, START] = start
        progress.alone.data[0, LENGTH] = length
        guess = np.zeros((1, self._row_length))
        for i, at in enumerate(self._copies):
            guess[0, i] = progress.values[at]
        return progress.alone, guess

    @entry
    def _excess(self, progress: _Progress, piece: Solution, is_whole: bool) -> float:
        """Of its errors over those allowed. The whole element's travel counts even if it must be cut."""
        allowed = np.empty(self._nx)
        for i in range(self._nx):
            reach = self._reach(progress, piece, i)
            allowed[i] = (progress.tolerances[i] + _OF_TRAVEL * reach) * (1.0 if is_whole else _SAFETY)
            if is_whole:
                progress.travel[i] = reach
        return error_norm(piece.exit_errors[0], allowed, self._moving)

    @entry
    def _take(self, progress: _Progress, piece: Solution) -> Floats:
        """Return its row."""
        multiply(
            1.0, piece.sensitivities[0, : self._nx], progress.transition.copy(), 0.0, progress.transition
        )
        for i in range(self._nx):
            progress.travel[i] = self._reach(progress, piece, i)
        for i, at in enumerate(self._end_values):
            progress.values[i] = piece.iterate[0, at]
        return piece.iterate[0]

    @kernel
    def _reach(self, progress: _Progress, piece: Solution, state: int) -> float:
        end = piece.iterate[0, self._end_values[state]]
        return max(progress.travel[state], abs(end - progress.first_values[state]))


@entry
def error_norm(errors: Vector, tolerances: Vector, moving: int) -> float:
    """The root mean square of the states' errors over their tolerances, as integrators have it."""
    if not moving:
        return 0.0
    total = largest = 0.0
    for i in range(moving):
        ratio = abs(errors[i]) / (tolerances[i] + 1e-300)
        total += ratio * ratio
        largest = max(largest, ratio)
    return max(np.sqrt(total / moving), largest / _MOST_IN_ONE_STATE) if np.isfinite(total) else np.inf
