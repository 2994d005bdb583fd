"""The plant's `x`, and what is known of it at the start.

    | states | lags | estimated parameters | errors of inputs | of open ramps | noise that sensors share |
    |    moving     |

The lags stand for dead times. The last three kinds have no rates, and restart whenever a value is given.
"""

from collections.abc import Mapping

import casadi
import numpy as np
from casadi import SX

from estimator.collocation.channels import Channels
from estimator.collocation.signals import FixedSignal
from kkt.kernels import Floats
from plant_models import Model, ModelError
from plant_models.ordinary import OrdinaryModel
from plant_models.records import Parameter, State


def check_has_unknowns(model: Model) -> None:
    if not model.sensors:
        raise ModelError(
            f"{model.source}: has no sensors, so it can only be planned for. Declare at least one."
        )
    model.equations()  # so that fields have their nodes
    if not (model.states or model.estimated_parameters):
        raise ModelError(
            f"{model.source}: has no states and no estimated parameters, so there is nothing to estimate. "
            'Declare a state, or give a parameter "estimate = true".'
        )


class Unknowns:
    def __init__(
        self, model: Model, ordinary: OrdinaryModel, channels: Channels, parameters: Mapping[str, float]
    ) -> None:
        """`parameters` override the model's values."""
        self._model = model
        self._ordinary = ordinary
        self._known = parameters
        estimated = model.estimated_parameters
        self.noisy_feeds = [i for i, feed in enumerate(channels.feeds) if model.inputs[feed.input].sd]
        self.states = slice(0, len(model.states))
        self.lags = _after(self.states, len(ordinary.lag_names))
        self.parameters = _after(self.lags, len(estimated))
        self.input_errors = _after(self.parameters, len(self.noisy_feeds))
        self.ramps = [
            i
            for i, feed in enumerate(channels.feeds)
            if isinstance(feed.signal, FixedSignal) and model.inputs[feed.input].shape == "linear"
        ]
        self.ramp_errors = _after(self.input_errors, len(self.ramps))
        self.shared_noise = _after(self.ramp_errors, len(channels.sharers))
        self.size = self.shared_noise.stop

        # Of those that the model names, in the order in which they are reported.
        self.places = {name: i for i, name in enumerate(model.states)}
        self.places |= {name: i for i, name in enumerate(estimated, self.parameters.start)}
        self.hidden_sds = np.zeros(self.size)  # with which each restarts
        self.hidden_sds[self.input_errors] = [
            model.inputs[channels.feeds[i].input].sd for i in self.noisy_feeds
        ]
        self.hidden_sds[self.input_errors.stop :] = 1.0

        x = SX.sym("x", self.size)
        start = self._start(x)
        self._linearised_start = casadi.Function("start", [x], [start, casadi.jacobian(start, x)])
        at_no_error = casadi.substitute(start, x[: self.lags.stop, 0], SX.zeros(self.lags.stop))
        self.start = casadi.Function("start", [x], [at_no_error])  # given the parameters in x

        dead_times = {delay.estimated for delay in model.dead_times.delays}
        self.records: list[State | Parameter] = [
            *model.states.values(),
            *self._lag_records(),
            *(_not_negative(each) if name in dead_times else each for name, each in estimated.items()),
            *[State(initial_sd=0.0)] * (self.size - self.parameters.stop),
        ]

    def parameter_vector(self, x: SX, live: Mapping[str, SX]) -> SX:
        """The model's `p`."""
        values = [
            x[self.places[name]] if record.estimate else live.get(name, self._known.get(name, record.value))
            for name, record in self._model.parameters.items()
        ]
        return casadi.vertcat(SX(0, 1), *values)

    def linearised_start(self) -> tuple[Floats, Floats]:
        """The mean, and its slopes in each variable's own error. A start may follow a parameter."""
        values = np.zeros(self.size)
        values[self.parameters] = [record.value for record in self._model.estimated_parameters.values()]
        mean, slopes = self._linearised_start(values)
        return mean.full().ravel(), slopes.full()

    def correlation(self, kind: str) -> Floats:
        return self._widened(self._model.correlations.matrix(kind, list(self.places)))

    def correlation_root(self, kind: str) -> Floats:
        return self._widened(self._model.correlations.root(kind, list(self.places)))

    def _widened(self, among_named: Floats) -> Floats:
        places = list(self.places.values())
        matrix = np.eye(self.size)
        matrix[np.ix_(places, places)] = among_named
        return matrix

    def _start(self, x: SX) -> SX:
        """The moving part of `x` stands for the initial errors."""
        model = self._model
        p = self.parameter_vector(x, {})
        states = model.initial_state()(p) + x[self.states, 0]
        guesses = [record.guess for record in model.algebraics.values()]
        names = [*model.inputs, *(str(delay.input) for delay in self._ordinary.input_delays)]
        defaults = [model.inputs[name].default for name in names]
        lags = self._ordinary.lags_at_rest(0, casadi.vertcat(states, x[self.lags, 0]), guesses, defaults, p)
        return casadi.vertcat(states, lags + x[self.lags, 0], x[self.lags.stop :, 0])

    def _lag_records(self) -> list[State]:
        """A lag follows the states' start exactly. But an algebraic's guess says little of its past."""
        at_rest = self._ordinary.lags_at_rest
        _, _, z, _, _ = arguments = at_rest.sx_in()
        lags = at_rest(*arguments).elements()
        return [State(initial_sd=None if z.numel() and casadi.depends_on(lag, z) else 0.0) for lag in lags]


def _after(before: slice, count: int) -> slice:
    return slice(before.stop, before.stop + count)


def _not_negative(record: Parameter) -> Parameter:
    return record.model_copy(update={"min": max(record.min, 0.0)})
