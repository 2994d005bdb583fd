"""What every rank does with a request. Rank 0 also deals the requests out and collects the answers."""

import itertools
from typing import Any

import numpy as np
from mpi4py import MPI

from kkt.derivatives import Derivatives, Pattern
from kkt.kernels.arrays import Floats, Indices
from kkt.kernels.dense import use_one_blas_thread
from kkt.kernels.fields import raise_from_callback
from kkt.kernels.start_up import load_kernels
from kkt.kernels.tape import Program, Tape
from kkt.links import add_link_covariance
from kkt.pool.rank_peers import RankPeers
from kkt.pool.team import Team
from kkt.problem import Layout, Problem, SolveError
from kkt.solver import hold_on, solve_on


class Rank:
    """Holds this rank's share of every open link's chain."""

    def __init__(self) -> None:
        world = MPI.COMM_WORLD
        load_kernels()  # A rank that paused for that later would pass for hung.
        use_one_blas_thread()
        self.world = Team(world)
        # A chain with fewer stages than there are ranks uses only the first ones.
        parts = [world.Split(0 if world.rank < size else MPI.UNDEFINED) for size in range(1, world.size + 1)]
        self._teams = {part.size: Team(part) for part in parts if part != MPI.COMM_NULL}
        self._peers: dict[int, RankPeers] = {}
        self._team_sizes: dict[int, int] = {}

    def follow(self) -> None:
        """Serve rank 0 for ever."""
        while True:
            self.world.send(0, self._perform(*self.world.receive(0, idle=True)))

    def lead(self, link: int, operation: str, arguments: list[Any]) -> Any:
        """Return the answer to a request, as [None, result] or [[cause, equation], None]."""
        self.world.begin()
        if operation == "solve":
            shares = _split(self.world.size, *arguments)
            self._team_sizes[link] = len(shares)
        else:
            everyone = operation in ("open", "close")
            shares = [arguments] * (self.world.size if everyone else self._team_sizes[link])
        if operation == "close":
            self._team_sizes.pop(link, None)
        for rank in range(1, len(shares)):
            self.world.send(rank, [link, operation, shares[rank]])
        answers = [self._perform(link, operation, shares[0])]
        answers += [self.world.receive(rank) for rank in range(1, len(shares))]
        failure = answers[0][0]
        if failure:
            return failure, None
        results = [result for _, result in answers]
        if operation == "solve":
            return None, results
        return None, sum(results) if operation == "covariances" else results[0]

    def _perform(self, link: int, operation: str, arguments: list[Any]) -> tuple[Any, Any]:
        try:
            return None, getattr(self, f"_{operation}")(link, *arguments)
        except SolveError as error:
            return (str(error), error.equation, error.iterations), None

    def _open(self, link: int, layout: list[Any], pattern: list[Any], tapes: list[Any]) -> list[int]:
        kinds = [[Tape(Program(*program)) for program in kind] for kind in tapes]
        self._peers[link] = RankPeers(Layout(*layout), Derivatives(Pattern(*pattern), *kinds))
        return [self.world.size, len(self._peers)]

    def _close(self, link: int) -> None:
        self._peers.pop(link, None)

    def _solve(
        self,
        link: int,
        ranks: int,
        offset: int,
        problem: list[Any],
        start: Floats,
        unread: list[int],
        *arguments: Any,
    ) -> Any:
        peers = self._peers[link]
        part = Problem(*problem)
        peers.begin(self._teams[ranks], offset, part)
        peers.team.begin()
        solution = solve_on(peers.backend, part, start, *arguments)
        stages = offset + np.arange(len(start))
        return solution._replace(
            sensitivities=solution.sensitivities[(stages < unread[0]) | (stages >= unread[1])],
            last_sensitivities=solution.last_sensitivities
            if self.world.rank == ranks - 1
            else np.empty((0, 0)),
        )

    def _hold(self, link: int, first: int, entry_covariance: Floats) -> Floats | None:
        peers = self._peers[link]
        peers.team.begin()
        hold_on(peers.backend, first, entry_covariance)
        return peers.exit_covariance() if self.world.rank == 0 else None

    def _covariances(self, link: int, stages: Indices, gradients: Floats) -> Floats:
        peers = self._peers[link]
        peers.team.begin()
        found = peers.backend.system.covariances(stages - peers.offset, gradients)
        raise_from_callback()
        return found


def _split(ranks: int, numbers: list[Any], start: Floats, *arguments: Any) -> list[list[Any]]:
    problem = Problem(*numbers)
    ranks = min(ranks, len(start))
    shares = []
    for first, stop in itertools.pairwise(len(start) * rank // ranks for rank in range(ranks + 1)):
        run = slice(first, stop)
        entry = problem.entry_covariance
        if first:
            entry = np.zeros_like(entry)
            add_link_covariance(problem, first - 1, entry)
        part = problem.of_stages(run)._replace(entry_covariance=entry)
        shares.append([ranks, first, part, start[run], *arguments])
    return shares
