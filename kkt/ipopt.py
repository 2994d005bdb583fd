"""The same staged NLP in IPOPT: a caller's choice or last resort, and the oracle of the tests."""

import threading
from typing import Any

import casadi
import numpy as np

from kkt.copies import Copies, find_copies
from kkt.kernels.arrays import Floats, Indices
from kkt.links import link_sources
from kkt.problem import Problem, SolveError, Stage

_ONE_AT_A_TIME = threading.Lock()  # IPOPT's linear solver is not thread-safe in every build
_OPTIONS = {
    "print_time": False,
    "show_eval_warnings": False,
    "calc_lam_p": False,
    "ipopt": {
        "print_level": 0,
        "sb": "yes",
        "tol": 1e-9,
        "max_iter": 300,
        "bound_relax_factor": 1e-10,
        "mumps_pivtol": 1e-2,  # With looser pivots it can stall far from the optimum, and accept that.
    },
}
_WARM = {"ipopt.warm_start_init_point": "yes"} | {
    f"ipopt.warm_start_{key}": 1e-12 for key in ("bound_push", "bound_frac", "mult_bound_push")
}
_LEAST_BARRIER = 1e-9
_MOST_WRITTEN_OUT = 3e6  # operations of all stages. Written out they are faster, but take memory.


def solve_with_ipopt(
    stage: Stage, problem: Problem, start: Floats, scale: Floats, seconds: float, is_warm: bool
) -> tuple[Floats, int]:
    """Return the primal-dual solution as an iterate, and the number of iterations.

    If it `is_warm`, the start's multipliers count too.
    """
    layout = stage.layout
    holds = problem.bounded[:, None] | stage.always_bounded
    lower = np.where(holds, stage.lower, -np.inf)
    upper = np.where(holds, stage.upper, np.inf)
    function = _stage_function(stage, problem.data.shape[1])
    copies = find_copies(stage, problem, function, np.isinf(lower) & np.isinf(upper))
    is_kept = copies.is_kept.reshape(lower.shape)
    scales = np.broadcast_to(scale, lower.shape)[is_kept]
    nlp = _nlp(stage, problem, function, copies, scales)

    def padded(kept: Floats, disturbances: float) -> Floats:
        return np.append(kept, np.full(nlp["x"].numel() - len(kept), disturbances))

    options = _OPTIONS | {"ipopt.max_wall_time": seconds}
    given = {
        "x0": padded(start[:, : layout.duals][is_kept] / scales, 0.0),
        "lbx": padded(lower[is_kept] / scales, -np.inf),
        "ubx": padded(upper[is_kept] / scales, np.inf),
    }
    if is_warm:
        bound_duals = start[:, layout.bound_duals : layout.slacks]
        barrier = np.vdot(bound_duals, start[:, layout.slacks :]) / max(bound_duals.size, 1)
        options |= _WARM | {"ipopt.mu_init": max(barrier, _LEAST_BARRIER)}
        signed = np.zeros(lower.shape)
        np.subtract.at(signed.T, layout.bound_variables, (layout.bound_signs * bound_duals).T)
        given["lam_x0"] = padded(signed[is_kept] * scales, 0.0)
        given["lam_g0"] = start[:, layout.duals : layout.bound_duals][is_kept[:, _defined(stage)]]
    with _ONE_AT_A_TIME:
        solver = casadi.nlpsol("staged", "ipopt", nlp, options)
        result = solver(**given, lbg=0, ubg=0)
        statistics = solver.stats()
    iterations = statistics["iter_count"]
    if not statistics["success"]:
        ending = statistics["return_status"].replace("_", " ").lower()
        raise SolveError(f"IPOPT ended with {ending}", iterations=iterations)

    kept = result["x"].full()[: len(scales), 0] * scales
    variables = np.append(kept, copies.constants)[copies.places()].reshape(lower.shape)
    duals = np.zeros((len(start), layout.bound_duals - layout.duals))
    duals[is_kept[:, _defined(stage)]] = result["lam_g"].full().ravel()
    of_copies = copies.multipliers(_gradient(stage, problem, function, variables, duals).ravel())
    of_bounds = np.zeros(lower.shape)
    of_bounds[is_kept] = result["lam_x"].full()[: len(scales), 0] / scales

    iterate = np.zeros_like(start)
    iterate[:, : layout.duals] = variables
    iterate[:, layout.duals : layout.bound_duals] = duals + of_copies.reshape(lower.shape)[:, _defined(stage)]
    signed = -layout.bound_signs * of_bounds[:, layout.bound_variables]
    iterate[:, layout.bound_duals : layout.slacks] = np.maximum(signed, 0.0)
    if not np.isfinite(iterate).all():
        raise SolveError("IPOPT's solution is not finite", iterations=iterations)
    return iterate, iterations


def _defined(stage: Stage) -> Indices:
    """The variable of each of a stage's equations, and then of each link."""
    return np.r_[stage.layout.interior : stage.layout.duals, : stage.linking]


def _nlp(
    stage: Stage, problem: Problem, function: casadi.Function, copies: Copies, scales: Floats
) -> dict[str, Any]:
    """A link's disturbance is a square root of its covariance times a standard variable."""
    stages = len(problem.data)
    kind = casadi.SX if stages * function.n_instructions() <= _MOST_WRITTEN_OUT else casadi.MX
    scaled = kind.sym("s", len(scales))
    values = casadi.vertcat(scaled * scales, copies.constants)
    variables = casadi.reshape(values[copies.places().tolist()], -1, stages)
    equations, costs = function.map(stages)(variables, problem.data.T)
    correlations = [_root(correlation) for correlation in problem.link_correlations]
    standards = []
    sources = []
    for k in range(stages):
        if k:
            given = link_sources(problem, k - 1, np.full(stage.linking, np.nan))
            mean = np.isnan(given).astype(float) * variables[stage.exit.tolist(), k - 1] + np.nan_to_num(
                given
            )
            root = (
                np.sqrt(problem.link_variances[k - 1, :, None]) * correlations[min(k, len(correlations)) - 1]
            )
        else:
            mean = casadi.DM(problem.entry_mean)
            root = _root(problem.entry_covariance)
        root = root[:, root.any(axis=0)]
        standards.append(kind.sym("w", root.shape[1]))
        sources.append(mean + casadi.sparsify(casadi.DM(root)) @ standards[-1] if root.size else mean)
    links = variables[: stage.linking, :] - casadi.horzcat(*sources)
    rows = np.flatnonzero(copies.is_kept.reshape(stages, -1)[:, _defined(stage)])
    standard = casadi.vertcat(*standards)
    return {
        "x": casadi.vertcat(scaled, standard),
        "f": casadi.sum2(costs) + casadi.sumsqr(standard) / 2,
        "g": casadi.vec(casadi.vertcat(equations, links))[rows.tolist()],
    }


def _gradient(
    stage: Stage, problem: Problem, function: casadi.Function, variables: Floats, duals: Floats
) -> Floats:
    """Of the Lagrangian, in each stage's variables."""
    own, data = function.sx_in()
    equations, cost = function(own, data)
    weights = casadi.SX.sym("weights", equations.numel())
    slopes = casadi.Function(
        "slopes", [own, data, weights], [casadi.gradient(cost + casadi.dot(weights, equations), own)]
    )
    of_equations, of_links = np.hsplit(duals, [equations.numel()])
    gradient: Floats = slopes.map(len(variables))(variables.T, problem.data.T, of_equations.T).full().T
    gradient[:, : stage.linking] += of_links
    for k in range(len(variables) - 1):
        is_carried = np.isnan(link_sources(problem, k, np.full(stage.linking, np.nan)))
        np.subtract.at(gradient[k], stage.exit, is_carried * of_links[k + 1])
    return gradient


def _root(covariance: Floats) -> Floats:
    sds = np.sqrt(np.maximum(np.diag(covariance), 0.0))
    divisors = np.where(sds > 0, sds, 1.0)
    correlation = np.linalg.eigh(covariance / divisors / divisors[:, None])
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
