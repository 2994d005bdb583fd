"""Bring a DAE down to index 1 (Pantelides, SIAM J. Sci. Stat. Comput. 9, 1988).

Where some equations outnumber the algebraics in them, the spare ones really constrain the states. Each is
replaced by its rate of change, until every algebraic has an equation. What was replaced must still hold, and
is kept as an *invariant*. The variables stay as they were written.
"""

from collections.abc import Callable
from typing import NamedTuple

import casadi
import numpy as np
from casadi import SX
from numpy.typing import NDArray

from plant_models.limits import MAX_OPERATIONS

_MOST_DIFFERENTIATIONS = 8


class Dae(NamedTuple):
    t: SX
    x: SX
    z: SX
    u: SX
    rates: SX
    residuals: SX


class Invariant(NamedTuple):
    equation: int
    differentiations: int
    expression: SX


class Irreducible(Exception):
    """Its text is the cause and the remedy, to follow the names of the `equations`."""

    def __init__(self, cause: str, equations: list[int]) -> None:
        super().__init__(cause)
        self.equations = equations


def reduce_index(dae: Dae, at_start: Callable[[SX], NDArray]) -> tuple[SX, list[Invariant]]:
    """Return the new residuals. Raises Irreducible."""
    residuals = SX(dae.residuals)
    invariants: list[Invariant] = []
    for _ in range(_MOST_DIFFERENTIATIONS + 1):
        rows, columns = _overdetermined(residuals, dae.z)
        if not rows:
            return residuals, invariants
        _check_can_differentiate(dae, residuals[rows], rows)
        by_algebraics = casadi.jacobian(residuals[rows], dae.z[columns, 0])
        defining, spare = _split(by_algebraics, at_start)
        changes = casadi.jtimes(residuals[rows], casadi.vertcat(dae.t, dae.x), casadi.vertcat(1, dae.rates))
        if defining:  # Those algebraics move with the states.
            changes -= by_algebraics @ casadi.solve(by_algebraics[defining, :], changes[defining])
        for i in spare:
            before = sum(each.equation == rows[i] for each in invariants)
            invariants.append(Invariant(rows[i], before, residuals[rows[i]]))
            residuals[rows[i]] = changes[i]
        if casadi.n_nodes(residuals) > 10 * MAX_OPERATIONS:
            break
    raise Irreducible(
        "would have to be differentiated too often to determine the algebraics. Check that each algebraic "
        "acts on the states that its equation constrains.",
        [rows[i] for i in spare],
    )


def _overdetermined(residuals: SX, z: SX) -> tuple[list[int], list[int]]:
    """The equations that outnumber their algebraics, and those, by Dulmage and Mendelsohn's decomposition."""
    _, rows, columns, _, _, row_edges, column_edges = casadi.jacobian_sparsity(residuals, z).btf()
    return sorted(rows[: row_edges[2]]), sorted(columns[: column_edges[1]])


def _check_can_differentiate(dae: Dae, residuals: SX, rows: list[int]) -> None:
    if not (dae.x.numel() and casadi.depends_on(residuals, dae.x)):
        raise Irreducible(
            "can never determine an algebraic of its own, however often it is differentiated. Make each "
            "algebraic act on the states that its equation constrains.",
            rows,
        )
    for symbol in dae.u.elements():
        if casadi.depends_on(residuals, symbol):
            raise Irreducible(
                f'ties the states to "{symbol}", whose rate of change is not known. Let a state follow it '
                "with "
                "a short lag, or give its rate as the input, and use that state here.",
                rows,
            )


def _split(by_algebraics: SX, at_start: Callable[[SX], NDArray]) -> tuple[list[int], list[int]]:
    """The rows that define the algebraics best at the start, and the spare ones."""
    from scipy.linalg import qr  # slow to import, and seldom needed

    count, size = by_algebraics.shape
    if not size:
        return [], list(range(count))
    pattern = np.array(casadi.DM.ones(by_algebraics.sparsity()))
    slopes = at_start(casadi.densify(by_algebraics)).reshape(count, size)
    # A slope that is 0 or undefined just there still counts a little, so that the choice fits the pattern.
    scatter = np.random.default_rng(0).uniform(1, 2, slopes.shape)
    slopes = np.where(np.isfinite(slopes) & (slopes != 0), slopes, 1e-8 * pattern * scatter)
    order = qr(slopes.T, mode="r", pivoting=True)[1].tolist()
    return sorted(order[:size]), sorted(order[size:])
