"""What every rank does with a request. Rank 0 also deals the requests out and collects the answers."""

import itertools
from typing import Any

import casadi
import numpy as np
from mpi4py import MPI

from kkt.derivatives import Derivatives, Pattern
from kkt.kernels.compiled import Floats, Indices
from kkt.kernels.tape import CompiledTape, Program, Tape
from kkt.links import add_link_covariance
from kkt.pool.rank_backend import RankBackend
from kkt.pool.team import Team
from kkt.problem import Defect, Layout, Problem, SolveError, Stage, Term
from kkt.solver import Solver, hold_on, solve_on


class Rank:
    """Holds this rank's share of every open link's chain."""

    def __init__(self) -> None:
        world = MPI.COMM_WORLD
        _rehearse()
        self.world = Team(world)
        # A chain with fewer stages than there are ranks uses only the first ones.
        parts = [world.Split(0 if world.rank < size else MPI.UNDEFINED) for size in range(1, world.size + 1)]
        self._teams = {part.size: Team(part) for part in parts if part != MPI.COMM_NULL}
        self._backends: dict[int, RankBackend] = {}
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
        kinds: list[list[Tape]] = [[CompiledTape(Program(*program)) for program in kind] for kind in tapes]
        self._backends[link] = RankBackend(Layout(*layout), Derivatives(Pattern(*pattern), *kinds))
        return [self.world.size, len(self._backends)]

    def _close(self, link: int) -> None:
        self._backends.pop(link, None)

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
        backend = self._backends[link]
        backend.system.team = self._teams[ranks]
        backend.offset = offset
        backend.system.team.begin()
        solution = solve_on(backend, Problem(*problem), start, *arguments)
        stages = offset + np.arange(len(start))
        return solution._replace(
            sensitivities=solution.sensitivities[(stages < unread[0]) | (stages >= unread[1])],
            last_sensitivities=solution.last_sensitivities if self.world.rank == ranks - 1 else np.empty(0),
        )

    def _hold(self, link: int, first: int, entry_covariance: Floats) -> Floats | None:
        self._backends[link].system.team.begin()
        covariance = hold_on(self._backends[link], first, entry_covariance)
        return covariance if self.world.rank == 0 else None

    def _covariances(self, link: int, stages: Indices, gradients: Floats) -> Floats:
        backend = self._backends[link]
        backend.system.team.begin()
        return backend.system.covariances(stages - backend.offset, gradients)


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


def _rehearse() -> None:
    """Compile or load every kernel now, since a rank that paused for it later would pass for hung."""
    variables = casadi.SX.sym("s", 3)  # linking, free and interior
    none = np.zeros((1, 0), int)
    results = [variables[2] - variables[1] - variables[0], casadi.sumsqr(variables)]
    function = casadi.Function("f", [variables, casadi.SX(0, 1)], results)
    term = Term(function, np.array([[0, 1, 2]]), none, np.array([[0]]))
    stage = Stage(
        1,
        1,
        (term,),
        np.array([2]),
        np.zeros(3),
        np.full(3, np.inf),
        np.zeros(3, bool),
        np.ones(3),
        none[0],
        Defect(term, np.zeros((1, 1), int)),
    )
    problem = Problem(
        np.zeros((1, 0)), np.ones(1, bool), np.ones((1, 1)), np.ones(1), np.eye(1), np.ones((1, 1, 1))
    )
    add_link_covariance(problem, 0, np.eye(1))
    Solver(stage, np.inf).solve(problem, np.ones((1, stage.layout.end)))
