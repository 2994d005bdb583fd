"""Where the model bends so much, within its variables' uncertainty, that a linearised sd would mislead."""

import numpy as np

from estimator.collocation.instant import InstantModel, Linearisation
from estimator.collocation.plant import Plant
from estimator.window.solved import SolvedWindow
from kkt.kernels import Floats, Indices, Integers, Struct, Vector, entry, kernel

_REACH = 4.0  # sds to either side, so that a substrate about to run out is noticed a sample ahead


class Curvature(Struct):
    _instant: InstantModel
    _variables: Integers  # the nonlinear ones
    _lower: Vector
    _upper: Vector
    _sensor_sds: Vector
    _step_length: float

    def __init__(self, plant: Plant, instant: InstantModel, sample_time: float) -> None:
        self._instant = instant
        self._variables = np.flatnonzero(plant.is_nonlinear)
        self._lower = plant.lower
        self._upper = plant.upper
        self._sensor_sds = plant.sensor_sds[: plant.sensors]
        self._step_length = 1.0 if plant.model.discrete else sample_time

    @entry
    def bends(self, solved: SolvedWindow, model: Linearisation) -> Floats | None:
        """For each of x, how much the model bends over its reach, where 1 is the limit. None if within it.

        `model` is at the prediction.
        """
        root = solved.covariances.predicted_root
        variables = self._variables
        points = np.empty((1 + 2 * len(variables), len(self._lower)))
        shares = np.empty(len(points))
        _place(model.values, model.jacobian, root, variables, self._lower, self._upper, points, shares)
        outputs = self._instant.values_at(points, model.known)
        bends = np.zeros(len(root))
        _add_rates(outputs, shares, variables, model.decay_rates, root, self._step_length, bends)
        _add_readings(outputs, shares, variables, len(self._lower) - len(root), self._sensor_sds, bends)
        for bend in bends:
            if bend > 1:
                return bends
        return None


@kernel
def _place(
    values: Floats,
    jacobian: Floats,
    root: Floats,
    variables: Indices,
    lower: Floats,
    upper: Floats,
    points: Floats,
    shares: Floats,
) -> None:
    """The centre, and a pair for each variable, which the others follow. Each stops at its own bounds."""
    nx = len(root)
    direction = np.empty(points.shape[1])
    for i in range(len(direction)):
        points[0, i] = values[i]
    for pair, variable in enumerate(variables):
        direction.fill(0.0)
        for k in range(nx):
            for i in range(nx):
                direction[i] += root[k, variable] * root[k, i]
        for i in range(nx, len(direction)):
            for j in range(nx):
                direction[i] += jacobian[i - nx, j] * direction[j]
        sd = np.sqrt(direction[variable]) + 1e-300
        for side, room in enumerate((upper[variable] - values[variable], values[variable] - lower[variable])):
            row = 1 + 2 * pair + side
            shares[row] = min(max(room / sd, 0.0), _REACH)
            for i in range(len(direction)):
                moved = values[i] + (1 - 2 * side) * shares[row] * direction[i] / sd
                points[row, i] = min(max(moved, lower[i]), upper[i])


@kernel
def _bend(outputs: Floats, shares: Floats, pair: int, column: int) -> float:
    """How far the centre lies off the chord between the pair."""
    above = 1 + 2 * pair
    below = above + 1
    chord = shares[below] * outputs[above, column] + shares[above] * outputs[below, column]
    return abs(chord / (shares[above] + shares[below]) - outputs[0, column])


@kernel
def _add_rates(
    outputs: Floats,
    shares: Floats,
    variables: Indices,
    decay_rates: Floats,
    root: Floats,
    step_length: float,
    bends: Floats,
) -> None:
    """Too much moves a state by its own reach, within a step or before it decays."""
    first = outputs.shape[1] - len(decay_rates)
    for i in range(len(decay_rates)):
        variance = 0.0
        for k in range(len(root)):
            variance += root[k, i] ** 2
        for pair, variable in enumerate(variables):
            moved = _bend(outputs, shares, pair, first + i) / (1 / step_length + decay_rates[i])
            if variance > 1e-160 and moved > bends[variable] * _REACH * np.sqrt(variance):
                bends[variable] = moved / (_REACH * np.sqrt(variance))


@kernel
def _add_readings(
    outputs: Floats, shares: Floats, variables: Indices, first: int, sds: Floats, bends: Floats
) -> None:
    """Too much stands out from the noise, and folds the reading back, so that two states give one value."""
    for j, sd in enumerate(sds):
        for pair, variable in enumerate(variables):
            rise = abs(outputs[1 + 2 * pair, first + j] - outputs[2 + 2 * pair, first + j])
            bend = _bend(outputs, shares, pair, first + j) / (sd + rise / 4)
            if bend > bends[variable]:
                bends[variable] = bend
