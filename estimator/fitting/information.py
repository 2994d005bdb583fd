"""The variables' covariance, and the directions that the data leave open.

Both come from the singular values of the reduced problem's root. A root keeps the digits that tell a
direction which the data leave open from one that they barely see.

Noise can make an optimum at the end of a flat valley, where the slopes no longer show how flat the rest is.
So the weakest direction is also tried.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import qr
from scipy.special import chdtri

from estimator.fitting.objective import Objective, Point
from estimator.fitting.reduced import Reduced, qr_root
from estimator.fitting.trust_region import WIDEST, minimise
from kkt import SolveError
from kkt.kernels import Flags, Floats, Indices

_PART = 1e-3  # of an open direction, for a variable to be involved
_VALLEY = 100.0  # a direction's sd, over those of its variables by themselves, from which it is tried
_FAR = 10.0, -10.0  # sds
AS_GOOD = chdtri(1, 0.05)  # a deviance so near the best is within the 95 % region
_TRIAL_TOLERANCE = 0.3  # sds
_TRIAL_STEPS = 5


class Uncertainty(NamedTuple):
    """Of the parameters and the noise levels, with the starts eliminated."""

    indices: Indices  # in the vector
    sizes: Floats
    covariance: Floats  # within the directions that the data determine
    open_directions: Floats  # a row for each
    is_open: Flags

    @property
    def sds(self) -> Floats:
        return np.where(self.is_open, np.inf, np.sqrt(self.covariance.diagonal()))


def uncertainty(objective: Objective, point: Point, reduced: Reduced) -> Uncertainty:
    """Split the Hessian by its eigenvalues, in units that make variables of any size comparable."""
    variables = objective.variables
    reduced = objective.information(point, reduced)
    collinear = 10 * objective.resolution
    sizes = objective.sizes(point, reduced)
    # A noise level near 0 says nothing of how large it could be, so only its slopes can leave it open.
    least_norms = np.where(variables.is_level & (reduced.norms > 0), 0.0, 1 / (collinear * WIDEST * sizes))
    units = 1 / np.maximum(reduced.norms, least_norms)
    is_free = ~variables.is_fixed & ~objective.held
    is_wanted = ~variables.is_start & ~(variables.is_level & objective.held)
    root = _without_starts(reduced, units * is_free, variables.is_start, collinear)[:, is_wanted & is_free]

    _, strengths, rows = np.linalg.svd(np.vstack([root, np.zeros((root.shape[1],) * 2)]), full_matrices=False)
    axes = np.zeros((len(rows), is_wanted.sum()))
    axes[:, is_free[is_wanted]] = rows
    units = units[is_wanted]
    weak = strengths < collinear
    if objective.has_cheap_slopes and not weak.all():
        weakest = np.flatnonzero(~weak)[-1]
        one_sd = np.zeros(len(is_wanted))
        one_sd[is_wanted] = axes[weakest] / strengths[weakest] * units
        if np.linalg.norm(reduced.norms * one_sd) > _VALLEY:
            # One is held for each open direction too, or the others would undo the step along that.
            leaders = np.flatnonzero(is_wanted)[leaders_of(axes[weakest:])]
            weak[weakest] = any(_fits_as_well(objective, point, sds * one_sd, leaders) for sds in _FAR)
    spread = axes[~weak] / strengths[~weak, None] * units
    involved = np.abs(axes[weak]) > _PART
    return Uncertainty(
        np.flatnonzero(is_wanted),
        sizes[is_wanted],
        spread.T @ spread,
        axes[weak] * involved * units,
        involved.sum(axis=0) > 0,
    )


def leaders_of(directions: Floats) -> Indices:
    """As many variables as there are rows, which together tell these directions apart."""
    return np.sort(qr(directions, pivoting=True)[2][: len(directions)])


def _fits_as_well(objective: Objective, point: Point, step: Floats, leaders: Indices) -> bool:
    """Whether a point that far away is within the 95 % region, once all but the leaders are fitted again."""
    variables = objective.variables
    vector = point.vector + step
    if (vector.clip(variables.lower, variables.upper) != vector).any():
        return False
    bounds = variables.bounds(vector, objective.held | np.isin(np.arange(len(vector)), leaders))
    try:
        start = objective.at(vector, point.path, point.objective)
        there = minimise(objective, start, bounds, _TRIAL_TOLERANCE, _TRIAL_STEPS).point
    except SolveError:  # Where the plant has no path, it does not fit.
        return False
    return there.squares - point.squares < AS_GOOD


def _without_starts(reduced: Reduced, units: Floats, is_start: Flags, collinear: float) -> Floats:
    """Rows over the whole vector, in these units, less all that each experiment's starts can explain."""
    columns = reduced.spread(np.arange(len(units)))
    blocks = reduced.roots[:, :-1, :-1] * units[columns][:, None]
    starts = is_start[columns[0]]
    explained, strengths, _ = np.linalg.svd(blocks[..., starts], full_matrices=False)
    explained = explained * (strengths > collinear)[:, None]
    others = blocks[..., ~starts]
    others = qr_root(others - explained @ (explained.mT @ others))
    rows = np.zeros((*others.shape[:2], len(units)))
    for block, own, other in zip(rows, columns[:, ~starts], others, strict=True):
        block[:, own] = other
    return rows.reshape(-1, len(units))
