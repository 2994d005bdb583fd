"""Keep the sd of a combination of parameters that the data cannot determine.

If only a * b is seen, the open direction is the tangent to a * b = constant. It turns a little with each new
estimate, and the arrival cost, fixed at the old one, seems to cross it and so to determine it. That usefully
holds the estimate still. But until some window tells the parameters apart, their error bars keep the prior's
width along that direction, and when one does, the arrival cost gets the prior's width back.
"""

import numpy as np

from estimator.collocation.plant import Plant
from estimator.window.solved import SolvedWindow
from estimator.window.square_roots import Gaussian, predicted_root
from estimator.window.window import Undetermined, Window
from kkt.kernels import Floats, Integers, entry, multiply, triangularise

# Singular values of the readings' sensitivities to the parameters, each scaled to length 1.
_NOTHING = 1e-12
_SOMETHING = 1e-7  # One between the two may be a weak effect, which a longer run would show.


def track_undetermined(kept: Window, solved: SolvedWindow, plant: Plant) -> Window:
    """`kept` is the window that follows the solved one."""
    constants = plant.constants
    before = kept.undetermined
    if len(constants) < 2:
        return kept._replace(undetermined=Undetermined(0))
    effects = _effects(solved, constants)
    lengths = np.linalg.norm(effects, axis=0)
    is_felt = lengths > 0
    decomposition = np.linalg.svd(effects[:, is_felt] / lengths[is_felt])
    strengths = decomposition.S
    count = int((~is_felt).sum() + (strengths < _SOMETHING).sum())
    # An earlier window has seen some of these, or has found them all. The estimate's drift teaches nothing.
    if count > before.number or (count == before.number and before.root is not None):
        return kept
    if count < before.number and before.root is not None:
        # The arrival cost is a straight line where the truth is a curve, so all that it says of these goes.
        priors = plant.initial_covariance.diagonal()
        variances = priors * (np.square(before.root).sum(axis=0) > _SOMETHING * priors)
        arrival = Gaussian(kept.arrival.mean, predicted_root(kept.arrival.root, np.diag(variances), True))
        kept = kept._replace(arrival=arrival)

    # A few readings leave directions open that the next ones close.
    precisions = solved.problem.data[:, solved.columns.precisions : solved.columns.losses]
    is_open = strengths < _NOTHING
    if (precisions > 0).sum(axis=0).min() <= len(constants) or (is_open != (strengths < _SOMETHING)).any():
        return kept._replace(undetermined=before if count == before.number else Undetermined(count))
    root = _prior_along(decomposition.Vh[is_open] / lengths[is_felt], constants[is_felt], plant)
    return kept._replace(undetermined=Undetermined(count, root if len(root) else None))


def with_undetermined(least_sds: Floats | None, solved: SolvedWindow) -> Floats | None:
    """The least sds of x and z, if there are any, raised to the prior's along the open directions."""
    root = solved.window.undetermined.root if solved.has_undetermined else None
    if root is None:
        return least_sds
    sds = np.zeros(solved.columns.y)
    sds[: root.shape[1]] = np.linalg.norm(root, axis=0)
    return sds if least_sds is None else np.maximum(least_sds, sds)


@entry
def _effects(solved: SolvedWindow, constants: Integers) -> Floats:
    """Of the constants on the readings, with the window's first state held, as a triangular factor."""
    columns = solved.columns
    sensitivities = solved.solution.sensitivities
    carried = np.zeros((columns.nx, len(constants)))
    for j, constant in enumerate(constants):
        carried[constant, j] = 1.0
    effects = np.zeros((max(len(sensitivities) * columns.ny, len(constants)), len(constants)))
    for k, data in enumerate(solved.problem.data):
        own = effects[k * columns.ny : (k + 1) * columns.ny]
        multiply(1.0, sensitivities[k, columns.nx : columns.nx + columns.ny], carried, 0.0, own)
        for i in range(columns.ny):
            for j in range(len(constants)):
                own[i, j] *= data[columns.precisions + i]
        multiply(1.0, sensitivities[k, : columns.nx], carried.copy(), 0.0, carried)
    triangularise(effects)
    return effects[: len(constants)]


def _prior_along(directions: Floats, variables: np.ndarray, plant: Plant) -> Floats:
    """The root of the prior's covariance along these directions in these variables, if all else is known."""
    sds = np.sqrt(plant.initial_covariance.diagonal()[variables])
    root = np.zeros((len(directions), plant.nx))
    root[:, variables] = np.linalg.qr((directions / sds).T).Q.T * sds
    return root
