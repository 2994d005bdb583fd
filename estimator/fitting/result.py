"""What a fit finds."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtri, fdtri

from kkt.kernels import Floats


class FittedParameter(NamedTuple):
    """With its 95 % interval, within its bounds. If the data leave it open, `sd` is infinite."""

    value: float
    sd: float
    low: float
    high: float
    on_bound: bool


class Run(NamedTuple):
    """One experiment beside the model. Arrays have an entry for each time; NaN stands for no reading."""

    times: Floats
    measured: dict[str, Floats]
    fitted: dict[str, Floats]
    start: dict[str, float]  # of the states
    inputs: dict[str, Floats]  # the reconciled ones

    @property
    def rmse(self) -> dict[str, float]:
        errors = {
            name: (self.fitted[name] - values)[np.isfinite(values)] for name, values in self.measured.items()
        }
        return {name: float(np.mean(error**2) ** 0.5) for name, error in errors.items() if len(error)}


class LocalOptimum(NamedTuple):
    values: dict[str, float]  # of the parameters
    sum_of_squares: float
    excess: float  # of twice the negative log-likelihood, over the best one's
    starts: int  # that led to it


@dataclass(frozen=True, eq=False)
class Fit:
    """A parameter of each experiment is named `NAME[experiment]`."""

    parameters: dict[str, FittedParameter]
    covariance: Floats  # in the order of `parameters`; NaN for those that the data leave open
    sum_of_squares: float
    residual_sd: float | None  # by which the sds were scaled, if no sensor gave its own
    degrees_of_freedom: int
    undetermined: list[str]  # a sentence for each parameter or combination that the data leave open
    experiments: dict[str, Run]
    validation: dict[str, Run]
    noise: dict[str, Any] | None  # if tuned: the settings sample_time, sensor_sd and process_sd
    warnings: list[str]
    elements: int  # of the last mesh, in all experiments
    variables: int  # of the problem on that mesh
    iterations: int  # of the solver, in all starts and on all meshes
    noise_levels: dict[str, FittedParameter] = field(default_factory=dict)  # by their places in the model
    optima: list[LocalOptimum] = field(default_factory=list)  # the distinct ones, with this one first
    starts: int = 1  # that were tried
    is_profiled: bool = False  # whether the intervals are the likelihood's, and not linearised
    slack: float = 0.0  # of a state's size, by which the dynamics of a very unstable plant were let give

    @property
    def identifiable(self) -> bool:
        return not self.undetermined

    @property
    def correlations(self) -> Floats:
        sds = self.covariance.diagonal() ** 0.5
        return self.covariance / np.where(sds > 0, sds, np.nan) / np.where(sds > 0, sds, np.nan)[:, None]

    def ellipse(self, first: str, second: str) -> Floats:
        """Points, in two rows, around the joint 95 % confidence region of two determined parameters."""
        pair = [list(self.parameters).index(name) for name in (first, second)]
        variances, axes = np.linalg.eigh(self.covariance[np.ix_(pair, pair)])
        scaled = self.residual_sd is not None
        squared_radius = 2 * fdtri(2, self.degrees_of_freedom, 0.95) if scaled else chdtri(2, 0.05)
        angles = np.linspace(0, 2 * np.pi, 101)
        outline = axes * np.sqrt(squared_radius * variances.clip(0)) @ [np.cos(angles), np.sin(angles)]
        return outline + np.c_[[self.parameters[name].value for name in (first, second)]]

    def to_dict(self) -> dict[str, Any]:
        """For JSON, in which what is not finite is null."""
        runs = {"experiments": self.experiments, "validation": self.validation}
        return {
            "status": "ok",
            "sum_of_squares": self.sum_of_squares,
            "identifiable": self.identifiable,
            "parameters": _tabulated(self.parameters),
            "intervals": "profile" if self.is_profiled else "linearised",
            "correlations": [list(map(_finite, row)) for row in self.correlations.tolist()],
            "undetermined": self.undetermined,
            "residual_sd": self.residual_sd,
            "degrees_of_freedom": self.degrees_of_freedom,
            **{
                key: {name: {"rmse": run.rmse, "start": run.start} for name, run in group.items()}
                for key, group in runs.items()
            },
            "noise": self.noise,
            "noise_levels": _tabulated(self.noise_levels),
            "starts": self.starts,
            "optima": [optimum._asdict() for optimum in self.optima],
            "slack": self.slack,
            "elements": self.elements,
            "variables": self.variables,
            "iterations": self.iterations,
            "warnings": self.warnings,
        }


def _tabulated(fitted: dict[str, FittedParameter]) -> dict[str, dict[str, float | None]]:
    return {
        name: {key: _finite(value) for key, value in each._asdict().items()} for name, each in fitted.items()
    }


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None
