"""The undisturbed plant: from one moment to a later one, along its inputs."""

import math
import re
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import NamedTuple

import casadi
import numpy as np
from numpy.typing import NDArray

from plant_models.errors import ModelError
from plant_models.manifold import Manifold, start_of
from plant_models.model import Model
from plant_models.ordinary import OrdinaryModel
from plant_models.simulator import sundials
from plant_models.simulator.inputs import SAME_TIME, InputHistory, Piece

_MOST_SETTLING_ROUNDS = 100


class Moment(NamedTuple):
    time: float
    x: NDArray  # the model's states, and then the lags that stand for dead times
    z: NDArray
    p: NDArray
    former_dead_times: NDArray  # those of the interval that ended here


class IntegrationError(Exception):
    """Its text is SUNDIALS' flag, if there is one."""


class Motion:
    def __init__(self, model: Model, sample_time: float, parameters: Mapping[str, float]) -> None:
        self.ordinary = OrdinaryModel(model, sample_time, parameters)
        self._model = model
        self._sample_time = sample_time
        self._equations = self.ordinary.equations
        self._state_names = [*model.states, *self.ordinary.lag_names]
        model.check_index()
        self._manifold = Manifold(model) if model.invariants else None
        self._root_finder = sundials.root_finder(self._equations) if model.algebraics else None
        times = casadi.vertcat(casadi.SX(0, 1), *(delay.time for delay in self.ordinary.input_delays))
        self._dead_times = model.function_of("dead_times", times=times)

    def start(self, p: NDArray, inputs: InputHistory) -> Moment:
        """As if all that is delayed had always had its first value."""
        own = start_of(self._model, p)
        guesses = np.array([record.guess for record in self._model.algebraics.values()], float)
        lags = np.zeros(len(self.ordinary.lag_names))
        moment = Moment(0.0, np.r_[own, lags], guesses, p, self.dead_times(p))
        if not lags.size:
            return self.consistent(moment, inputs)
        # The lags may rest on the algebraics, and those on the lags.
        for _ in range(_MOST_SETTLING_ROUNDS):
            resting = self.ordinary.lags_at_rest(*self.arguments(moment, inputs)).full().ravel()
            before = moment.z
            # A guess may lie outside the domain of what is delayed.
            lags = np.nan_to_num(resting, posinf=0, neginf=0)
            moment = self.consistent(moment._replace(x=np.r_[own, lags]), inputs)
            if np.allclose(moment.z, before, rtol=sundials.TOLERANCE, atol=0):
                break
        return moment

    def dead_times(self, p: NDArray) -> NDArray:
        """For each entry of `u`."""
        undelayed = np.zeros(len(self._model.inputs))
        if not self.ordinary.input_delays:
            return undelayed
        return np.r_[undelayed, self._dead_times(0, 0, 0, 0, p).full().ravel().clip(min=0)]

    def arguments(self, moment: Moment, inputs: InputHistory) -> tuple[float | NDArray, ...]:
        """(t, x, z, u, p)."""
        return moment.time, moment.x, moment.z, inputs.u(moment.time, self.dead_times(moment.p)), moment.p

    def measures(self, moment: Moment, inputs: InputHistory) -> NDArray:
        """What each sensor measures."""
        return self._equations(*self.arguments(moment, inputs))[2].full().ravel()

    def consistent(self, moment: Moment, inputs: InputHistory) -> Moment:
        """With the algebraic equations solved."""
        if self._root_finder is None:
            return moment
        time, x, guess, u, p = self.arguments(moment, inputs)
        try:
            solution, errors = self._root_finder(guess, np.r_[time, x, u, p])
            pairs = zip(self._model.algebraics, errors.elements(), strict=True)
            unsolved = [name for name, error in pairs if not error < 100 * sundials.TOLERANCE]
        except RuntimeError:
            unsolved = list(self._model.algebraics)
        if unsolved:
            raise ModelError(
                f"{self._model.source}: the equations of algebraics {', '.join(unsolved[:5])} "
                f"could not be solved at t = {time:g}. Give a closer guess, and check that they have a root."
            )
        return moment._replace(z=solution.full().ravel())

    def after(self, moment: Moment, duration: float, inputs: InputHistory) -> Moment:
        """Its algebraics are only a guess. A discrete model stays where its last whole step left it."""
        follow = self._iterate if self._model.discrete else self._integrate
        end = follow(moment, duration, inputs) if moment.x.size else moment
        return self.projected(
            end._replace(time=moment.time + duration, former_dead_times=self.dead_times(moment.p))
        )

    def projected(self, moment: Moment) -> Moment:
        """On to the invariants of a DAE of higher index, from which integration drifts."""
        if self._manifold is None:
            return moment
        states, lags = np.split(moment.x, [len(self._model.states)])
        nearest = self._manifold.nearest(
            moment.time, states, moment.z, moment.p, np.maximum(np.abs(states), 1.0)
        )
        return moment._replace(x=np.r_[nearest, lags])

    def check_finite(self, table: str, names: Iterable[str], values: NDArray, time: float) -> None:
        for name, value in zip(names, values.tolist(), strict=True):
            if not math.isfinite(value):
                raise ModelError(
                    f"{self._model.source}: {table}.{name} comes to {value} at t = {time:g}. "
                    "Look for a division by zero, an overflow or a function outside its domain."
                )

    def _iterate(self, moment: Moment, duration: float, inputs: InputHistory) -> Moment:
        start = moment.time
        for step in range(math.floor(duration / self._sample_time + SAME_TIME)):
            moment = self.consistent(moment._replace(time=start + step * self._sample_time), inputs)
            moment = moment._replace(x=self._rates("updates", moment, inputs))
        return moment

    def _integrate(self, moment: Moment, duration: float, inputs: InputHistory) -> Moment:
        pieces = inputs.pieces(moment.time, duration, self.dead_times(moment.p), moment.former_dead_times)
        for number, piece in enumerate(pieces):
            if number:
                moment = self.consistent(moment, inputs)
            if piece.impulses.any():
                known = np.r_[moment.time, piece.u, piece.impulses, moment.p]
                moment = self.consistent(self._run(self._impulse_integrator, moment, known), inputs)
            self._rates("derivatives", moment, inputs)  # for a better message than SUNDIALS has
            moment = self._along(piece, moment)
        return moment

    def _along(self, piece: Piece, moment: Moment) -> Moment:
        known = np.concatenate([[moment.time, piece.duration], piece.u, piece.slopes, moment.p])
        return self._run(self._interval_integrator, moment, known)._replace(time=moment.time + piece.duration)

    def _run(self, integrator: casadi.Function, moment: Moment, known: NDArray) -> Moment:
        try:
            x, z = sundials.integrate(integrator, moment.x, moment.z, known)
        except RuntimeError as error:
            flag = re.search(r"\b(?:CV|IDA)_[A-Z_]+", str(error))
            raise IntegrationError(flag[0] if flag else "") from None
        self.check_finite("states", self._state_names, x, moment.time)
        return moment._replace(x=x, z=z)

    def _rates(self, table: str, moment: Moment, inputs: InputHistory) -> NDArray:
        rates = self._equations(*self.arguments(moment, inputs))[0].full().ravel()
        self.check_finite(table, self._state_names, rates, moment.time)
        return rates

    @cached_property
    def _interval_integrator(self) -> casadi.Function:
        sources = [*self._model.inputs, *(str(delay.input) for delay in self.ordinary.input_delays)]
        is_linear = [self._model.inputs[name].shape == "linear" for name in sources]
        return sundials.interval_integrator(self._model, self._equations, is_linear)

    @cached_property
    def _impulse_integrator(self) -> casadi.Function:
        return sundials.impulse_integrator(self._equations)
