"""A model's [control] table as one sparse NLP in IPOPT, which shares no code with the planner.

It takes a continuous model with constant inputs and a fixed duration, on Radau's points and the given mesh.
"""

import casadi
import numpy as np
from casadi import DM, MX, SX

from benchmarks.studies.case import Outcome
from plant_models import Model
from plant_models.control_records import Limit
from plant_models.goal import Goal, Restriction, read_goal

_OPTIONS = {
    "print_time": False,
    "show_eval_warnings": False,
    "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-8, "max_iter": 1000, "max_wall_time": 600},
    # On the batch column, IPOPT's defaults for these two take it several times as long.
    "ipopt.mu_strategy": "adaptive",
    "ipopt.mumps_pivot_order": 0,  # approximate minimum degree
}


class Nlp:
    """Collects variables and constraints, each divided by its size."""

    def __init__(self) -> None:
        self._variables: list[MX] = []
        self._constraints: list[MX] = []
        self._numbers: dict[str, list[np.ndarray]] = {key: [] for key in ("x0", "lbx", "ubx", "lbg", "ubg")}

    def variables(self, start: np.ndarray, sizes: np.ndarray, lower: object, upper: object) -> MX:
        """A matrix like `start`. The other arguments have an entry for each row."""
        scaled = MX.sym("scaled", *start.shape)
        self._variables.append(casadi.vec(scaled))
        self._numbers["x0"].append((start.T / sizes).ravel())
        self._numbers["lbx"].append(np.tile(np.divide(lower, sizes), start.shape[1]))
        self._numbers["ubx"].append(np.tile(np.divide(upper, sizes), start.shape[1]))
        return casadi.diag(DM(sizes)) @ scaled

    def require(self, values: MX, sizes: np.ndarray, lower: float = 0.0, upper: float = 0.0) -> None:
        self._constraints.append(casadi.vec(casadi.diag(DM(1 / sizes)) @ values))
        self._numbers["lbg"].append(np.tile(lower / sizes, values.shape[1]))
        self._numbers["ubg"].append(np.tile(upper / sizes, values.shape[1]))

    def minimise(self, objective: MX) -> Outcome:
        variables = casadi.vertcat(*self._variables)
        problem = {"x": variables, "f": objective, "g": casadi.vertcat(*self._constraints)}
        solver = casadi.nlpsol("plan", "ipopt", problem, _OPTIONS)
        result = solver(**{key: np.concatenate(parts) for key, parts in self._numbers.items()})
        statistics = solver.stats()
        if not statistics["success"]:
            raise RuntimeError(f"{statistics['return_status']} after {statistics['iter_count']} iterations")
        return Outcome(float(result["f"]), variables.numel(), statistics["iter_count"], "ipopt")


def plan_with_ipopt(model: Model, starts_at_rest: bool = False) -> Outcome:
    """It starts from a simulation under the inputs' guesses, or, for an unstable plant, at rest."""
    goal = read_goal(model)
    _check_is_supported(model, goal)
    return _Transcription(model, goal, starts_at_rest).solve()


def _check_is_supported(model: Model, goal: Goal) -> None:
    features = {
        "a discrete model": model.discrete,
        "a dead time": model.dead_times.delays,
        "a scenario": any(scenario.parameters for scenario in goal.scenarios),
        "a free duration": goal.duration and goal.duration.min < goal.duration.max,
        "a shaped input": any(control.shape != "constant" for control in goal.controls.values()),
        "Legendre's points": goal.options.collocation != "radau",
    }
    for name, is_used in features.items():
        if is_used:
            raise NotImplementedError(f"this transcription does not take {name}")


class _Transcription:
    """Matrices have a column for each collocation point of the horizon."""

    def __init__(self, model: Model, goal: Goal, starts_at_rest: bool) -> None:
        self._model = model
        self._goal = goal
        self._nlp = Nlp()
        options = goal.options
        given = options.interval or model.settings.get("sample_time")
        interval = goal.duration.guess / options.horizon if goal.duration else given
        self._length = interval / options.elements
        count = options.collocation_points or model.settings.get("collocation_points", 3)
        points = casadi.collocation_points(count, "radau")
        self._slopes, _, weights = casadi.collocation_coeff(points)
        self._elements = options.horizon * options.elements
        self._times = self._length * (np.arange(self._elements)[:, None] + points).reshape(1, -1)
        self._weights = casadi.repmat(weights, self._elements, 1)
        self._per_interval = count * options.elements

        values = {name: record.value for name, record in model.parameters.items()}
        self._parameters = DM(list((values | model.settings.get("parameters", {})).values()))
        self._first = model.initial_state()(self._parameters)
        self._defaults = np.array([record.default for record in model.inputs.values()])
        self._moved = [list(model.inputs).index(name) for name in goal.controls]
        self._guesses = self._defaults.copy()
        for i, control in zip(self._moved, goal.controls.values(), strict=True):
            guess = self._defaults[i] if control.guess is None else control.guess
            self._guesses[i] = np.clip(guess, control.min, control.max)

        self._start = self._at_rest() if starts_at_rest else self._simulated()
        largest = np.abs(self._start).max(axis=1)
        self._sizes = np.where(largest > 1e-30, largest, 1.0)
        records = [*model.states.values(), *model.algebraics.values()]
        bounds = [record.min for record in records], [record.max for record in records]
        unknowns = self._nlp.variables(self._start, self._sizes, *bounds)
        self._states = unknowns[: len(model.states), :]
        self._algebraics = unknowns[len(model.states) :, :]
        self._input_sizes = np.zeros(len(model.inputs))
        self._input_sizes[self._moved] = self._control_sizes()
        self._controls = self._nlp.variables(
            np.tile(self._guesses[self._moved, None], options.horizon),
            self._input_sizes[self._moved],
            [control.min for control in goal.controls.values()],
            [control.max for control in goal.controls.values()],
        )
        inputs = MX(casadi.repmat(DM(self._defaults), 1, options.horizon))
        inputs[self._moved, :] = self._controls
        self._inputs = inputs[:, np.arange(options.horizon).repeat(self._per_interval).tolist()]

    def solve(self) -> Outcome:
        goal = self._goal
        self._collocate()
        cost = self._length * self._values(goal.running_cost, slice(None)) @ self._weights
        cost += self._values(goal.final_cost, slice(-1, None))
        ends = slice(self._per_interval - 1, None, self._per_interval)
        for expression, target in goal.targets.values():
            cost += casadi.sumsqr((self._values(expression, ends) - target.value) / target.scale)
        cost += self._limit_moves()
        for restriction in goal.limits.values():
            cost += self._impose(restriction)
        for name, expression in self._model.constraint_expressions().items():
            fields = self._model.constraints[name].model_dump(exclude_unset=True)
            cost += self._impose(Restriction(expression, Limit(**fields)))
        return self._nlp.minimise(cost)

    def _collocate(self) -> None:
        count = self._slopes.shape[1]
        rates, residuals, _ = self._on_points(self._model.equations(), slice(None))
        starts = casadi.horzcat(self._first, self._states[:, count - 1 : -1 : count])
        each = DM.eye(self._elements)
        slopes = starts @ casadi.kron(each, self._slopes[0, :])
        slopes += self._states @ casadi.kron(each, self._slopes[1:, :])
        self._nlp.require(slopes - self._length * rates, self._sizes[: rates.shape[0]])
        self._nlp.require(residuals, np.ones(residuals.shape[0]))

    def _limit_moves(self) -> MX:
        """Return their cost."""
        moves = casadi.diff(casadi.horzcat(self._defaults[self._moved], self._controls), 1, 1)
        cost = MX(0)
        for i, control in enumerate(self._goal.controls.values()):
            if control.max_move:
                self._nlp.require(moves[i, :] / control.max_move, np.ones(1), -1.0, 1.0)
            if control.move_scale:
                cost += casadi.sumsqr(moves[i, :] / control.move_scale)
        return cost

    def _impose(self, restriction: Restriction) -> MX:
        """Return the cost of a soft limit."""
        expression, limit = restriction
        values = self._values(expression, slice(-1, None) if limit.at == "end" else slice(None))
        size = np.array([self._size_of(expression)])
        bounds = (limit.min, limit.max) if limit.equals is None else (limit.equals, limit.equals)
        if not limit.soft_scale:
            self._nlp.require(values, size, *bounds)
            return MX(0)
        excesses = self._nlp.variables(np.zeros(values.shape), size, -np.inf, np.inf)
        self._nlp.require(values - excesses, size, *bounds)
        shares = 1.0 if limit.at == "end" else self._weights / self._goal.options.elements
        return (excesses / limit.soft_scale) ** 2 @ shares

    def _values(self, expression: SX, points: slice) -> MX:
        return self._on_points(self._model.function_of("value", value=expression), points)

    def _on_points(self, function: casadi.Function, points: slice) -> MX:
        columns = list(range(self._times.size))[points]
        arguments = [each[:, columns] for each in (self._times, self._states, self._algebraics, self._inputs)]
        return function.map(len(columns))(*arguments, self._parameters)

    def _size_of(self, expression: SX) -> float:
        """The most by which one variable's size changes it, at the start's end."""
        function = self._model.function_of("value", value=expression)
        symbols = function.sx_in()
        slopes = casadi.jacobian(function(*symbols), casadi.vertcat(*symbols[1:4]))
        last = np.split(self._start[:, -1], [len(self._model.states)])
        found = casadi.Function("slopes", symbols, [slopes])(
            self._times[0, -1], *last, self._guesses, self._parameters
        )
        return float(np.abs(found.full() * np.r_[self._sizes, self._input_sizes]).max()) or 1.0

    def _control_sizes(self) -> np.ndarray:
        ranges = np.array([control.max - control.min for control in self._goal.controls.values()])
        guesses = np.abs(self._guesses[self._moved])
        return np.where(np.isfinite(ranges), ranges, np.where(guesses > 0, guesses, 1.0))

    def _at_rest(self) -> np.ndarray:
        guesses = [record.guess for record in self._model.algebraics.values()]
        return np.tile(np.r_[self._first.full().ravel(), guesses][:, None], self._times.size)

    def _simulated(self) -> np.ndarray:
        equations = self._model.equations()
        t, x, z, _, _ = equations.sx_in()
        rates, residuals, _ = equations(t, x, z, self._guesses, self._parameters)
        plant = {"t": t, "x": x, "z": z, "ode": rates, "alg": residuals}
        options = {"reltol": 1e-6, "abstol": 1e-12}
        integrator = casadi.integrator("start", "idas", plant, 0.0, self._times.ravel().tolist(), options)
        found = integrator(x0=self._first, z0=[record.guess for record in self._model.algebraics.values()])
        return np.vstack([found["xf"].full(), found["zf"].full().reshape(z.numel(), self._times.size)])
