"""The ranks that share a chain, and their messages."""

import os
import time
from typing import Any

import numpy as np
from mpi4py import MPI

from kkt.kernels.arrays import Floats
from kkt.kernels.start_up import log
from kkt.pool import wire

_LEAST_PATIENCE = 4.0  # seconds
# Long enough to span the gaps within a cycle, since ranks that nap there finish it later.
_EAGER_SECONDS = 0.03
_LONGEST_NAP = 0.01


class Team:
    """Every wait polls, since MPICH's own would spin for ever: on an idle pool, and on a hung rank."""

    def __init__(self, communicator: MPI.Comm) -> None:
        self._communicator = communicator
        self.rank = communicator.rank
        self.size = communicator.size
        self.begin()

    def begin(self) -> None:
        """Start the clock of a request."""
        self._resumed = time.monotonic()
        self._longest_work = 0.0

    def exchange(self, sends: dict[int, Any], receives: dict[int, Any]) -> None:
        """Send and receive raw buffers, by rank. Ranks that do not exist are skipped."""
        post = self._communicator
        ranks = range(self.size)
        self._wait(
            [post.Irecv([buffer, MPI.BYTE], rank) for rank, buffer in receives.items() if rank in ranks]
            + [post.Isend([buffer, MPI.BYTE], rank) for rank, buffer in sends.items() if rank in ranks]
        )

    def gather(self, *numbers: float) -> Floats:
        """A row of numbers from each rank. All get the same table, so all take the same decisions."""
        row = np.array(numbers, float)
        table = np.empty((self.size, len(numbers)))
        self._wait([self._communicator.Iallgather(row, table)])
        return table

    def send(self, rank: int, message: Any) -> None:
        header, *buffers = wire.encode(message)
        self._wait([self._communicator.Isend([buffer, MPI.BYTE], rank) for buffer in (header[8:], *buffers)])

    def receive(self, rank: int, idle: bool = False) -> Any:
        """While `idle`, wait for as long as it takes, in naps that grow with the wait."""
        status = MPI.Status()
        started = time.monotonic()
        while not self._communicator.Iprobe(rank, status=status):
            waited = time.monotonic() - started
            if idle and waited > _EAGER_SECONDS:
                time.sleep(min(waited / 50, _LONGEST_NAP))
            else:
                self._pause(started)
        if idle:
            self.begin()
        text = bytearray(status.Get_count())
        self.exchange({}, {rank: text})
        message, buffers = wire.decode(text)
        self._wait([self._communicator.Irecv([buffer, MPI.BYTE], rank) for buffer in buffers])
        return message

    def _wait(self, requests: list[Any]) -> None:
        started = time.monotonic()
        self._longest_work = max(self._longest_work, started - self._resumed)
        while not MPI.Request.Testall(requests):
            self._pause(started)
        self._resumed = time.monotonic()

    def _pause(self, started: float) -> None:
        # Ranks have equal shares, so one that takes many times longer than we did has hung.
        if time.monotonic() - started > _LEAST_PATIENCE + 10 * self._longest_work:
            log.error("Rank %d has waited too long for another, so the pool stops.", self.rank)
            MPI.COMM_WORLD.Abort(1)
        os.sched_yield()
