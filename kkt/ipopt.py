"""The same staged NLP in IPOPT: the last resort of a caller, and the oracle of the tests."""

import threading

import casadi
import numpy as np

from kkt.compiled import Floats
from kkt.problem import Problem, SolveError, Stage

_ONE_AT_A_TIME = threading.Lock()  # IPOPT's linear solver is not thread-safe in every build
_OPTIONS = {
    "print_time": False,
    "show_eval_warnings": False,
    "calc_lam_p": False,
    "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-9, "max_iter": 300, "bound_relax_factor": 1e-10},
}


def solve_with_ipopt(stage: Stage, problem: Problem, start: Floats, scale: Floats, seconds: float) -> Floats:
    """Return the primal-dual solution as an iterate."""
    layout, stages = stage.layout, len(start)
    options = {**_OPTIONS, "ipopt.max_wall_time": seconds}
    lower, upper = (
        np.where(problem.bounded[:, None] | stage.always_bounded, limit / scale, none)
        for limit, none in ((stage.lower, -np.inf), (stage.upper, np.inf))
    )

    def with_slacks(variables: Floats, slacks: float) -> Floats:
        return np.append(variables, np.full(stages * stage.linking, slacks))

    with _ONE_AT_A_TIME:
        solver = casadi.nlpsol("staged", "ipopt", _nlp(stage, problem, scale), options)
        result = solver(
            x0=with_slacks(start[:, : layout.duals] / scale, 0.0),
            lbx=with_slacks(lower, -np.inf),
            ubx=with_slacks(upper, np.inf),
            lbg=0,
            ubg=0,
        )
        statistics = solver.stats()
    if not statistics["success"]:
        raise SolveError(f"IPOPT ended with {statistics['return_status'].replace('_', ' ').lower()}")

    variables, forces = (result[key].full()[: lower.size].reshape(lower.shape) for key in ("x", "lam_x"))
    iterate = np.zeros_like(start)
    iterate[:, : layout.duals] = variables * scale
    iterate[:, layout.duals : layout.forces] = result["lam_g"].full().reshape(stages, -1)
    signed = -layout.bound_signs * (forces / scale)[:, layout.bound_variables]
    iterate[:, layout.forces : layout.slacks] = np.maximum(signed, 0.0)
    if not np.isfinite(iterate).all():
        raise SolveError("IPOPT's solution is not finite")
    return iterate


def _nlp(stage: Stage, problem: Problem, scale: Floats) -> dict[str, casadi.MX]:
    """A link's slack is a square root of its covariance times a standard variable."""
    stages = len(problem.data)
    scaled, standard = casadi.MX.sym("s", len(scale), stages), casadi.MX.sym("w", stage.linking, stages)
    variables = casadi.diag(casadi.DM(scale)) @ scaled
    equations, costs = _stage_function(stage, problem.data.shape[1]).map(stages)(variables, problem.data.T)
    sds = np.sqrt(np.maximum(np.diag(problem.entry_covariance), 1e-300))
    variances, axes = np.linalg.eigh(problem.entry_covariance / sds / sds[:, None])
    root = casadi.DM(sds[:, None] * axes * np.sqrt(np.maximum(variances, 0.0)))
    sources = [problem.entry_mean + root @ standard[:, 0]] + [
        variables[stage.exit.tolist(), k] + np.sqrt(problem.slack_variances[k]) * standard[:, k + 1]
        for k in range(stages - 1)
    ]
    links = variables[: stage.linking, :] - casadi.horzcat(*sources)
    return {
        "x": casadi.veccat(scaled, standard),
        "f": casadi.sum2(costs) + casadi.sumsqr(standard) / 2,
        "g": casadi.vec(casadi.vertcat(equations, links)),
    }


def _stage_function(stage: Stage, data_size: int) -> casadi.Function:
    variables, data = casadi.SX.sym("s", stage.layout.duals), casadi.SX.sym("data", data_size)
    equations, cost = casadi.SX.zeros(stage.layout.links - stage.layout.duals), casadi.SX(0)
    for term in stage.terms:
        for columns, numbers, rows in zip(term.variables, term.data, term.equations, strict=True):
            part, price, *_ = term.function(variables[columns.tolist(), 0], data[numbers.tolist(), 0])
            if len(rows):
                equations[rows.tolist()] += part
            cost += price
    return casadi.Function("stage", [variables, data], [equations, cost])
