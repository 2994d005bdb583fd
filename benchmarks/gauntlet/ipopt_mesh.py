"""A window written directly for IPOPT, on the very mesh that the estimator chose for it."""

from time import perf_counter
from typing import Any, NamedTuple

import casadi
import numpy as np
from casadi import SX

from benchmarks.ipopt_window import WARM_START
from estimator.collocation.plant import Plant
from estimator.collocation.transcription import INPUTS, LENGTH, START
from estimator.window.solved import SolvedWindow

POINTS = casadi.collocation_points(3, "radau")
SLOPES = casadi.collocation_coeff(POINTS)[0]
INSIDE = 1e-7  # of an element, so that a switch in t at its end is left to the next
TRIES = 3


class Timed(NamedTuple):
    seconds: float
    states: np.ndarray  # the newest
    has_succeeded: bool


class IpoptOnMesh:
    """Least squares, with bounds at the samples. Neither building nor the start is timed.

    The start is IPOPT's own primal and dual solution without the newest readings, which no shift can beat.
    As the other baselines, it gets the arrival cost for nothing, and has no interval ahead.
    """

    def __init__(self, plant: Plant, solved: SolvedWindow) -> None:
        self._plant = plant
        self._solved = solved
        self._variables: list[SX] = []
        self._guesses: list[np.ndarray] = []
        self._bounds: list[np.ndarray] = []
        self._equations: list[SX] = []
        self._cost = SX(0)
        self._newest_counts = SX.sym("newest_counts")

        arrival = solved.window.arrival
        state = arrival.mean + arrival.root.T @ self._standardised(plant.nx)
        last = solved.mesh.nodes[-1]
        for k in range(last + 1):
            if solved.problem.bounded[k]:
                state = self._node(k, state, self._newest_counts if k == last else 1)
            if k < last:
                state = self._disturbed(k, self._element(k, state))
        variables = casadi.vertcat(*self._variables)
        self._newest = casadi.Function("newest", [variables], [state])
        nlp = {
            "x": variables,
            "p": self._newest_counts,
            "f": self._cost,
            "g": casadi.veccat(*self._equations),
        }
        options = {"print_level": 0, "sb": "yes", "max_iter": 200} | WARM_START
        self._solver = casadi.nlpsol("window", "ipopt", nlp, {"print_time": False, "ipopt": options})

    def solve(self) -> Timed:
        """The quickest try, since the first finds cold caches."""
        lower, upper = np.hstack(self._bounds)
        limits = {"lbx": lower, "ubx": upper, "lbg": 0, "ubg": 0}
        before = self._solver(x0=np.concatenate(self._guesses), p=0, **limits)
        start = {"x0": before["x"], "lam_x0": before["lam_x"], "lam_g0": before["lam_g"]}
        seconds = []
        for _ in range(TRIES):
            started = perf_counter()
            result = self._solver(p=1, **start, **limits)
            seconds.append(perf_counter() - started)
        return Timed(min(seconds), self._newest(result["x"]).full().ravel(), self._solver.stats()["success"])

    def _node(self, k: int, arriving: SX, counts: Any) -> SX:
        plant = self._plant
        columns = self._solved.columns
        data = self._solved.problem.data[k]
        node = self._variable(self._solved.solution.iterate[k, : columns.y], plant.lower, plant.upper)
        model = self._model(k, INSIDE, node)
        self._equations += [node[: plant.nx] - arriving, model.residuals]
        residuals = model.readings - data[columns.readings : columns.precisions]
        self._cost += counts * casadi.sumsqr(residuals * data[columns.precisions : columns.losses]) / 2
        return node[: plant.nx]

    def _element(self, k: int, state: SX) -> SX:
        plant = self._plant
        row = self._solved.solution.iterate[k]
        constants = state[plant.moving :, 0]
        if plant.model.discrete:
            algebraics = self._variable(row[plant.nx : plant.nx + plant.nz])
            model = self._model(k, 0, casadi.vertcat(state, algebraics))
            self._equations.append(model.residuals)
            return casadi.vertcat(model.rates, constants)
        guesses = row[plant.nx + plant.nz + plant.ny :][: 3 * (plant.moving + plant.nz)].reshape(3, -1)
        inner = [self._variable(guess) for guess in guesses]
        slopes = casadi.horzcat(*(point[: plant.moving] for point in [state, *inner])) @ SLOPES
        for j, point in enumerate(inner):
            whole = casadi.vertcat(point[: plant.moving], constants, point[plant.moving :, 0])
            model = self._model(k, POINTS[j] * (1 - INSIDE), whole)
            length = self._solved.problem.data[k, LENGTH]
            self._equations += [slopes[:, j] - length * model.rates, model.residuals]
        return casadi.vertcat(inner[-1][: plant.moving], constants)

    def _disturbed(self, k: int, state: SX) -> SX:
        sds = np.sqrt(self._solved.problem.link_variances[k])
        if not sds.any():
            return state
        return state + np.diag(sds)[:, sds > 0] @ self._standardised(np.count_nonzero(sds))

    def _model(self, k: int, share: float, point: SX) -> Any:
        plant = self._plant
        data = self._solved.problem.data[k]
        time = data[START] + share * data[LENGTH]
        return plant.evaluate(time, point[: plant.nx], point[plant.nx :, 0], data[INPUTS : INPUTS + plant.nu])

    def _standardised(self, size: int) -> SX:
        disturbance = self._variable(np.zeros(size))
        self._cost += casadi.sumsqr(disturbance) / 2
        return disturbance

    def _variable(self, guess: np.ndarray, lower: Any = -np.inf, upper: Any = np.inf) -> SX:
        self._variables.append(SX.sym("v", len(guess)))
        self._guesses.append(guess)
        self._bounds.append(np.array([np.broadcast_to(bound, len(guess)) for bound in (lower, upper)]))
        return self._variables[-1]
