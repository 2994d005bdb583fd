"""A fit as one sparse NLP in IPOPT, by Radau collocation on a given mesh. It shares no code with `fit`.

Each term is a small function of a few unknowns, applied at many places. Its exact derivatives are taken once
and added into place, which is far cheaper than colouring a matrix that has a dense border of parameters.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import casadi
import numpy as np
import scipy.sparse
from casadi import DM, MX, SX
from numpy.typing import ArrayLike

from benchmarks.studies.case import Outcome
from estimator import Fit
from plant_models import Model
from plant_models.records import Parameter

_POINTS = casadi.collocation_points(3, "radau")
_OPTIONS = {
    "print_time": False,
    "show_eval_warnings": False,
    "no_nlp_grad": True,
    "calc_lam_p": False,
    "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-8, "max_iter": 1000, "max_wall_time": 600},
    "ipopt.mu_init": 1e-3,  # The starts are good, and a larger barrier would push away from them.
    "ipopt.mumps_pivot_order": 6,  # minimum degree, with dense rows set aside
    # With its default, MUMPS stalls in the first factor of three LDPE data sets.
    "ipopt.mumps_permuting_scaling": 0,
}


def outcome_of(found: Fit) -> Outcome:
    return Outcome(found.sum_of_squares, found.variables, found.iterations, "asmhe")


def point_times(edges: np.ndarray) -> np.ndarray:
    """The start, and then every collocation point. Each third one is an element's end."""
    return np.r_[edges[0], (edges[:-1, None] + np.diff(edges)[:, None] * _POINTS).ravel()]


class _Term(NamedTuple):
    function: casadi.Function  # (unknowns, data) -> (equations, cost)
    places: np.ndarray  # [use, unknown]
    data: np.ndarray  # [use, number]


class Nlp:
    """Unknowns are known by their places. One with equal bounds is fixed, and IPOPT leaves it out."""

    def __init__(self) -> None:
        self._unknowns = np.empty((4, 0))  # the guesses, sizes and bounds
        self._terms: list[_Term] = []
        self._limits = np.empty((2, 0))

    def unknowns(
        self, guess: ArrayLike, size: ArrayLike, lower: ArrayLike = -np.inf, upper: ArrayLike = np.inf
    ) -> np.ndarray:
        """Return their places, in the shape of the guess."""
        first = self._unknowns.shape[1]
        added = np.reshape(np.broadcast_arrays(guess, size, lower, upper), (4, -1))
        self._unknowns = np.hstack([self._unknowns, added])
        return first + np.arange(added.shape[1]).reshape(np.shape(guess))

    def collocate(
        self,
        rates: casadi.Function,
        edges: np.ndarray,
        states: np.ndarray,
        others: ArrayLike,
        data: ArrayLike,
    ) -> None:
        """`rates` takes t, the states, other unknowns and data. The last two have a row for each element.

        `states` has a row for each of the `point_times`.
        """
        count = len(edges) - 1
        x = SX.sym("x", states.shape[1], 4)
        _, _, v, d = rates.sx_in()
        start = SX.sym("start")
        length = SX.sym("length")
        sizes = SX.sym("sizes", states.shape[1])
        slopes = x @ casadi.collocation_coeff(_POINTS)[0]
        # The last point is taken just inside the element, at whose end the plant may switch.
        times = start + length * (1 - 1e-9) * DM(_POINTS).T
        misses = (slopes - length * rates(times, x[:, 1:], v, d)) / casadi.repmat(sizes, 1, 3)
        inputs = [casadi.veccat(x, v), casadi.vertcat(start, length, sizes, d)]
        function = casadi.Function("element", inputs, [casadi.vec(misses)])
        own = states[3 * np.arange(count)[:, None] + np.arange(4)].reshape(count, -1)
        places = np.hstack([own, np.broadcast_to(others, (count, v.numel()))])
        numbers = np.column_stack(
            [
                edges[:-1],
                np.diff(edges),
                self._unknowns[1, states[3::3]],
                np.broadcast_to(data, (count, d.numel())),
            ]
        )
        self.require(function, places, numbers, 0.0, 0.0)

    def require(
        self, values: casadi.Function, places: np.ndarray, data: np.ndarray, lower: float, upper: float
    ) -> None:
        """`values` takes unknowns and data, of which there is a row for each use."""
        inputs = values.sx_in()
        self._terms.append(_Term(casadi.Function("term", inputs, [values(*inputs), 0]), places, data))
        limits = np.tile([[lower], [upper]], len(places) * values.numel_out())
        self._limits = np.hstack([self._limits, limits])

    def add_squares(self, residuals: casadi.Function, places: np.ndarray, data: np.ndarray) -> None:
        """As `require`."""
        inputs = residuals.sx_in()
        outputs = [SX(0, 1), casadi.sumsqr(residuals(*inputs))]
        self._terms.append(_Term(casadi.Function("term", inputs, outputs), places, data))

    def minimise(self) -> Outcome:
        guess, sizes, lower, upper = self._unknowns
        problem, derivatives = self._functions()
        solver = casadi.nlpsol("fit", "ipopt", problem, _OPTIONS | derivatives)
        bounds = {"lbx": lower / sizes, "ubx": upper / sizes, "lbg": self._limits[0], "ubg": self._limits[1]}
        result = solver(x0=guess / sizes, **bounds)
        statistics = solver.stats()
        if not statistics["success"]:
            raise RuntimeError(f"{statistics['return_status']} after {statistics['iter_count']} iterations")
        return Outcome(float(result["f"]), int((lower < upper).sum()), statistics["iter_count"], "ipopt")

    def _functions(self) -> tuple[dict[str, MX], dict[str, casadi.Function]]:
        """In the unknowns over their sizes."""
        sizes = self._unknowns[1]
        scaled = MX.sym("scaled", len(sizes))
        nothing = MX.sym("nothing", 0)
        cost_weight = MX.sym("cost_weight")
        multipliers = MX.sym("multipliers", self._limits.shape[1])
        equations = []
        cost = MX(0)
        gradient = _Sum(np.ones(1), sizes)
        jacobian = _Sum(np.ones(multipliers.numel()), sizes)
        hessian = _Sum(sizes, sizes, is_symmetric=True)
        first = 0
        for function, places, data in self._terms:
            v, _ = inputs = function.sx_in()
            own_equations, own_cost = function(*inputs)
            rows = first + np.arange(len(places) * own_equations.numel()).reshape(len(places), -1)
            first += rows.size
            unknowns = casadi.reshape((scaled * sizes)[places.ravel().tolist()], places.shape[::-1])
            arguments = [unknowns, DM(data.T)]
            equations.append(casadi.vec(_mapped(inputs, own_equations, arguments)))
            cost += casadi.sum2(_mapped(inputs, own_cost, arguments))
            gradient.add(inputs, casadi.jacobian(own_cost, v), arguments, 0 * places, places)
            jacobian.add(inputs, casadi.jacobian(own_equations, v), arguments, rows, places)

            weights = SX.sym("weights", 1 + own_equations.numel())
            lagrangian = casadi.dot(weights, casadi.vertcat(own_cost, own_equations))
            own_multipliers = casadi.reshape(multipliers[first - rows.size : first, 0], rows.shape[::-1])
            given = casadi.vertcat(casadi.repmat(cost_weight, 1, len(places)), own_multipliers)
            bends = casadi.triu(casadi.hessian(lagrangian, v)[0])
            hessian.add([*inputs, weights], bends, [*arguments, given], places, places)

        constraints = casadi.vertcat(*equations)
        derivatives = {
            "grad_f": casadi.Function(
                "grad_f", [scaled, nothing], [cost, casadi.densify(gradient.total().T)]
            ),
            "jac_g": casadi.Function("jac_g", [scaled, nothing], [constraints, jacobian.total()]),
            "hess_lag": casadi.Function(
                "hess_lag", [scaled, nothing, cost_weight, multipliers], [hessian.total()]
            ),
        }
        return {"x": scaled, "f": cost, "g": constraints}, derivatives


class _Sum:
    """A sparse matrix that is the sum of many small ones. A symmetric one has only its upper triangle."""

    def __init__(self, row_sizes: np.ndarray, column_sizes: np.ndarray, is_symmetric: bool = False) -> None:
        self._row_sizes = row_sizes
        self._column_sizes = column_sizes
        self._is_symmetric = is_symmetric
        self._entries: list[MX] = []
        self._places: list[np.ndarray] = []

    def add(
        self, inputs: list[SX], block: SX, arguments: list[MX], rows: np.ndarray, columns: np.ndarray
    ) -> None:
        """The arguments have a column for each use of the block, and `rows` and `columns` have a row."""
        if block.nnz():
            own_rows, own_columns = block.sparsity().get_triplet()
            self._entries.append(casadi.vec(_mapped(inputs, casadi.vertcat(*block.nonzeros()), arguments)))
            self._places.append(np.array([rows[:, own_rows].ravel(), columns[:, own_columns].ravel()]))

    def total(self) -> MX:
        places = np.hstack(self._places)
        rows, columns = np.sort(places, axis=0) if self._is_symmetric else places
        height = len(self._row_sizes)
        distinct, targets = np.unique(columns * height + rows, return_inverse=True)
        factors = self._row_sizes[rows] * self._column_sizes[columns]
        scatter = scipy.sparse.csc_matrix((factors, targets, np.arange(len(targets) + 1)))
        pattern = casadi.Sparsity.triplet(
            height, len(self._column_sizes), (distinct % height).tolist(), (distinct // height).tolist()
        )
        return MX(pattern, DM(scatter) @ casadi.vertcat(*self._entries))


def _mapped(inputs: list[SX], output: SX, arguments: list[MX]) -> MX:
    function = casadi.Function("part", inputs, [casadi.densify(output)], {"cse": True})
    return function.map(arguments[0].shape[1])(*arguments)


def fit_with_ipopt(
    model: Model,
    experiments: Mapping[str, list[Any]],
    edges: np.ndarray,
    guards: Mapping[str, tuple[float, float]],
) -> Outcome:
    """For an ODE with a known start, whose inputs are given only in each experiment's first sample.

    Every sample must lie on an edge of the mesh. Each experiment starts from a simulation. `guards` are
    bounds on states that keep the iterates where the model is defined.
    """
    nlp = Nlp()
    rates, residuals = _equations(model)
    estimated = model.estimated_parameters
    shared = {name: _parameter(nlp, each) for name, each in estimated.items() if not each.per_experiment}
    guesses = [each.value for each in estimated.values()]
    start = model.initial_state()([each.value for each in model.parameters.values()]).full().ravel()
    bounds = [guards.get(name, (each.min, each.max)) for name, each in model.states.items()]
    for samples in experiments.values():
        logged = [samples[0][1].get(name, each.default) for name, each in model.inputs.items()]
        inputs = [
            _input(nlp, value, each.sd) for value, each in zip(logged, model.inputs.values(), strict=True)
        ]
        own = [shared[name] if name in shared else _parameter(nlp, each) for name, each in estimated.items()]
        others = np.array([*inputs, *own])

        guess = _simulated(rates, edges, start, [*logged, *guesses])
        lower, upper = np.transpose([bounds] * len(guess), (2, 0, 1))
        # A state may span decades, so each value has its own size.
        sizes = np.maximum(np.abs(guess), np.abs(guess).max(axis=0).clip(max=1))
        lower[0] = upper[0] = start
        states = nlp.unknowns(guess, sizes, lower, upper)
        nlp.collocate(rates, edges, states, others, [])

        read = [
            sample for sample in samples if any(sample[1].get(name) is not None for name in model.sensors)
        ]
        nodes = 3 * np.array([edges.tolist().index(sample[0]) for sample in read])
        places = np.hstack([states[nodes], np.tile(others, (len(read), 1))])
        nlp.add_squares(residuals, places, np.array([_readings(model, *sample) for sample in read]))
    return nlp.minimise()


def _equations(model: Model) -> tuple[casadi.Function, casadi.Function]:
    """The rates and the readings' residuals. Beyond the states come the inputs and the fitted parameters."""
    t = SX.sym("t")
    x = SX.sym("x", len(model.states))
    u = SX.sym("u", len(model.inputs))
    fitted = {name: SX.sym(name) for name in model.estimated_parameters}
    p = casadi.vertcat(*(fitted.get(name, each.value) for name, each in model.parameters.items()))
    others = casadi.vertcat(u, *fitted.values())
    rates, _, values = model.equations()(t, x, [], u, p)
    readings = SX.sym("readings", values.numel())
    precisions = SX.sym("precisions", values.numel())
    inputs = [casadi.vertcat(x, others), casadi.vertcat(t, readings, precisions)]
    return (
        casadi.Function("rates", [t, x, others, SX.sym("nothing", 0)], [rates]),
        casadi.Function("residuals", inputs, [(readings - values) * precisions]),
    )


def _parameter(nlp: Nlp, record: Parameter) -> np.ndarray:
    bounds = (record.value, record.value) if record.initial_sd == 0 else (record.min, record.max)
    return nlp.unknowns(record.value, abs(record.value) or 1.0, *bounds)


def _input(nlp: Nlp, logged: float, sd: float | None) -> np.ndarray:
    if not sd:
        return nlp.unknowns(logged, 1.0, logged, logged)
    place = nlp.unknowns(logged, sd)
    value = SX.sym("value")
    error = casadi.Function("error", [value, SX.sym("nothing", 0)], [(value - logged) / sd])
    nlp.add_squares(error, place.reshape(1, 1), np.empty((1, 0)))
    return place


def _readings(model: Model, time: float, values: Any, _: Any = None, sds: Any = None) -> list[float]:
    """The time, the readings and their precisions, with 0 for none."""
    own = sds or {}
    precisions = [1 / own.get(name, each.sd) if name in values else 0 for name, each in model.sensors.items()]
    return [time, *(values.get(name, 0.0) for name in model.sensors), *precisions]


def _simulated(rates: casadi.Function, edges: np.ndarray, start: ArrayLike, others: ArrayLike) -> np.ndarray:
    """[point, state]."""
    t, x, v, _ = arguments = rates.sx_in()
    times = point_times(edges)
    sizes = np.where(start, np.abs(start), 1.0)
    options = {"reltol": 1e-7, "abstol": 1e-7 * sizes.min()}
    plant = {"t": t, "x": x, "p": v, "ode": rates(*arguments)}
    integrator = casadi.integrator("start", "cvodes", plant, times[0], times[1:], options)
    return np.vstack([start, integrator(x0=start, p=others)["xf"].full().T])
