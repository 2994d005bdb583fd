"""What the background step leaves for the next sample: a prediction, and its sensitivities."""

from typing import NamedTuple

import numpy as np

from estimator.background.solved import SolvedWindow
from estimator.background.watch import nothing_watched
from estimator.intake.samples import TIME
from estimator.modelling.transcription import LENGTH, Transcription
from estimator.online.gains import Watched
from kkt.compiled import Floats, Indices, kernel
from kkt.linear.dense import multiply_by_transpose, transpose_multiply


class Outlook(NamedTuple):
    """The state at `time`, before any reading there."""

    time: float
    point: Floats  # x, and a guess of z
    covariance: Floats  # from the exact Hessian, which makes the step right to second order
    spread: Floats  # from Gauss-Newton, for error bars
    noise: Floats  # the variances of the last disturbance, which both include
    watched: Watched
    point_rates: Floats  # coefficients of delay and delay squared, for a sample that comes off time
    covariance_rates: Floats

    @classmethod
    def after(cls, solved: SolvedWindow, transcription: Transcription) -> "Outlook":
        solution, noise = solved.solution, solved.problem.slack_variances[-1]
        point, covariance, point_rates, covariance_rates = _extrapolate(
            solution.iterate[-1],
            solution.last_sensitivities,
            solved.exit_covariance,
            solved.spread.last_root,
            noise,
            solved.ahead,
            solved.problem.data[-1, LENGTH],
            transcription.end_values,
            transcription.trajectory,
            transcription.end_derivatives,
        )
        time = float(solved.window.samples[-1, TIME]) + solved.ahead
        return cls(
            time,
            point,
            covariance,
            solved.spread.predicted,
            noise,
            solved.watched,
            point_rates,
            covariance_rates,
        )

    @classmethod
    def at_rest(cls, time: float, point: Floats, covariance: Floats) -> "Outlook":
        """A prior that no window stands behind."""
        size = len(covariance)
        rates = np.zeros((2, len(point))), np.zeros((2, size, size))
        return cls(
            time, point, covariance, covariance, covariance.diagonal().copy(), nothing_watched(size), *rates
        )

    def delayed(self, time: float) -> "Outlook":
        """Follow the last element a little further, or stop a little short."""
        point, covariance, spread = _delay(
            time - self.time, *self[1:4], self.point_rates, self.covariance_rates
        )
        return self._replace(time=time, point=point, covariance=covariance, spread=spread)


@kernel
def _extrapolate(
    row: Floats,
    sensitivities: Floats,
    exit_covariance: Floats,
    root: Floats,
    noise: Floats,
    ahead: float,
    length: float,
    end_values: Indices,
    trajectory: Indices,
    end_derivatives: Floats,
) -> tuple[Floats, Floats, Floats, Floats]:
    nx, (points, moving) = len(root), trajectory.shape
    point, covariance = np.empty(len(end_values)), exit_covariance.copy()
    for i in range(len(point)):
        point[i] = row[end_values[i]]
    point_rates, transition_rate = np.zeros((2, len(point))), np.zeros((nx, nx))
    transition = np.empty((nx, nx))
    for i in range(nx):
        for j in range(nx):
            transition[i, j] = sensitivities[end_values[i], j]
    for p in range(points if length > 0 else 0):
        slope, bend = end_derivatives[0, p] / length, end_derivatives[1, p] / (2 * length * length)
        for i in range(moving):
            point_rates[0, i] += slope * (row[trajectory[p, i]] - row[i])
            point_rates[1, i] += bend * (row[trajectory[p, i]] - row[i])
            for j in range(nx):
                transition_rate[i, j] += slope * sensitivities[trajectory[p, i], j]

    carried, carried_rate, rates = np.empty((nx, nx)), np.empty((nx, nx)), np.empty((2, nx, nx))
    multiply_by_transpose(1.0, root, transition, 0.0, carried)
    multiply_by_transpose(1.0, root, transition_rate, 0.0, carried_rate)
    transpose_multiply(1.0, carried, carried_rate, 0.0, rates[0])
    transpose_multiply(1.0, carried_rate, carried_rate, 0.0, rates[1])
    for i in range(nx):
        for j in range(i + 1):
            rates[0, i, j] = rates[0, j, i] = rates[0, i, j] + rates[0, j, i]
        rates[0, i, i] += noise[i] / ahead
        covariance[i, i] += noise[i]
    return point, covariance, point_rates, rates


@kernel
def _delay(
    delay: float,
    point: Floats,
    covariance: Floats,
    spread: Floats,
    point_rates: Floats,
    covariance_rates: Floats,
) -> tuple[Floats, Floats, Floats]:
    point, covariance, spread = point.copy(), covariance.copy(), spread.copy()
    for i in range(len(point)):
        point[i] += delay * (point_rates[0, i] + delay * point_rates[1, i])
    for i in range(len(spread)):
        for j in range(len(spread)):
            change = delay * (covariance_rates[0, i, j] + delay * covariance_rates[1, i, j])
            covariance[i, j] += change
            spread[i, j] += change
    return point, covariance, spread
