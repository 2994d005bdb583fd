"""Plan once, from the model's initial state."""

import dataclasses
from contextlib import closing

import numpy as np

from estimator.workers import Pool, Workers
from kkt import SolveError
from kkt.kernels import Floats
from optimal_control.errors import PlanError
from optimal_control.formulating.setting_up import check_is_model, formulate
from optimal_control.planning.accuracy import Accuracy
from optimal_control.planning.conflicts import Conflicts
from optimal_control.planning.grid import Situation
from optimal_control.planning.history import History
from optimal_control.planning.nlp import Late, Solved
from optimal_control.planning.planner import Planner
from optimal_control.planning.simulation import Track
from optimal_control.reporting.plan import Plan
from optimal_control.reporting.readout import Readout
from plant_models import Model
from plant_models.control_records import Options
from plant_models.goal import with_control

_TIME_LIMIT = 600.0  # seconds
_AGREEMENT = 0.02  # of a state's travel, or of the running cost's integral
_MAGNIFIES = (
    "Applied without feedback, the plan does not hold to its end: the plant magnifies small errors. "
    "It was checked one element at a time."
)


def optimize(
    model: Model,
    /,
    *,
    workers: int | Pool = 0,
    sample_time: float | None = None,
    parameters: dict[str, float] | None = None,
    **control: object,
) -> Plan:
    """Other keywords override the model's [control] table. Raises ModelError, SettingsError or PlanError."""
    check_is_model(model, "optimize")
    formulation = formulate(with_control(model, control), sample_time, parameters)
    steered = formulation.steered
    inputs = steered.default_inputs
    targets = np.array([aim.target.value for aim in formulation.goal.targets.values()])
    entries = np.array(
        [steered.start(scenario.parameters, inputs) for scenario in formulation.goal.scenarios]
    )
    situation = Situation(0.0, entries, inputs, History.constant(inputs), targets)
    seconds = formulation.goal.options.time_limit or _TIME_LIMIT
    with closing(Workers(workers)) as ranks:
        planner = Planner(formulation, ranks)
        try:
            solved, accuracy = planner.plan(situation, None, seconds)
            solved = planner.sharpened(solved)
        except Late:
            raise PlanError(
                f"{model.source}: no plan was found within {seconds:g} s. Raise control.time_limit."
            ) from None
        except SolveError as error:
            failure = Conflicts(planner).explained(situation, error, seconds)
            raise PlanError(f"{model.source}: {failure}", failure.conflicts) from None
    return _checked(planner, solved, accuracy)


def _checked(planner: Planner, solved: Solved, accuracy: Accuracy) -> Plan:
    """An unstable plant leaves any plan in the end, so it is then simulated one element at a time."""
    readout = Readout(planner.formulation, planner.simulation)
    setting = solved.setting
    rows = solved.solution.iterate
    planned = readout.track(setting, rows)
    doubt, warnings = _judged_mesh(planner.formulation.goal.options, solved, accuracy)
    track, distance = _simulated(planner, solved, planned, None)
    # If the mesh is too coarse, that may be the cause as well as the plant.
    if not distance <= _AGREEMENT and accuracy.is_enough:
        track, distance = _simulated(planner, solved, planned, planned)
        if distance <= _AGREEMENT:
            warnings.append(_MAGNIFIES)
    if not distance <= _AGREEMENT:
        how = f"differs from it by {distance:.0%} of a state's travel" if track else "of it failed"
        remedy = "Lower control.tolerance" if accuracy.is_enough else "Raise control.elements"
        doubt = doubt or f"The plan could not be confirmed: a simulation {how}. {remedy}."
    plan = readout.plan(setting, rows, solved.sizes, doubt, track)
    return dataclasses.replace(
        plan,
        iterations=planner.nlp.iterations,
        solver=solved.solver,
        simulation_error=distance,
        warnings=plan.warnings + warnings,
    )


def _judged_mesh(options: Options, solved: Solved, accuracy: Accuracy) -> tuple[str | None, list[str]]:
    """A doubt, and warnings. A given mesh is left to the simulation, which cannot see a running cost."""
    shortfall = accuracy.shortfall()
    if options.refine or shortfall is None or accuracy.cost_error > _AGREEMENT:
        return accuracy.doubt(), []
    return solved.fallback, [shortfall]


def _simulated(
    planner: Planner, solved: Solved, planned: Track, anchors: Track | None
) -> tuple[Track | None, float]:
    """Also return its distance from the plan at the elements' ends."""
    try:
        track = planner.simulation.run(solved.setting, solved.solution.iterate, anchors)
    except SolveError:
        return None, np.inf
    states = slice(len(planner.formulation.steered.model.states))
    gaps: Floats = np.abs(track.x - planned.x[:, -1:])[:, -1, states]
    return track, float((gaps / Accuracy(planner.formulation, solved).travel[states]).max())
