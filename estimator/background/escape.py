"""Leave a local minimum in which a state that the sensors have not yet seen rests on its bound.

At a concentration of zero, say, a second-order reaction has no slope, so no warm start would ever leave it.
"""

import numpy as np

from estimator.background.ladder import Ladder
from estimator.background.solved import Guess, SolvedWindow
from estimator.modelling.plant import Plant

_UNSEEN = 0.1  # of a state's initial sd
_WORTHWHILE = 0.01  # of the objective, which is half a chi-square


def escape_bounds(solved: SolvedWindow, plant: Plant, ladder: Ladder) -> SolvedWindow:
    """Solve again from half a standard deviation inside, and return the better of the two."""
    if not len(solved.watched.values):
        return solved
    state, root = solved.node_values(-1)[: plant.nx], solved.spread.newest_root
    sds = np.linalg.norm(root, axis=0)
    inward = (state - plant.lower[: plant.nx] < 1e-3 * sds) * 1.0 - (
        plant.upper[: plant.nx] - state < 1e-3 * sds
    )
    unseen = sds**2 > np.maximum(
        _UNSEEN**2 * plant.initial_covariance.diagonal(), 100 * plant.process_variances
    )
    if not (inward * unseen).any():
        return solved
    start = solved.solution.iterate.copy()
    start[0, : plant.nx] += 0.5 * root.T @ (root[:, unseen] @ (inward[unseen] / sds[unseen]))
    guess = Guess(solved.guess().times, ladder.simulate(solved.problem, start))
    rival = ladder.attempt(solved.window, guess, solved.ahead, ladder.shapes)
    return rival if rival and rival.solution.objective < solved.solution.objective - _WORTHWHILE else solved
