"""A solved window."""

from typing import NamedTuple

from estimator.background.covariance import Spread
from estimator.background.window import Gaussian, Window
from estimator.modelling.transcription import START, Columns
from estimator.online.gains import Watched
from kkt import Problem, Solution
from kkt.compiled import Floats, Indices, kernel


class Guess(NamedTuple):
    """Rows from which to start a solve, and the time at which each one's stage begins."""

    times: Floats
    rows: Floats

    def resampled(self, times: Floats) -> Floats:
        return self.rows[self.times[1:].searchsorted(times, "right")]


class SolvedWindow(NamedTuple):
    window: Window
    start: Guess
    ahead: float
    problem: Problem
    nodes: Indices  # each sample's stage
    solution: Solution
    spread: Spread
    exit_covariance: Floats  # from the factor of the window as it will be when the next sample comes
    watched: Watched
    columns: Columns

    def guess(self) -> Guess:
        return Guess(self.problem.data[:, START], self.solution.iterate)

    def node_values(self, sample: int) -> Floats:
        """A sample's x, z and y."""
        return self.solution.iterate[self.nodes.item(sample), : self.columns.y + self.spread.weights.shape[1]]

    def reading_slopes(self, sample: int) -> Floats:
        """A sample's d y / d x."""
        nx = self.columns.z
        return self.solution.sensitivities[self.nodes.item(sample), nx : nx + self.spread.weights.shape[1]]

    def latest(self, count: int) -> Window:
        """The newest samples, with the earlier ones marginalised into the arrival cost.

        The arrival's mean is placed so that it pulls on the first state as the stages that left did, with
        the force of the link's multiplier. So the solution stays a solution, and no reading counts twice.
        """
        first = len(self.nodes) - count
        if first <= 0:
            return self.window if self.window.anchor is None else Window(*self.window[:2])
        covariance = self.spread.priors[first]
        mean = _pulled_from(self.solution.iterate[self.nodes.item(first)], self.columns.links, covariance)
        return Window(self.window.samples[first:], Gaussian(mean, covariance))


@kernel
def _pulled_from(row: Floats, links: int, covariance: Floats) -> Floats:
    mean = row[: len(covariance)].copy()
    for i in range(len(mean)):
        for j in range(len(mean)):
            mean[i] -= covariance[i, j] * row[links + j]
    return mean
