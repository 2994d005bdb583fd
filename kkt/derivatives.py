"""A stage's residuals, Jacobian and Hessian, from its terms."""

from typing import NamedTuple

import casadi
import numpy as np

from kkt.kernels.arrays import Places
from kkt.kernels.compiled import kernel
from kkt.kernels.tape import Program, Tape, record_tape
from kkt.problem import Layout, Stage, Term


class Pattern(NamedTuple):
    """The nonzeros of one stage. A row of values holds the Jacobian's entries and then the Hessian's.

    The Hessian is stored as U, where H = U + U'. Entries are sorted by row.
    """

    equations: Places
    variables: Places
    hessian_rows: Places
    hessian_columns: Places
    diagonal: Places  # where the values hold U[i, i], for bounded variables


@kernel
def equation_of(pattern: Pattern, entry: int) -> int:
    """Of one of the Jacobian's entries, as a signed number."""
    return np.intp(pattern.equations[entry])  # type: ignore[return-value]


class Derivatives(NamedTuple):
    """Evaluates the Lagrangian's derivatives for any number of stages."""

    pattern: Pattern
    residual_tapes: list[Tape]  # the gradient and the equations, placed as in an iterate, and then the cost
    matrix_tapes: list[Tape]  # the values of `pattern`
    defect_tapes: list[Tape]  # the stage's defect, if it has one, placed as its equations are

    @classmethod
    def of(cls, stage: Stage) -> "Derivatives":
        layout = stage.layout
        size = stage.layout.duals
        terms = [_Symbols(term, layout) for term in stage.terms]
        on_diagonal = layout.bound_variables.astype(int) * (size + 1)
        jacobian = np.unique(np.concatenate([term.jacobian_keys.ravel() for term in terms]))
        hessian = np.unique(np.concatenate([on_diagonal, *(term.hessian_keys.ravel() for term in terms)]))
        diagonal = len(jacobian) + np.searchsorted(hessian, np.arange(size) * (size + 1))
        tables = *divmod(jacobian, size), *divmod(hessian, size), diagonal
        derivatives = cls(Pattern(*(table.astype(np.uint32) for table in tables)), [], [], [])
        for term in terms:
            places = [
                jacobian.searchsorted(term.jacobian_keys),
                len(jacobian) + hessian.searchsorted(term.hessian_keys),
            ]
            derivatives.residual_tapes.append(
                record_tape(term.inputs, term.residuals, term.gather, term.residual_columns)
            )
            derivatives.matrix_tapes.append(
                record_tape(term.inputs, term.matrices, term.gather, np.hstack(places))
            )
        if stage.defect:
            derivatives.defect_tapes.append(_record_equations(stage.defect.term, size))
        return derivatives

    def programs(self) -> list[list[Program]] | None:
        """The kinds of tape as plain arrays, or None unless all are compiled."""
        kinds = self.residual_tapes, self.matrix_tapes, self.defect_tapes
        found = [[tape.program for tape in tapes if tape.program] for tapes in kinds]
        return found if list(map(len, found)) == list(map(len, kinds)) else None

    @property
    def nonzeros(self) -> int:
        return len(self.pattern.equations) + len(self.pattern.hessian_rows)


def _record_equations(term: Term, first_column: int) -> Tape:
    inputs = term.function.sx_in()
    gather = np.hstack([term.variables, -1 - term.data])
    return record_tape(
        casadi.vertcat(*inputs), term.function(*inputs)[0], gather, first_column + term.equations
    )


class _Symbols:
    """One term's derivatives, and where each belongs in the stage. A key is row * size + column."""

    def __init__(self, term: Term, layout: Layout) -> None:
        size = layout.duals
        variables = term.function.sx_in(0)
        data = term.function.sx_in(1)
        equations, cost, *cost_hessian = term.function(variables, data)
        multipliers = casadi.SX.sym("multipliers", equations.numel())
        self.inputs = casadi.vertcat(variables, multipliers, data)
        self.gather = np.hstack([term.variables, size + term.equations, -1 - term.data])

        constraint_gradient = casadi.gradient(casadi.dot(multipliers, equations), variables)
        cost_gradient = casadi.gradient(cost, variables)
        self.residuals = casadi.vertcat(constraint_gradient + cost_gradient, equations, cost)
        cost_column = np.full((len(term.variables), 1), layout.end)
        self.residual_columns = np.hstack([term.variables, size + term.equations, cost_column])

        jacobian = casadi.jacobian(equations, variables)
        rows, columns = (np.array(part, int) for part in jacobian.sparsity().get_triplet())
        self.jacobian_keys = term.equations[:, rows] * size + term.variables[:, columns]

        curvature = cost_hessian[0] if cost_hessian else casadi.jacobian(cost_gradient, variables)
        upper = casadi.triu(casadi.jacobian(constraint_gradient, variables, {"symmetric": True}) + curvature)
        rows, columns = (np.array(part, int) for part in upper.sparsity().get_triplet())
        self.hessian_keys = term.variables[:, rows] * size + term.variables[:, columns]
        halved = casadi.vec(upper.nz[:]) * casadi.DM(np.where(rows == columns, 0.5, 1.0))
        self.matrices = casadi.vertcat(casadi.vec(jacobian.nz[:]), halved)
