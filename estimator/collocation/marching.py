"""Integrate across an element of the mesh, cutting it into as many as its error demands."""

import math
from typing import NamedTuple

import numpy as np

from estimator.collocation.transcription import LENGTH, START, Transcription
from kkt import Problem, SolveError, Solver, Strategy
from kkt.kernels import Floats, Vector, entry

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


class Marcher:
    """Solves one piece after another. Lengths are halved and doubled, so rounding seldom changes the mesh."""

    def __init__(
        self, transcription: Transcription, solver: Solver, longest: float, usual_elements: int
    ) -> None:
        self._transcription = transcription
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
        data = data[None].copy()
        start = data.item(START)
        length = data.item(LENGTH)
        shortest = max(self.shortest, 1e-14 * abs(start)) / length if self._can_cut and length else 1.0
        values = node_values[: self._transcription.node_size].copy()
        # Each piece is the same problem, with the data and the values that these arrays then hold.
        alone = Problem(
            data, np.zeros(1, bool), self._exact[:1], values[: self._nx], self._exact, self._correlations
        )
        travel = np.zeros(self._nx)
        transition = np.eye(self._nx)
        starts: list[float] = []
        rows: list[Floats] = []
        done = 0.0
        share = 1.0
        while done < 1:
            share = min(share, 1 - done)
            data[0, START] = start + done * length
            data[0, LENGTH] = share * length
            can_halve = share / 2 >= shortest and len(rows) < 2 * self.most_pieces
            try:
                piece = self._solver.solve(
                    alone, self._transcription.resting_row(values)[None], self._strategy
                )
            except SolveError:
                if not can_halve:
                    raise
                share /= 4
                continue
            end = piece.iterate[0, self._transcription.end_values]
            reach = np.maximum(travel, np.abs(end[: self._nx] - node_values[: self._nx]))
            allowed = (tolerances + _OF_TRAVEL * reach) * (1.0 if share == 1 else _SAFETY)
            excess = min(error_norm(piece.exit_errors[0], allowed, self._moving), 1e300)
            if excess > 1 and can_halve and len(rows) < self.most_pieces:
                travel = reach if share == 1 else travel
                share /= 2 ** min(math.ceil(math.log2(excess) / self._order), 3)
                continue

            starts.append(data.item(START))
            rows.append(piece.iterate[0])
            transition = piece.sensitivities[0, : self._nx] @ transition
            values[: len(end)] = end
            travel = reach
            done += share
            if excess < 2.0 ** (1 - self._order) or len(rows) >= self.most_pieces:
                share *= 2
        return March(np.array(starts), np.array(rows), values, transition)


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
