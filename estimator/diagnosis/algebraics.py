"""Algebraic equations that do not fix their unknowns, even after index reduction."""

from collections import Counter
from collections.abc import Iterator

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import structural_rank

from estimator.diagnosis.findings import Finding, listed
from estimator.diagnosis.null_space import null_combinations
from estimator.diagnosis.start import Start
from kkt.kernels import Flags
from plant_models import Model

_SINGULAR = 1e-12
_BALANCING_SWEEPS = 100
_REDUCE_INDEX = (
    "Differentiate a constraint on the states until an algebraic appears in it, or eliminate a state with it."
)


def check_structure(model: Model) -> Iterator[Finding]:
    pattern = model.equations().jac_sparsity(1, 2)
    if model.algebraics and pattern.is_singular():
        uses = np.zeros(pattern.shape, bool)
        uses[pattern.get_triplet()] = True
        cause = _cannot_determine(model, _spare_rows(uses), _spare_rows(uses.T))
        yield Finding("error", f"{cause}, whatever the values. {model.obstacle}")


def describe_reduction(model: Model) -> Iterator[Finding]:
    counts = Counter(model.invariants.values())
    if counts:
        yield Finding(
            "note",
            f"the DAE has index {1 + max(counts.values())}. To determine the algebraics, {listed(counts)} "
            "had to be "
            f"differentiated. What was written still holds, as the constraints {listed(model.invariants)}.",
        )


def check_rank(start: Start, solved: bool) -> Iterator[Finding]:
    model = start.plant.model
    equations, unknowns = _dependent(start)
    if not equations.any():
        return
    cause = _cannot_determine(model, equations, unknowns)
    random = np.random.default_rng(0)
    moves = 0.1 * start.sizes[start.plant.nx :] * random.random(len(start.z))
    if _dependent(start.disturbed(random)._replace(z=start.z + moves))[0].any():
        yield Finding(
            "error",
            f"{cause}: the Jacobian is singular at the start and around it, so the DAE index is above 1. "
            f"Replace an equation that repeats the others. {_REDUCE_INDEX}",
        )
    else:
        yield Finding(
            "error",
            f"{cause} at the start: the Jacobian is singular there, though not nearby. Change the "
            + (
                "initial states or the default inputs."
                if solved
                else "guess, initial states or default inputs."
            ),
        )


def check_roots(start: Start) -> Iterator[Finding]:
    for (name, record), root in zip(start.plant.model.algebraics.items(), start.z, strict=True):
        if not record.min <= root <= record.max:
            yield Finding(
                "warning",
                f"algebraics.{name}: its guess leads to the root {root:g}, outside the bounds "
                f"[{record.min:g}, {record.max:g}]. Give a guess nearer the root you mean, or widen them.",
            )


def _spare_rows(uses: Flags) -> Flags:
    """The rows that some largest matching of rows to columns leaves out."""
    rank = structural_rank(csr_array(uses))
    rows = np.arange(len(uses))
    return np.array([structural_rank(csr_array(uses & (rows != row)[:, None])) == rank for row in rows])


def _dependent(start: Start) -> tuple[Flags, Flags]:
    """The equations, and the algebraics, that take part in a singularity."""
    plant = start.plant
    slopes = start.jacobian()[plant.moving : plant.moving + plant.nz, plant.nx :]
    if not plant.nz or not np.isfinite(slopes).all():
        return np.zeros(plant.nz, bool), np.zeros(plant.nz, bool)
    for axis in (0, 1) * _BALANCING_SWEEPS:  # Sinkhorn's scaling takes the units out.
        sums = np.abs(slopes).sum(axis, keepdims=True)
        slopes /= np.where(sums > 0, sums, 1.0)
    equations, unknowns = (null_combinations(matrix, _SINGULAR).any(axis=0) for matrix in (slopes.T, slopes))
    return np.asarray(equations), np.asarray(unknowns)


def _cannot_determine(model: Model, equations: Flags, unknowns: Flags) -> str:
    names = np.array([*model.algebraics])
    places = listed(f"algebraics.{name}.equation" for name in names[equations])
    return f"{places} cannot determine {listed(names[unknowns])}"
