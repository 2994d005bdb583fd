"""An extended Kalman filter that integrates with SUNDIALS. It shares only the model with the estimator."""

from collections.abc import Mapping

import casadi
import numpy as np
from scipy.linalg import expm

from plant_models import Model

PIECES = 4


class ExtendedKalmanFilter:
    """For continuous-time models that do not use `t`, at their default inputs. It ignores bounds."""

    def __init__(self, model: Model) -> None:
        equations = model.equations()
        _, x, z, _, _ = equations.sx_in()
        inputs = [item.default for item in model.inputs.values()]
        parameters = [item.value for item in model.parameters.values()]
        rates, residuals, readings = equations(0, x, z, inputs, parameters)
        self._piece = model.settings["sample_time"] / PIECES
        self._flow = casadi.integrator(
            "flow",
            "idas" if model.algebraics else "cvodes",
            {"x": x, "z": z, "ode": rates, "alg": residuals},
            0,
            self._piece * np.append(np.arange(PIECES) + 0.5, PIECES),
            {"reltol": 1e-9, "abstol": 1e-11},
        )
        self._rates, self._readings = (
            casadi.Function("linearised", [x, z], [rows, casadi.jacobian(rows, casadi.vertcat(x, z))])
            for rows in (casadi.vertcat(residuals, rates), casadi.vertcat(residuals, readings))
        )
        self._sensors = model.sensors
        self._disturbance = np.diag([state.process_sd**2 for state in model.states.values()])
        self._algebraics = np.array([item.guess for item in model.algebraics.values()])
        self.mean = model.initial_state()(parameters).full().ravel()
        self.covariance = np.diag([state.initial_sd**2 for state in model.states.values()])

    def correct(self, readings: Mapping[str, float]) -> None:
        """Take in the readings of any subset of the sensors."""
        predicted, slopes, algebraic_slopes = _linearise(self._readings, self.mean, self._algebraics)
        rows = [j for j, name in enumerate(self._sensors) if name in readings]
        names = [name for name in self._sensors if name in readings]
        predicted, slopes = predicted[rows], slopes[rows]
        noise = np.diag([self._sensors[name].sd ** 2 for name in names])

        gain = np.linalg.solve(slopes @ self.covariance @ slopes.T + noise, slopes @ self.covariance).T
        change = gain @ ([readings[name] for name in names] - predicted)
        self.mean = self.mean + change
        self._algebraics = self._algebraics + algebraic_slopes @ change
        # Joseph's form keeps the covariance positive.
        kept = np.eye(len(self.mean)) - gain @ slopes
        self.covariance = kept @ self.covariance @ kept.T + gain @ noise @ gain.T

    def predict(self) -> np.ndarray:
        """Move on by one sample time, and return the transition matrix."""
        path = self._flow(x0=self.mean, z0=self._algebraics)
        *midpoints, end = zip(path["xf"].full().T, path["zf"].full().T, strict=True)
        # SUNDIALS' own sensitivities give the same matrix, but take a hundred times as long on the column.
        transition = np.eye(len(self.mean))
        for point in midpoints:
            transition = expm(self._piece * _linearise(self._rates, *point)[1]) @ transition
        self.mean, self._algebraics = end
        self.covariance = transition @ self.covariance @ transition.T + self._disturbance
        return transition


def _linearise(function: casadi.Function, x: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the outputs, their slopes in x along the algebraic equations, and the slopes of z."""
    values, jacobian = (part.full() for part in function(x, z))
    by_state, by_algebraic, count = jacobian[:, : len(x)], jacobian[:, len(x) :], len(z)
    algebraic_slopes = -np.linalg.solve(by_algebraic[:count], by_state[:count])
    return values[count:, 0], by_state[count:] + by_algebraic[count:] @ algebraic_slopes, algebraic_slopes
