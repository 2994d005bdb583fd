"""A plan as its user sees it."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from kkt.kernels import Floats


class Breach(NamedTuple):
    """The most by which a limit is broken, or 0, and when it comes nearest to that."""

    broken_by: float
    time: float
    is_soft: bool


class ScenarioPlan(NamedTuple):
    """Each variable has a value for each of the plan's times."""

    probability: float
    inputs: dict[str, Floats]
    states: dict[str, Floats]
    algebraics: dict[str, Floats]
    outputs: dict[str, Floats]
    targets: dict[str, Floats]  # their expressions


@dataclass(frozen=True, eq=False)
class Plan:
    """`times` are the intervals' ends, and also their collocation points unless all controls are constant.

    A constant input holds from its time to the next, and its last value is repeated. The variables here are
    those of the first scenario.
    """

    status: str  # "ok" or "degraded"
    reason: str | None
    objective: float
    duration: float
    times: Floats
    scenarios: list[ScenarioPlan]
    target_values: dict[str, float]
    limits: dict[
        str, Breach
    ]  # by their places in the model: all of [control.limits], and any other that is broken
    elements: int
    variables: int  # of the final discretised problem
    # A controller's plan has None for the next three.
    iterations: int | None = None  # of all solves together
    solver: str | None = None  # "asmhe" or "ipopt"
    simulation_error: float | None = None  # a state's largest distance from a simulation, over its travel
    warnings: list[str] = field(default_factory=list)

    @property
    def inputs(self) -> dict[str, Floats]:
        return self.scenarios[0].inputs

    @property
    def states(self) -> dict[str, Floats]:
        return self.scenarios[0].states

    @property
    def algebraics(self) -> dict[str, Floats]:
        return self.scenarios[0].algebraics

    @property
    def outputs(self) -> dict[str, Floats]:
        return self.scenarios[0].outputs

    @property
    def targets(self) -> dict[str, Floats]:
        return self.scenarios[0].targets

    def to_dict(self) -> dict[str, Any]:
        """For JSON. What is not finite is None."""
        scenarios = [_tables(each) for each in self.scenarios]
        result: dict[str, Any] = {"status": self.status} | ({"reason": self.reason} if self.reason else {})
        result |= {
            "objective": _finite(self.objective),
            "duration": self.duration,
            "times": self.times.tolist(),
        }
        result |= scenarios[0]
        result["target_values"] = self.target_values
        result["limits"] = {
            name: {"broken_by": _finite(each.broken_by), "time": each.time, "soft": each.is_soft}
            for name, each in self.limits.items()
        }
        pairs = zip(self.scenarios, scenarios, strict=True) if len(scenarios) > 1 else ()
        result["scenarios"] = [{"probability": each.probability} | tables for each, tables in pairs]
        result["elements"] = self.elements
        result["variables"] = self.variables
        result["iterations"] = self.iterations
        result["solver"] = self.solver
        result["simulation_error"] = self.simulation_error and _finite(self.simulation_error)
        result["warnings"] = self.warnings
        return result


def _tables(scenario: ScenarioPlan) -> dict[str, Any]:
    return {
        table: {name: [*map(_finite, values.tolist())] for name, values in getattr(scenario, table).items()}
        for table in ScenarioPlan._fields[1:]
    }


def _finite(number: float) -> float | None:
    return number if math.isfinite(number) else None
