"""When another state is too far from the estimate to be on its branch."""

import numpy as np

from estimator.collocation.plant import Plant
from estimator.window.solved import SolvedWindow
from estimator.window.undetermined import with_undetermined
from kkt.kernels import Floats

_FAR = 4.0  # of the estimate's sds
_INTEGRATION_ERROR = 1e-4  # relative; all that parts two paths of a variable that is known exactly


def branch_widths(plant: Plant, values: Floats, sds: Floats, solved: SolvedWindow) -> Floats:
    """A combination that the data leave open is one long branch."""
    open_sds = with_undetermined(None, solved)
    if open_sds is not None:
        sds = np.maximum(sds, open_sds[: len(sds)])
    return _FAR * sds + _INTEGRATION_ERROR * (np.abs(values) + plant.sizes[: len(values)])


def is_far(plant: Plant, other: Floats, solved: SolvedWindow) -> bool:
    state = solved.node_values(-1)[: plant.nx]
    widths = branch_widths(plant, state, np.sqrt(solved.covariances.variances[-1]), solved)
    return bool((np.abs(other - state) > widths).any())
