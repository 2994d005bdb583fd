"""Which parameters, and which combinations of them, the data leave open.

The reduced Hessian is the data's information plus that of the wide priors. Widen those, and a direction that
the data determine keeps its variance, while one that they do not gains in proportion.
"""

from collections.abc import Sequence

import numpy as np
import scipy.linalg

from kkt.compiled import Flags, Floats

WIDENING = 3.0
_OPEN = 2.0  # the gain in variance, of the 9 that are possible, above which the data count for nothing
_PART = 0.02


def find_undetermined(narrow: Floats, wide: Floats, names: Sequence[str]) -> tuple[Flags, list[str]]:
    """From the covariances under two widths, return who is involved, and a sentence for each open direction."""
    is_open = wide.diagonal() > _OPEN * narrow.diagonal()
    places = np.flatnonzero(is_open)
    if not len(places):
        return is_open, []
    sds = narrow.diagonal()[places] ** 0.5
    narrow, wide = (matrix[np.ix_(places, places)] / sds / sds[:, None] for matrix in (narrow, wide))
    gains, axes = scipy.linalg.eigh(wide, narrow + 1e-9 * np.eye(len(places)))
    directions = (narrow @ axes[:, gains >= min(_OPEN, gains[-1])]).T
    # Any mixture of open directions is open. This one gives each a parameter that no other moves.
    leaders = np.sort(scipy.linalg.qr(directions, pivoting=True)[2][: len(directions)])
    sentences = []
    for leader, direction in zip(leaders, np.linalg.solve(directions[:, leaders], directions), strict=True):
        name, moves = names[places[leader]], direction * sds / sds[leader]
        others = [f"{names[places[i]]} by {moves[i]:.3g}" for i in np.flatnonzero(np.abs(direction) > _PART) if i != leader]
        sentences.append(
            f"The data do not determine a combination: raising {name} by 1 fits as well if that changes {', '.join(others)}. "
            "Fix one of them, give it an initial_sd, or add a sensor."
            if others
            else f"The data do not determine {name}. Fix it, give it an initial_sd, or add an experiment in which it acts."
        )
    return is_open, sentences
