"""Let the solver take an arrival cost of any width.

The solver adds covariances, and next to a variance of 1e18 a sensor's is lost. So it is given a narrower
prior, still a million times wider than anything that the sensors resolve, and centred where the solve starts.
That prior holds the arithmetic together and exerts no pull. The error bars come from the true one.
"""

import numpy as np

from estimator.collocation.plant import Plant
from estimator.window.square_roots import Gaussian, conditioned
from kkt import Solution

_WIDEST = 1e6  # times the change of a state that moves some reading by one sd
_WIDEST_UNSEEN = 1e3  # times its size: a bound's barrier would push a wider one far away
_MOST_STAGES = 200  # Over a whole log, an unstable mode would make any prior seem too wide.


def narrowed(arrival: Gaussian, linearised: Solution, plant: Plant) -> Gaussian:
    """The arrival cost, after a weak reading of the starting value of each state that is too wide."""
    nx = plant.nx
    transition = np.eye(nx)
    visibility = np.zeros(nx)
    for sensitivities in linearised.sensitivities[:_MOST_STAGES]:
        readings = sensitivities[nx : nx + plant.sensors] / plant.sensor_sds[: plant.sensors, None]
        carried = sensitivities[:nx] @ transition
        visibility = np.max([visibility, *np.abs(readings @ transition), *np.abs(readings @ carried)], axis=0)
        transition = carried

    start = linearised.iterate[0, :nx]
    is_bounded = (np.isfinite(plant.lower) | np.isfinite(plant.upper))[:nx]
    unseen = is_bounded / (_WIDEST_UNSEEN * np.maximum(np.abs(start), plant.nominal[:nx]))
    precisions = np.where(visibility > 0, visibility / _WIDEST, unseen)
    too_wide = arrival.sds * precisions > 1
    if not too_wide.any():
        return arrival
    return conditioned(arrival, np.eye(nx), start - arrival.mean, precisions * too_wide)
