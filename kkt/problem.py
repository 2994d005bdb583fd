"""The staged NLP: a chain of stages k = 0 .. K-1 that share one structure and differ in their data.

    minimise    sum_k cost(s_k, data_k) + 1/2 sum_k w_k' inv(Q_k) w_k
    subject to  equations(s_k, data_k) = 0       one for each interior variable
                x_0 = entry_mean + w_0           Q_0 = entry_covariance
                x_k = s_{k-1}[exit] + w_k        Q_k = D correlation D, D^2 = diag(link_variances[k - 1])
                lower <= s_k <= upper            where bounded[k]

with s_k = (x_k, free variables, interior variables). Each Q may be singular, because it is never
inverted: w_k = Q_k l_k, where l_k is the multiplier of the equation that defines x_k.

A link may *restart* a variable: a given value then stands in for its exit.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import casadi
import numpy as np

from kkt.kernels.arrays import Flags, Floats, Indices, Mask, Matrices, Matrix, Places, PlaceTable, Vector
from kkt.kernels.structs import Struct


@dataclass(frozen=True, eq=False)
class Term:
    """One function applied at several points of a stage. Each index table has a row per point.

    `function` maps (variables, data) to (equations, cost). A third output, if any, stands in for the
    Hessian of the cost. Contributions to the same equation add up.
    """

    function: casadi.Function
    variables: Indices
    data: Indices
    equations: Indices


class Layout(NamedTuple):
    """Where things are in a stage's row of an iterate, a step or a residual.

        | linking | free | interior | equation multipliers | link multipliers | bound multipliers | slacks |
        0        free   interior   duals                  link_duals         bound_duals         slacks   end

    Bound b reads `bound_signs[b] * s[bound_variables[b]] >= bound_limits[b]`.
    """

    free: int
    interior: int
    duals: int
    link_duals: int
    bound_duals: int
    slacks: int
    end: int
    exit: Places
    reported: Places  # with `exit` first
    forced: PlaceTable  # as in `Defect`
    bound_variables: Places
    bound_signs: Vector
    bound_limits: Vector
    bound_ranges: Vector
    bound_always: Mask


class Defect(NamedTuple):
    """For equations that discretise something: the residuals that stand for what they leave out.

    Newton's step for those residuals would move the exit by about the discretisation's error. That overstates
    it for fast modes, which the discretisation damps. So the move is applied again, as a constant residual of
    the `forced` equations, which leaves slow modes as they were and shrinks fast ones.
    """

    term: Term
    forced: Indices  # [point, exit variable], for the first of the exit's variables


@dataclass(frozen=True, eq=False)
class Stage:
    """The structure that all stages share."""

    linking: int
    free: int
    terms: tuple[Term, ...]
    exit: Indices  # the variables that become the next stage's linking variables
    lower: Floats
    upper: Floats
    always_bounded: Flags  # the variables whose bounds hold even in a stage that is not `bounded`
    nominal: Floats  # the least magnitude by which each variable is scaled
    reported: Indices  # the variables whose sensitivities a solution carries, after those of `exit`
    defect: Defect | None = None

    @cached_property
    def layout(self) -> Layout:
        below = np.flatnonzero(np.isfinite(self.lower))
        above = np.flatnonzero(np.isfinite(self.upper))
        variables = len(self.nominal)
        bounds = len(below) + len(above)
        interior = variables - self.linking - self.free
        widths = [self.linking, self.free, interior, interior, self.linking, bounds, bounds]
        return Layout(  # type: ignore[misc]
            *np.cumsum(widths).tolist(),
            exit=self.exit.astype(np.uint32),
            reported=np.concatenate([self.exit, self.reported]).astype(np.uint32),
            forced=(self.defect.forced if self.defect else np.zeros((0, 0))).astype(np.uint32),
            bound_variables=np.concatenate([below, above]).astype(np.uint32),
            bound_always=self.always_bounded[np.concatenate([below, above])],
            bound_signs=np.repeat([1.0, -1.0], [len(below), len(above)]),
            bound_limits=np.concatenate([self.lower[below], -self.upper[above]]),
            bound_ranges=(self.upper - self.lower)[np.concatenate([below, above])],
        )


NO_RESTARTS = np.empty((0, 0))


class Problem(Struct):
    """The numbers of one chain. The first three have a row per stage."""

    data: Matrix
    bounded: Mask
    link_variances: Matrix  # of the link that follows the stage; the solver leaves the last to the caller
    entry_mean: Vector
    entry_covariance: Matrix
    link_correlations: Matrices  # among the disturbances of each link, or one matrix for all links
    link_restarts: Matrix = NO_RESTARTS  # as `link_variances`, with NaN for none; or no rows at all

    def of_stages(self, run: slice) -> "Problem":
        """With the same entry."""
        correlations = self.link_correlations
        return self._replace(
            data=self.data[run],
            bounded=self.bounded[run],
            link_variances=self.link_variances[run],
            link_correlations=correlations[run] if len(correlations) > 1 else correlations,
            link_restarts=self.link_restarts[run],
        )


class Solution(Struct):
    iterate: Matrix  # a row per stage, as in `Layout`
    sensitivities: Matrices  # d (exit, reported) / d (linking, free) for each stage; 0 for a restarted exit
    last_sensitivities: Matrix  # of all the last stage's variables
    exit_errors: Matrix  # each stage's, from its `Defect`
    objective: float
    iterations: int
    is_stationary: bool  # If not, it lies on a kink, and its multipliers mean nothing.


class SolveError(Exception):
    """A solve that failed. `equation` is the stage's equation at fault, where one is known."""

    def __init__(self, cause: str, equation: int | None = None, iterations: int = 0) -> None:
        super().__init__(cause)
        self.equation = equation
        self.iterations = iterations  # that were spent before it failed
