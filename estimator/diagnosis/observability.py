"""States and estimated parameters that the sensors cannot see."""

from collections.abc import Iterator
from time import monotonic

import casadi
import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_bipartite_matching

from estimator.collocation.plant import Plant
from estimator.diagnosis.findings import Finding, listed
from estimator.diagnosis.null_space import null_combinations
from estimator.diagnosis.sensitivity import Sensitivity
from estimator.diagnosis.start import Start
from kkt.kernels import Flags, Floats

_NO_EFFECT = 1e-10  # of the largest effect on the same sensor
_SAME_EFFECT = 1e-7  # well above the integration error
_MOST_SECONDS = 30.0
_INPUT_LEVELS = 5
_LOWEST_LEVEL = 0.1  # of an input's default


def check_observability(start: Start, sample_time: float) -> Iterator[Finding]:
    places = np.array(start.places[: start.plant.nx])
    uncertain = start.doubts != 0
    seeds = _seeds(start, uncertain)
    connected = (seeds[_reaches_a_sensor(start.plant)] != 0).any(axis=0)
    if (cut_off := uncertain & ~connected).any():
        yield Finding(
            "warning",
            f"{listed(places[cut_off])}: not observable, because no chain of equations leads from there to a "
            "sensor. Readings cannot correct an error there. Add a sensor, or look for a missing term.",
        )
    if (tested := uncertain & connected).any():
        yield from _check_numerically(start, sample_time, seeds[:, tested], tested)


def _check_numerically(start: Start, sample_time: float, seeds: Floats, tested: Flags) -> Iterator[Finding]:
    places = np.array(start.places)[: len(tested)][tested]
    sizes = start.sizes[: len(tested)][tested]
    immediate = _immediate_slopes(start)
    if not len(_hidden([immediate], seeds)):
        return
    sensitivity = Sensitivity(start, sample_time)
    random = np.random.default_rng(0)
    deadline = monotonic() + _MOST_SECONDS
    at_rest = _hidden([immediate, *_until_seen(sensitivity.along(start, [start.u]), seeds, deadline)], seeds)
    if not len(at_rest):
        return
    inputs = [start.u, *_input_levels(start, random)]
    run = _until_seen(sensitivity.along(start.disturbed(random), inputs), seeds, deadline)
    moving = _hidden(run or [immediate], seeds)
    suspects = listed(places[at_rest.any(axis=0)])
    if len(moving) and monotonic() > deadline:
        yield Finding(
            "note",
            f"{suspects}: observability is unknown, because the check is given only {_MOST_SECONDS:g} s. "
            "See whether their sds fall in a replay.",
        )
    elif len(moving) and len(run) <= len(places):
        yield Finding(
            "warning",
            f"{suspects}: observability is unknown, because the model could not be simulated for long "
            "enough. Look for a state that grows without limit or leaves a function's domain.",
        )
    elif not len(moving):
        yield Finding(
            "note", f"{suspects}: seen only once the plant leaves its initial states or default inputs."
        )
    else:
        # The numbers of the undisturbed run are the ones that the user can check by hand.
        for combination in at_rest if len(at_rest) == len(moving) else moving:
            yield Finding(
                "warning", _describe(places[combination != 0], (combination * sizes)[combination != 0])
            )


def _input_levels(start: Start, random: np.random.Generator) -> list[Floats]:
    if start.plant.moving:
        return [start.disturbed(random).u for _ in range(_INPUT_LEVELS)]
    # With no states, a level gives just one reading. So a regression needs many, and far apart.
    count = _INPUT_LEVELS + 2 * start.plant.nx
    return list(np.where(start.u, start.u, 1.0) * random.uniform(_LOWEST_LEVEL, 1, (count, len(start.u))))


def _seeds(start: Start, uncertain: Flags) -> Floats:
    """Column j is how x over its sizes moves with unknown j: a known start may follow a parameter."""
    covariance = start.plant.initial_covariance
    sizes = start.sizes[: start.plant.nx]
    variances = np.where(covariance.diagonal() > 0, covariance.diagonal(), np.inf)
    follows = np.outer(~uncertain, np.arange(len(sizes)) >= start.plant.moving)
    return np.eye(len(sizes)) + follows * covariance / variances * sizes / sizes[:, None]


def _reaches_a_sensor(plant: Plant) -> Flags:
    outputs = casadi.vertcat(*plant.evaluate(*plant.symbols))
    pattern = casadi.jacobian_sparsity(outputs, casadi.vertcat(plant.symbols.x, plant.symbols.z))
    uses = np.zeros(pattern.shape, bool)
    uses[pattern.get_triplet()] = True
    rates, residuals, readings = np.split(uses, [plant.moving, plant.moving + plant.nz])
    # An algebraic is fixed by the equation matched to it, which need not be the one under its name.
    matched = maximum_bipartite_matching(csr_array(residuals[:, plant.nx :]))
    needs = np.vstack([rates, np.zeros((plant.nx - plant.moving, uses.shape[1]), bool), residuals[matched]])
    reached = np.asarray(readings.any(axis=0))
    while (further := needs[reached].any(axis=0) & ~reached).any():
        reached |= further
    return reached[: plant.nx]


def _immediate_slopes(start: Start) -> Floats:
    """d(readings)/d(x over its sizes) at the start. A plant with enough sensors needs no run."""
    return start.reduced_jacobian()[start.plant.moving :] * start.sizes[: start.plant.nx]


def _until_seen(slopes: Iterator[Floats], seeds: Floats, deadline: float) -> list[Floats]:
    """Sensitivities are dear, so take no more once nothing is hidden."""
    run = []
    for slope in slopes:
        run.append(slope)
        if monotonic() > deadline or not len(_hidden(run, seeds)):
            break
    return run


def _hidden(run: list[Floats], seeds: Floats) -> Floats:
    effects = np.array(run) @ seeds  # time, sensor, unknown
    largest = np.abs(effects).max(axis=(0, 2), keepdims=True)
    effects = (effects / np.where(largest > 0, largest, 1.0)).reshape(-1, seeds.shape[1])
    return null_combinations(effects * (np.abs(effects).max(axis=0) > _NO_EFFECT), _SAME_EFFECT)


def _describe(places: np.ndarray, changes: Floats) -> str:
    if len(places) == 1:
        return (
            f"{places[0]}: not observable, because no reading responds to it at the start or near it. "
            "The cause may be the initial values or default inputs, as in a saturation or a product with 0. "
            "If they are typical, add a sensor or give it as known."
        )
    names = [place.partition(".")[2] for place in places]
    moves = listed(f"{name} {change / changes[0]:+.3g}" for name, change in zip(names, changes, strict=True))
    return (
        f"{listed(places)}: not observable separately, at the start or near it. Small changes in the "
        f"proportion {moves} leave every reading the same. Add a sensor that tells them apart, or give one "
        "as known."
    )
