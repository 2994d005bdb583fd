"""The least-squares window written directly for IPOPT: the speed baseline, and an oracle for the tests.

It shares nothing with the estimator but the model. Every state must have a `process_sd`.
"""

from typing import Any

import casadi
import numpy as np
from casadi import SX

from plant_models import Model

WARM_START = {
    "warm_start_init_point": "yes",
    "mu_init": 1e-6,
    "tol": 1e-6,
    "warm_start_bound_push": 1e-9,
    "warm_start_bound_frac": 1e-9,
    "warm_start_slack_bound_push": 1e-9,
    "warm_start_slack_bound_frac": 1e-9,
    "warm_start_mult_bound_push": 1e-9,
}


class IpoptWindow:
    """Built once. Each solve starts from the last one's primal and dual solution, shifted by one interval."""

    def __init__(self, model: Model, horizon: int, options: dict[str, Any] = WARM_START) -> None:
        states, sensors, step = model.states.values(), model.sensors.values(), model.settings["sample_time"]
        nx, nz, points = len(states), len(model.algebraics), 3
        parameters = [parameter.value for parameter in model.parameters.values()]
        slopes = casadi.collocation_coeff(casadi.collocation_points(points, "radau"))[0]
        readings, inputs = SX.sym("y", len(sensors), horizon + 1), SX.sym("u", len(model.inputs), horizon + 1)
        mean, information = SX.sym("mean", nx), SX.sym("information", nx, nx)
        x, z = SX.sym("x", nx, horizon + 1), SX.sym("z", nz, horizon + 1)

        variables, equations = [], []
        cost = casadi.bilin(information, x[:, 0] - mean) / 2
        for k in range(horizon + 1):
            _, residuals, measured = model.equations()(0, x[:, k], z[:, k], inputs[:, k], parameters)
            cost += casadi.sumsqr((readings[:, k] - measured) / [sensor.sd for sensor in sensors]) / 2
            variables += [x[:, k], z[:, k]]
            equations.append(residuals)
            if k < horizon:
                inner, algebraics, w = SX.sym("X", nx, points), SX.sym("Z", nz, points), SX.sym("w", nx)
                rates, residuals, _ = model.equations()(0, inner, algebraics, inputs[:, k], parameters)
                cost += casadi.sumsqr(w / [state.process_sd for state in states]) / 2
                variables += [casadi.vertcat(inner, algebraics), w]
                collocation = casadi.horzcat(x[:, k], inner) @ slopes - step * rates
                equations += [collocation, residuals, x[:, k + 1] - inner[:, -1] - w]

        nlp = {
            "x": casadi.veccat(*variables),
            "p": casadi.veccat(readings, inputs, mean, information),
            "f": cost,
            "g": casadi.veccat(*equations),
        }
        quiet = {"print_level": 0, "sb": "yes"}
        self._solver = casadi.nlpsol("window", "ipopt", nlp, {"print_time": False, "ipopt": quiet | options})

        def stacked(node: list[float], inner: list[float], disturbance: float) -> np.ndarray:
            return np.array((node + inner * points + [disturbance] * nx) * horizon + node)

        limited, free = [*states, *model.algebraics.values()], [np.inf] * (nx + nz)
        self._lower = stacked([record.min for record in limited], [-np.inf] * (nx + nz), -np.inf)
        self._upper = stacked([record.max for record in limited], free, np.inf)
        node = model.initial_state()(parameters).elements() + [
            each.guess for each in model.algebraics.values()
        ]
        self._start = {"x0": stacked(node, node, 0.0)}
        self._node, self._stage = nx + nz, (1 + points) * (nx + nz) + nx

    def solve(
        self, readings: np.ndarray, inputs: np.ndarray, mean: np.ndarray, information: np.ndarray
    ) -> np.ndarray:
        """Readings and inputs have a row per sample. Return the newest states and algebraics."""
        data = np.concatenate([readings.ravel(), inputs.ravel(), mean, information.ravel()])
        result = self._solver(p=data, lbx=self._lower, ubx=self._upper, lbg=0, ubg=0, **self._start)
        x, bounds, multipliers = (result[key].full().ravel() for key in ("x", "lam_x", "lam_g"))
        self._start = {
            "x0": _shifted(x, self._stage),
            "lam_x0": _shifted(bounds, self._stage),
            "lam_g0": _shifted(multipliers, self._stage - len(mean)),
        }
        return x[-self._node :]

    def statistics(self) -> dict[str, Any]:
        return self._solver.stats()


def _shifted(values: np.ndarray, stage: int) -> np.ndarray:
    return np.concatenate([values[stage:], values[-stage:]])
