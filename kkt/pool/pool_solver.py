"""A solver that works on a pool when it can, and in process when it cannot."""

import contextlib
import socket
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from kkt.kernels.arrays import Floats, Indices
from kkt.kernels.start_up import log
from kkt.parametric import ParametricStep
from kkt.pool import wire
from kkt.pool.pool import Pool
from kkt.problem import Problem, Solution, SolveError, Stage
from kkt.solver import BY_IPOPT, Solver, Strategy, scale_of

# A pool gains only if both are reached. The first pays for the round trips. The second pays for what grows
# with a stage's size but is not shared: the ranks' joins, and the sensitivities that they send back.
_LEAST_MULTIPLICATIONS = 2.5e8  # in one factor
_LEAST_STAGES = 100


class _PoolDown(Exception):
    pass


class PoolSolver(Solver):
    def __init__(self, stage: Stage, seconds: float, pool: Pool, usual_stages: int | None = None) -> None:
        """With `usual_stages`, a problem that is too small to gain stays in process."""
        super().__init__(stage, seconds)
        size = stage.layout.interior
        derivatives = self._derivatives
        self._suits = usual_stages is None or (
            usual_stages >= _LEAST_STAGES
            and usual_stages * size * (derivatives.nonzeros + 10 * size * size) >= _LEAST_MULTIPLICATIONS
        )
        if derivatives.programs() is None:
            log.warning("The pool runs compiled models only, so this one is solved in process.")
            self._suits = False
        self._pool = pool
        self._epoch = 0
        self._link: socket.socket | None = None
        self._unrepeated: list[Callable[[], object]] = []  # what it takes to hold the pool's factor here

    @property
    def backend_name(self) -> str:  # type: ignore[override]
        return "pool" if self._suits and self._pool.epoch else "serial"

    def _solve_from(self, problem: Problem, start: Floats, strategy: Strategy, unread: range) -> Solution:
        self._unrepeated = []
        if self._suits and strategy not in BY_IPOPT and len(start) > 1:
            with contextlib.suppress(_PoolDown):
                self._open()
                scale = scale_of(self.nominal, start)
                answers = self._ask(
                    "solve", problem, start, (unread.start, unread.stop), scale, strategy, self.seconds
                )
                self._unrepeated.append(lambda: Solver._solve_from(self, problem, start, strategy, unread))
                return _joined([Solution(*answer) for answer in answers], unread)
        return super()._solve_from(problem, start, strategy, unread)

    def hold(self, first: int, entry_covariance: Floats) -> Floats:
        with contextlib.suppress(_PoolDown):
            covariance: Floats = self._ask_of_factor("hold", first, entry_covariance)
            self._unrepeated.append(lambda: Solver.hold(self, first, entry_covariance))
            return covariance
        return super().hold(first, entry_covariance)

    def covariances(self, stages: Indices, gradients: Floats) -> Floats:
        with contextlib.suppress(_PoolDown):
            found: Floats = self._ask_of_factor("covariances", stages, gradients)
            return found
        return super().covariances(stages, gradients)

    def linearised(self, problem: Problem, solution: Solution) -> ParametricStep:
        """The step is taken in this process, so the stages are condensed here again."""
        if self._unrepeated:
            super()._solve_from(problem, solution.iterate, "linearise", range(0))
        return super().linearised(problem, solution)

    def close(self) -> None:
        if self._link:
            self._link.close()
            self._link = None

    def _open(self) -> None:
        epoch = self._pool.epoch
        if epoch != self._epoch:
            self.close()
        if not epoch:
            raise _PoolDown
        if self._link is None:
            self._epoch = epoch
            self._ask("open", self._stage.layout, self._derivatives.pattern, self._derivatives.programs())

    def _ask_of_factor(self, *request: Any) -> Any:
        """Raises _PoolDown once the factor is in this process."""
        if self._unrepeated:
            with contextlib.suppress(_PoolDown):
                return self._ask(*request)
        while self._unrepeated:
            self._unrepeated.pop(0)()
        raise _PoolDown

    def _ask(self, *request: Any) -> Any:
        deadline = time.monotonic() + 3 * self.seconds + 60  # it may be queued behind other solves
        try:
            self._link = self._link or self._pool.connect()
            wire.send(self._link, request)
            while (answer := wire.receive(self._link)) is None:  # a heartbeat
                if time.monotonic() > deadline:
                    raise TimeoutError("no answer came")
        except OSError as error:
            self.close()
            self._pool.report(self._epoch, error)
            raise _PoolDown from error
        except BaseException:  # an interrupt would leave half a message on the link
            self.close()
            raise
        failure, result = answer
        if failure:
            raise SolveError(*failure)
        return result


def _joined(shares: list[Solution], unread: range) -> Solution:
    iterate = np.concatenate([share.iterate for share in shares])
    sensitivities = np.empty((len(iterate), *shares[0].sensitivities.shape[1:]))
    sent = np.delete(np.arange(len(iterate)), unread)
    for share in shares:
        count = len(share.sensitivities)
        sensitivities[sent[:count]] = share.sensitivities
        sent = sent[count:]
    errors = np.concatenate([share.exit_errors for share in shares])
    return shares[-1]._replace(iterate=iterate, sensitivities=sensitivities, exit_errors=errors)
