"""A model and its goal as the planner sees them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import casadi
import numpy as np
from casadi import SX

from estimator.collocation.plant import Plant
from kkt.kernels import Floats
from plant_models import Model
from plant_models.control_records import Limit
from plant_models.dead_times import Delay
from plant_models.goal import Goal, Restriction
from plant_models.manifold import start_of
from plant_models.ordinary import OrdinaryModel
from plant_models.roots import straighten_roots

_PROBES = 4


class Measures(NamedTuple):
    running_cost: Any
    final_cost: Any
    targets: Any
    limits: Any


class SteeredPlant:
    """A `Plant` with no sensors and no noise, whose inputs are *feeds*.

    The feeds are the model's inputs, and then each input after a dead time. `x` is the model's states, the
    lags of other dead times, and the `carried` parameters: those that are estimated or differ by scenario.
    """

    def __init__(self, model: Model, goal: Goal, sample_time: float, known: Mapping[str, float]) -> None:
        """`known` overrides the values of parameters."""
        self.model = model
        self._scenarios = goal.scenarios
        self.values = {name: record.value for name, record in model.parameters.items()} | dict(known)
        varied = {name for scenario in goal.scenarios for name in scenario.parameters}
        self.carried = [name for name, each in model.parameters.items() if each.estimate or name in varied]
        self._ordinary = OrdinaryModel(model, sample_time, known)
        self.delays = self._ordinary.input_delays
        names = list(model.inputs)
        self.feed_inputs = [*range(len(names)), *(names.index(str(delay.input)) for delay in self.delays)]
        self.is_delayed = np.isin(np.arange(len(names)), self.feed_inputs[len(names) :])
        self.longest_dead_time = max((self.longest(delay) for delay in self.delays), default=0.0)
        self.default_inputs = np.array([record.default for record in model.inputs.values()])
        self.lags = slice(len(model.states), len(model.states) + len(self._ordinary.lag_names))
        self.plant = Plant(self._plain_model())

        constraints = {
            f"constraints.{name}": Restriction(
                expression, Limit(**model.constraints[name].model_dump(exclude_unset=True))
            )
            for name, expression in model.constraint_expressions().items()
            if not (name in model.invariants or self._holds_by_itself(expression))
        }
        self.limits = goal.limits | constraints
        self.target_count = len(goal.targets)
        self._measures = self._function_of(
            goal.running_cost,
            goal.final_cost,
            casadi.vertcat(SX(0, 1), *(aim.expression for aim in goal.targets.values())),
            casadi.vertcat(SX(0, 1), *(each.expression for each in self.limits.values())),
        )
        along_the_way = self.measures(*self.plant.symbols)
        self.plant.also_switch_with(casadi.vertcat(along_the_way.running_cost, along_the_way.limits))

    def measures(self, t: Any, x: Any, z: Any, feeds: Any) -> Measures:
        return Measures(*self._measures(t, x, z, feeds))

    def start(self, parameters: Mapping[str, float], inputs: Floats) -> Floats:
        """x at the model's `initial`."""
        values = self.values | dict(parameters)
        return self.at_rest(start_of(self.model, np.array([*values.values()])), parameters, inputs)

    def at_rest(self, states: Floats, parameters: Mapping[str, float], inputs: Floats) -> Floats:
        """x, as if these states and inputs had held for ever."""
        values = self.values | dict(parameters)
        lags = np.zeros(len(self._ordinary.lag_names))
        if lags.size:
            guesses = [record.guess for record in self.model.algebraics.values()]
            arguments = np.r_[states, lags], guesses, inputs[self.feed_inputs], list(values.values())
            lags = np.nan_to_num(
                self._ordinary.lags_at_rest(0, *arguments).full().ravel(), posinf=0, neginf=0
            )
        return np.r_[states, lags, [values[name] for name in self.carried]]

    def entries(self, x: list[float]) -> Floats:
        """x for each scenario, with its own parameters."""
        entries = [list(x) for _ in self._scenarios]
        for entry, scenario in zip(entries, self._scenarios, strict=True):
            for name, value in scenario.parameters.items():
                entry[self.lags.stop + self.carried.index(name)] = value
        return np.array(entries)

    def longest(self, delay: Delay) -> float:
        """The most that it can be, in any scenario."""
        return max(
            self.model.dead_times.longest(delay, self.values | each.parameters) for each in self._scenarios
        )

    def dead_times(self, x: Floats) -> tuple[float, ...]:
        """Of each delayed feed."""
        values = self.values | dict(zip(self.carried, x[self.lags.stop :].tolist(), strict=False))
        return tuple(max(self.model.dead_times.length(delay.time, values), 0.0) for delay in self.delays)

    def exact_equations(self) -> casadi.Function:
        """(t, x, z, feeds) -> (rates, residuals), with nothing rounded off for the solver's sake."""
        equations = self.plant.model.equations()
        t, x, z, feeds = self.plant.symbols
        moving = self.plant.moving
        results = equations(t, x[:moving, 0], z, feeds, x[moving:, 0])[:2]
        return casadi.Function("exact", [t, x, z, feeds], [*results])

    def of_model(self, expression: SX) -> SX:
        """An expression in the model's symbols, in those of the plant."""
        t, x, z, feeds = self.plant.symbols
        moving = self.plant.moving
        function = self._ordinary.adapted(self.model.function_of("expression", value=expression))
        return function(t, x[:moving, 0], z, feeds, self._parameter_vector(x[moving:, 0].elements()))

    def _function_of(self, *expressions: SX) -> casadi.Function:
        t, *unknowns = self.plant.symbols
        results = [
            straighten_roots(casadi.densify(self.of_model(each)), casadi.vertcat(*unknowns), t, [])
            for each in expressions
        ]
        return casadi.Function("measures", [t, *unknowns], results)

    def _parameter_vector(self, carried: list[SX]) -> SX:
        values: dict[str, Any] = self.values | dict(zip(self.carried, carried, strict=True))
        return casadi.vertcat(SX(0, 1), *values.values())

    def _plain_model(self) -> Model:
        """The names that it adds begin with an underscore."""
        model = self.model
        plain = Model(model.name, model.time_unit, source=model.source)
        plain.control = model.control
        start = self.start({}, self.default_inputs)
        lag_size = float(np.abs(start[self.lags]).max(initial=0.0)) or 1.0
        kept = {"min", "max", "initial_sd", "process_sd"}
        fields = {
            name: each.model_dump(include=kept, exclude_unset=True) for name, each in model.states.items()
        }
        fields |= {f"_lag_{i}": {"process_sd": lag_size} for i in range(self.lags.start, self.lags.stop)}
        states = [plain.state(name, start[i], **own) for i, (name, own) in enumerate(fields.items())]
        carried = [plain.parameter(name, self.values[name], estimate=True) for name in self.carried]
        algebraics = [
            plain.algebraic(name, **each.model_dump(exclude_unset=True))
            for name, each in model.algebraics.items()
        ]
        defaults = self.default_inputs[self.feed_inputs].tolist()
        feeds = [plain.input(f"_feed_{i}", default=default) for i, default in enumerate(defaults)]
        arguments = [casadi.vertcat(SX(0, 1), *symbols) for symbols in (states, algebraics, feeds)]
        rates, residuals, _ = self._ordinary.equations(plain.t, *arguments, self._parameter_vector(carried))
        for state, rate in zip(states, rates.elements(), strict=True):
            (plain.update if model.discrete else plain.derivative)(state, rate)
        for algebraic, residual in zip(algebraics, residuals.elements(), strict=True):
            plain.equation(algebraic, residual)
        return plain

    def _holds_by_itself(self, expression: SX) -> bool:
        """No control changes an invariant, such as a unit norm. Imposed, it would fight the mesh's error."""
        plant = self.plant
        t, x, z, feeds = plant.symbols
        value = self.of_model(expression)
        if casadi.depends_on(value, casadi.vertcat(t, z, feeds)):
            return False
        states = x[: plant.moving]
        rates = self.exact_equations()(t, x, z, feeds)[0]
        if self.model.discrete:
            terms = casadi.vertcat(casadi.substitute(value, states, rates), -value)
        else:
            terms = casadi.gradient(value, states) * rates
        centre = np.r_[0.0, plant.initial_point, plant.default_inputs]
        reach = np.r_[1.0, plant.nominal, np.abs(plant.default_inputs) + 1]
        points = centre + reach * np.random.default_rng(0).uniform(0, 0.3, (_PROBES, len(centre)))
        found = casadi.Function("terms", [casadi.vertcat(t, x, z, feeds)], [terms])(points.T).full()
        return bool((np.abs(found.sum(axis=0)) <= 1e-10 * np.abs(found).sum(axis=0)).all())
