"""What a fit chooses, as one vector.

    | shared parameters | noise levels | first experiment's parameters, starts | second's | ...

A noise level is a variance: of each tuned sensor, and then of each tuned state over one sample time.
"""

from typing import NamedTuple

import casadi
import numpy as np

from estimator.fitting.chain import Chain
from estimator.fitting.reduced import Box, Reduced
from kkt.kernels import Flags, Floats, Indices


class Tuned(NamedTuple):
    sensors: Indices
    states: Indices


class Entries(NamedTuple):
    """Each experiment's first x, and the priors. Slopes are in that experiment's  own | shared."""

    values: Floats  # [experiment, x]
    slopes: Floats  # [experiment, variable, x]
    prior_rows: Floats  # [experiment, row, variable and then the residual]


class Variables:
    def __init__(self, chain: Chain, tuned: Tuned) -> None:
        plant = chain.plant
        self._chain = chain
        self.tuned = tuned
        records = plant.model.estimated_parameters.values()
        parameters = np.arange(plant.nx)[plant.unknowns.parameters]
        is_own = np.array([record.per_experiment for record in records], bool)
        self._shared = parameters[~is_own]
        self._starts = chain.starts[chain.prior_sds[chain.starts] != 0]
        self._own = np.r_[parameters[is_own], self._starts]
        self.own = len(self._own)
        self.levels = slice(len(self._shared), len(self._shared) + len(tuned.sensors) + len(tuned.states))
        self.shared = self.levels.stop

        count = len(chain.experiments)
        self.places = np.r_[
            self._shared, np.full(self.shared - len(self._shared), -1), np.tile(self._own, count)
        ]
        self.owners = np.r_[np.full(self.shared, -1), np.arange(count).repeat(self.own)]
        self.is_level = self.places < 0
        self.is_start = np.isin(self.places, chain.starts)
        self.is_parameter = np.isin(self.places, parameters)
        self.prior_sds = np.where(self.is_level, np.nan, chain.prior_sds[self.places])
        self.guess = np.where(self.is_level, 0.0, plant.initial_mean[self.places])
        self.is_fixed: Flags = (self.prior_sds == 0) | (
            self.is_start & chain.is_set[self.owners, self.places]
        )
        self.lower = np.where(self.is_level, 0.0, plant.lower[self.places])
        self.upper = np.where(self.is_level, np.inf, plant.upper[self.places])
        input_sds = np.where(self.is_start, plant.unknowns.hidden_sds[self.places], 0.0)
        self._typical = np.maximum(np.abs(self.guess), input_sds)

        x = casadi.SX.sym("x", plant.nx)
        start = plant.unknowns.start(x)
        self._start = casadi.Function("start", [x], [start, casadi.jacobian(start, x)]).map(count)
        self._starts_follow = casadi.depends_on(start[: plant.moving, 0], x)

    def name(self, index: int) -> str:
        """Of a parameter or a noise level."""
        plant = self._chain.plant
        if self.is_level[index]:
            sensors = list(plant.model.sensors)
            names = [f"sensors.{sensors[j]}.sd" for j in self.tuned.sensors]
            names += [f"states.{plant.state_names[i]}.process_sd" for i in self.tuned.states]
            return names[index - self.levels.start]
        name = plant.parameter_names[self.places[index] - plant.moving]
        owner = self.owners[index]
        return name if owner < 0 else f"{name}[{self._chain.experiments[owner].name}]"

    def fix_shared(self, other: Floats) -> None:
        """At their values in another fit's vector."""
        shared = slice(len(self._shared))
        self.guess[shared] = other[shared]
        self.is_fixed[shared] = True

    def bounds(self, vector: Floats, held: Flags) -> Box:
        held = held | self.is_fixed
        return Box(np.where(held, vector, self.lower), np.where(held, vector, self.upper))

    def sizes(self, vector: Floats, reduced: Reduced, squares: float) -> Floats:
        """A guess of 0 has no size, so gets the change that first seemed to match the misfit."""
        is_found = (self._typical == 0) & (reduced.norms > 0)
        self._typical[is_found] = np.sqrt(squares) / reduced.norms[is_found]
        return self.known_sizes(vector)

    def known_sizes(self, vector: Floats) -> Floats:
        sizes = np.maximum(np.abs(vector), self._typical)
        return np.where(sizes > 0, sizes, 1.0)

    def entries(self, vector: Floats, integrates_starts: bool) -> Entries:
        """If the likelihood `integrates_starts` out, those with a prior enter at its mean."""
        chain = self._chain
        nx = chain.plant.nx
        count = len(chain.experiments)
        columns = np.r_[self._own, self._shared]
        given = np.tile(chain.plant.initial_mean, (count, 1))
        given[:, self._shared] = vector[: len(self._shared)]
        given[:, self._own] = vector[self.shared :].reshape(count, self.own)
        given_slopes = np.zeros((count, self.own + self.shared, nx))
        given_slopes[:, np.arange(len(columns)), columns] = 1.0

        means = np.tile(chain.plant.initial_mean, (count, 1))
        mean_slopes = np.zeros_like(given_slopes)
        if self._starts_follow:
            states = slice(chain.plant.moving)
            values, jacobians = self._start(given.T)
            means[:, states] = values.full().T[:, states]
            mean_slopes[..., states] = given_slopes @ jacobians.full().T.reshape(count, nx, nx)[..., states]

        is_start = np.isin(np.arange(nx), chain.starts)
        at_mean = is_start & (chain.prior_sds >= 0 if integrates_starts else chain.prior_sds == 0)
        values = np.where(at_mean, means, given)
        slopes = np.where(at_mean, mean_slopes, given_slopes) * ~chain.is_set[:, None]
        deviations = np.concatenate([slopes - mean_slopes, (values - means)[:, None]], axis=1)
        return Entries(values, slopes, self._prior_rows(deviations * ~chain.is_set[:, None]))

    def _prior_rows(self, deviations: Floats) -> Floats:
        chain = self._chain
        known = np.flatnonzero(chain.prior_sds > 0)
        correlation = chain.prior_correlation[np.ix_(known, known)]
        root = np.linalg.cholesky(correlation + 1e-14 * np.eye(len(known)))
        deviations[1:, :, self._shared] = 0.0  # Their prior counts once.
        return np.linalg.solve(root, (deviations[..., known] / chain.prior_sds[known]).mT)
