"""The reduced problem: a linear least-squares model of the objective in the variables alone.

    minimise  1/2 |r + J d|^2        J = | own_1              shared_1 |
                                         |        own_2       shared_2 |
                                         |               ...    ...    |

Each experiment's own variables are eliminated by QR, which leaves its term of the Schur complement in the
shared ones (Zavala, Laird and Biegler, Chem. Eng. Sci. 63, 2008). So the work is linear in the experiments.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kkt.kernels import Flags, Floats

_MOST_ACTIVE_SETS = 50
_NEAR_RADIUS = 0.8  # a step between this share of the radius and all of it will do


class Box(NamedTuple):
    lower: Floats
    upper: Floats


class Region(NamedTuple):
    """Steps with |scaling d| <= radius."""

    scaling: Floats
    radius: float

    def length_of(self, step: Floats) -> float:
        return float(np.linalg.norm(self.scaling * step))


class Reduced:
    """A vector of variables has the shared ones first, and then each experiment's own in turn."""

    def __init__(self, tables: Sequence[Floats], own: int) -> None:
        """Each experiment's table has rows of  own | shared | r."""
        width = tables[0].shape[1]
        self.own = own
        self.shared = width - 1 - own
        self.roots = np.zeros((len(tables), width, width))
        for root, table in zip(self.roots, tables, strict=True):
            root[: len(table)] = qr_root(table)
        self._jacobians = self.roots[:, :-1, :-1]
        self._residuals = self.roots[:, :-1, -1]
        self.norms = np.sqrt(self._gathered(np.square(self._jacobians).sum(axis=1)))  # of J's columns

    def change(self, step: Floats) -> Floats:
        """Of the residuals, in axes of the model's own."""
        return np.matvec(self._jacobians, self.spread(step))

    def gain(self, step: Floats) -> float:
        """By how much the model falls."""
        change = self.change(step)
        return -float(np.vdot(change, self._residuals + change / 2))

    def spread(self, vector: NDArray[Any]) -> NDArray[Any]:
        """A row of  own | shared  for each experiment."""
        count = len(self.roots)
        rows = np.empty((count, self.own + self.shared), vector.dtype)
        rows[:, : self.own] = vector[self.shared :].reshape(count, self.own)
        rows[:, self.own :] = vector[: self.shared]
        return rows

    def step(self, box: Box, least_damping: Floats, region: Region | None = None) -> Floats:
        """The best step within the box and the region, by Levenberg and Marquardt's damping."""
        step = self._within_box(box, least_damping)
        if region is None or region.length_of(step) <= region.radius:
            return step
        # The step shortens as the damping grows. With the upper end's, no step can leave the region.
        gradient = self._gradient(0 * step)
        high = math.log(np.linalg.norm(gradient / region.scaling) / region.radius)
        low = high - 80
        trial = high - 4
        inside = None
        while high - low > 0.01:
            damping = np.hypot(least_damping, math.exp(trial / 2) * region.scaling)
            step = self._within_box(box, damping)
            length = region.length_of(step) / region.radius
            if length > 1:
                low = trial
            elif length >= _NEAR_RADIUS:
                return step
            else:
                high = trial
                inside = step
            trial = max((low + high) / 2, high - 12)
        return step if inside is None else inside

    def _within_box(self, box: Box, damping: Floats) -> Floats:
        """A primal active-set method. Each pass lowers the damped model."""
        step = np.zeros(len(damping))
        is_held = (box.lower == 0) | (box.upper == 0)
        for _ in range(_MOST_ACTIVE_SETS):
            target = self._solve(damping, is_held, step)
            clipped = target.clip(*box)
            is_blocked = clipped != target
            if not is_blocked.any():
                step = target
                pull = self._gradient(step) + damping**2 * step if is_held.any() else step
                is_released = is_held & np.where(pull < 0, step < box.upper, (pull > 0) & (step > box.lower))
                if not is_released.any():
                    break
                is_held &= ~is_released
            elif self._damped_gain(clipped, damping) > self._damped_gain(step, damping):
                step = clipped
                is_held |= is_blocked
            else:
                shares = np.ones(len(step))
                shares[is_blocked] = (clipped - step)[is_blocked] / (target - step)[is_blocked]
                is_first = shares == shares.min()
                step = np.where(is_first, clipped, step + shares.min() * (target - step))
                is_held |= is_first
        return step

    def _solve(self, damping: Floats, is_held: Flags, held: Floats) -> Floats:
        """Minimise the model plus |damping d|^2 / 2, with some of d held."""
        own = self.own
        count, size = self._residuals.shape
        held = held * is_held
        units = 1 / np.hypot(self.norms, damping)
        ridge = np.where(is_held, 1.0, damping * units)
        stacks = np.zeros((count, size + own, size + 1))
        stacks[:, :size, :size] = self._jacobians * self.spread(units * ~is_held)[:, None]
        stacks[:, :size, size] = self._residuals + self.change(held)
        if own:
            stacks[:, size + np.arange(own), np.arange(own)] = ridge[self.shared :].reshape(count, own)
            stacks = qr_root(stacks)

        ridge_rows = np.eye(self.shared, self.shared + 1) * ridge[: self.shared, None]
        complement = np.vstack([stacks[:, own:, own:].reshape(-1, self.shared + 1), ridge_rows])
        root = qr_root(complement)[: self.shared]
        scaled = -np.linalg.solve(root[:, :-1], root[:, -1])
        if own:
            rest = stacks[:, :own, own:size] @ scaled + stacks[:, :own, size]
            scaled = np.r_[scaled, -np.linalg.solve(stacks[:, :own, :own], rest[..., None]).ravel()]
        return np.where(is_held, held, scaled * units)

    def _damped_gain(self, step: Floats, damping: Floats) -> float:
        return self.gain(step) - float(np.square(damping * step).sum()) / 2

    def _gradient(self, step: Floats) -> Floats:
        residuals = self._residuals + self.change(step)
        return self._gathered(np.vecmat(residuals, self._jacobians))

    def _gathered(self, rows: Floats) -> Floats:
        return np.concatenate([rows[:, self.own :].sum(axis=0), rows[:, : self.own].ravel()])


def qr_root(rows: Floats) -> Floats:
    """The R of each matrix's QR factors."""
    return np.asarray(np.linalg.qr(rows, mode="r"))
