"""What makes a solved window's estimate `degraded`."""

import numpy as np

from estimator.collocation.transcription import Transcription
from estimator.window.checked_solve import Candidate
from kkt import link_sources

_HARMFUL_ERROR = 30.0  # tolerances: a third of a state's sd, or three times its process_sd
_HARMFUL_OVERSHOOT = 5.0  # sds
_HARMFUL_VIOLATION = 100.0  # times an equality's slack


def doubt_about(found: Candidate, transcription: Transcription) -> str | None:
    doubt = _unresolved(found, transcription)
    if found.overshoot:
        doubt = doubt or _pushed_through_bound(found, transcription) or _held_off_bound(found, transcription)
    return doubt or _broken_equality(found, transcription)


def _unresolved(found: Candidate, transcription: Transcription) -> str | None:
    if found.worst_error <= _HARMFUL_ERROR:
        return None
    element = found.errors.norms.argmax()
    state = (np.abs(found.solution.exit_errors[element]) / (found.errors.tolerances + 1e-300)).argmax()
    name = transcription.plant.state_names[state]
    return (
        f"states.{name} changes too fast to be followed near t = {found.mesh.starts[element]:g}, even on "
        "the finest mesh. Look for a rate that has no limit or that chatters, or use a shorter sample_time."
    )


def _pushed_through_bound(found: Candidate, transcription: Transcription) -> str | None:
    """Said when a state with no process_sd first has to give way."""
    plant = transcription.plant
    variances = found.problem.link_variances
    if not (plant.has_undisturbed_states and variances[-1].dot(plant.is_undisturbed)):
        return None
    harmless = (
        _HARMFUL_OVERSHOOT * np.sqrt(found.covariances.variances[-1])
        + _HARMFUL_ERROR * found.errors.tolerances
    )
    gives_way = plant.is_undisturbed & (variances > harmless**2)
    begins = gives_way[-1] & ~gives_way[: found.mesh.nodes[-1]].any(axis=0)
    if not begins.any():
        return None
    name = plant.state_names[begins.argmax()]
    return (
        f"The model drives states.{name} through its bound, so it is held there. Make its rate stop at "
        "the bound, widen the bound, or give it a process_sd."
    )


def _held_off_bound(found: Candidate, transcription: Transcription) -> str | None:
    """A link that gives way at a bound lets the readings put the state anywhere, which hides a lost plant."""
    newest = found.mesh.nodes.item(-1)
    if not newest:
        return None
    plant = transcription.plant
    states = slice(plant.moving)
    carried = link_sources(
        found.problem, newest - 1, found.solution.iterate[newest - 1, transcription.stage.exit]
    )
    on_bound = carried[states].clip(plant.lower[states], plant.upper[states])
    harmless = _HARMFUL_OVERSHOOT * np.sqrt(found.covariances.variances[-1] + plant.process_variances)[states]
    distances = np.abs([carried[states] - on_bound, found.solution.iterate[newest, states] - on_bound])
    is_held_off = distances.min(axis=0) > harmless + _HARMFUL_ERROR * found.errors.tolerances[states]
    if not is_held_off.any():
        return None
    return (
        f"The model drives states.{plant.state_names[is_held_off.argmax()]} through its bound, but the "
        "readings hold it well inside. Look for a wrong input, and give the inputs a min and a max."
    )


def _broken_equality(found: Candidate, transcription: Transcription) -> str | None:
    plant = transcription.plant
    if not plant.equalities.places:
        return None
    node = found.solution.iterate[found.mesh.nodes[-1]]
    violations = np.abs(node[plant.sensor_values.stop : transcription.node_size])
    if violations.max() <= _HARMFUL_VIOLATION:
        return None
    return (
        f"{plant.equalities.places[violations.argmax()]} cannot be met, because the model or "
        "another constraint contradicts it. Correct one, or give its variables more room to move."
    )
