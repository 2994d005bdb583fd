"""The same staged NLP in IPOPT: the last resort of a caller, and the oracle of the tests."""

import threading

import casadi
import numpy as np

from kkt.kernels.compiled import Floats
from kkt.links import link_sources
from kkt.problem import Problem, SolveError, Stage

_ONE_AT_A_TIME = threading.Lock()  # IPOPT's linear solver is not thread-safe in every build
_OPTIONS = {
    "print_time": False,
    "show_eval_warnings": False,
    "calc_lam_p": False,
    "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-9, "max_iter": 300, "bound_relax_factor": 1e-10},
}


def solve_with_ipopt(
    stage: Stage, problem: Problem, start: Floats, scale: Floats, seconds: float
) -> tuple[Floats, int]:
    """Return the primal-dual solution as an iterate, and the number of iterations."""
    layout = stage.layout
    stages = len(start)
    options = {**_OPTIONS, "ipopt.max_wall_time": seconds}
    holds = problem.bounded[:, None] | stage.always_bounded
    lower = np.where(holds, stage.lower / scale, -np.inf)
    upper = np.where(holds, stage.upper / scale, np.inf)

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
    iterations = statistics["iter_count"]
    if not statistics["success"]:
        ending = statistics["return_status"].replace("_", " ").lower()
        raise SolveError(f"IPOPT ended with {ending}", iterations=iterations)

    variables = result["x"].full()[: lower.size].reshape(lower.shape)
    multipliers = result["lam_x"].full()[: lower.size].reshape(lower.shape)
    iterate = np.zeros_like(start)
    iterate[:, : layout.duals] = variables * scale
    iterate[:, layout.duals : layout.bound_duals] = result["lam_g"].full().reshape(stages, -1)
    signed = -layout.bound_signs * (multipliers / scale)[:, layout.bound_variables]
    iterate[:, layout.bound_duals : layout.slacks] = np.maximum(signed, 0.0)
    if not np.isfinite(iterate).all():
        raise SolveError("IPOPT's solution is not finite", iterations=iterations)
    return iterate, iterations


def _nlp(stage: Stage, problem: Problem, scale: Floats) -> dict[str, casadi.MX]:
    """A link's disturbance is a square root of its covariance times a standard variable."""
    stages = len(problem.data)
    scaled = casadi.MX.sym("s", len(scale), stages)
    standard = casadi.MX.sym("w", stage.linking, stages)
    variables = casadi.diag(casadi.DM(scale)) @ scaled
    equations, costs = _stage_function(stage, problem.data.shape[1]).map(stages)(variables, problem.data.T)
    roots = [casadi.sparsify(casadi.DM(_root(correlation))) for correlation in problem.link_correlations]
    sources = [problem.entry_mean + casadi.DM(_root(problem.entry_covariance)) @ standard[:, 0]]
    for k in range(stages - 1):
        given = link_sources(problem, k, np.full(stage.linking, np.nan))
        exit = np.isnan(given).astype(float) * variables[stage.exit.tolist(), k] + np.nan_to_num(given)
        disturbance = roots[min(k, len(roots) - 1)] @ standard[:, k + 1]
        sources.append(exit + np.sqrt(problem.link_variances[k]) * disturbance)
    links = variables[: stage.linking, :] - casadi.horzcat(*sources)
    return {
        "x": casadi.veccat(scaled, standard),
        "f": casadi.sum2(costs) + casadi.sumsqr(standard) / 2,
        "g": casadi.vec(casadi.vertcat(equations, links)),
    }


def _root(covariance: Floats) -> Floats:
    sds = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    correlation = np.linalg.eigh(covariance / sds / sds[:, None])
    return sds[:, None] * correlation.eigenvectors * np.sqrt(np.maximum(correlation.eigenvalues, 0.0))


def _stage_function(stage: Stage, data_size: int) -> casadi.Function:
    variables = casadi.SX.sym("s", stage.layout.duals)
    data = casadi.SX.sym("data", data_size)
    equations = casadi.SX.zeros(stage.layout.link_duals - stage.layout.duals)
    cost = casadi.SX(0)
    for term in stage.terms:
        for columns, numbers, rows in zip(term.variables, term.data, term.equations, strict=True):
            part, price, *_ = term.function(variables[columns.tolist(), 0], data[numbers.tolist(), 0])
            if len(rows):
                equations[rows.tolist()] += part
            cost += price
    return casadi.Function("stage", [variables, data], [equations, cost])
