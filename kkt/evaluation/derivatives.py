"""A stage's residuals, Jacobian and Hessian, from its terms."""

from typing import NamedTuple

import casadi
import numpy as np

from kkt.compiled import Floats, Indices
from kkt.evaluation.tape import Tape
from kkt.problem import Layout, Stage, Term


class Pattern(NamedTuple):
    """The nonzeros of one stage. A row of values holds the Jacobian's entries and then the Hessian's.

    The Hessian is stored as U, where H = U + U'. Entries are sorted by row.
    """

    equations: Indices
    variables: Indices
    hessian_rows: Indices
    hessian_columns: Indices
    diagonal: Indices  # where the values hold U[i, i], for linking, free and bounded variables


class Derivatives:
    """Evaluates the Lagrangian's derivatives for any number of stages."""

    def __init__(self, stage: Stage) -> None:
        layout = stage.layout
        size = layout.duals
        terms = [_Symbols(term, layout) for term in stage.terms]
        on_diagonal = np.union1d(np.arange(layout.interior), layout.bound_variables)
        jacobian = np.unique(np.concatenate([term.jacobian_keys.ravel() for term in terms]))
        hessian = np.unique(
            np.concatenate([on_diagonal * (size + 1), *(t.hessian_keys.ravel() for t in terms)])
        )
        diagonal = len(jacobian) + np.searchsorted(hessian, np.arange(size) * (size + 1))
        self.pattern = Pattern(
            *(part.astype(np.uint32) for part in (*divmod(jacobian, size), *divmod(hessian, size), diagonal))
        )
        self.nonzeros = len(jacobian) + len(hessian)
        self._residual_tapes, self._matrix_tapes = [], []
        for term in terms:
            self._residual_tapes.append(Tape(term.inputs, term.residuals, term.gather, term.residual_columns))
            places = [
                np.searchsorted(jacobian, term.jacobian_keys),
                np.searchsorted(hessian, term.hessian_keys) + len(jacobian),
            ]
            self._matrix_tapes.append(Tape(term.inputs, term.matrices, term.gather, np.hstack(places)))

    def residuals(self, iterate: Floats, data: Floats, out: Floats) -> None:
        """Fill rows with the gradient and the equations, laid out as an iterate, and the cost in a last
        column.
        """
        out.fill(0.0)
        for tape in self._residual_tapes:
            tape.add(iterate, data, out)

    def matrices(self, iterate: Floats, data: Floats, out: Floats) -> None:
        """Fill rows with the values of `pattern`."""
        out.fill(0.0)
        for tape in self._matrix_tapes:
            tape.add(iterate, data, out)


class _Symbols:
    """One term's derivatives, and where each belongs in the stage. A key is row * size + column."""

    def __init__(self, term: Term, layout: Layout) -> None:
        size = layout.duals
        variables, data = term.function.sx_in()
        equations, cost, *cost_hessian = term.function(variables, data)
        multipliers = casadi.SX.sym("multipliers", equations.numel())
        self.inputs = casadi.vertcat(variables, multipliers, data)
        self.gather = np.hstack([term.variables, size + term.equations, -1 - term.data])

        pull = casadi.gradient(casadi.dot(multipliers, equations), variables)
        slope = casadi.gradient(cost, variables)
        self.residuals = casadi.vertcat(pull + slope, equations, cost)
        cost_column = np.full((len(term.variables), 1), layout.end)
        self.residual_columns = np.hstack([term.variables, size + term.equations, cost_column])

        jacobian = casadi.jacobian(equations, variables)
        rows, columns = (np.array(part, int) for part in jacobian.sparsity().get_triplet())
        self.jacobian_keys = term.equations[:, rows] * size + term.variables[:, columns]

        curvature = cost_hessian[0] if cost_hessian else casadi.jacobian(slope, variables)
        upper = casadi.triu(casadi.jacobian(pull, variables, {"symmetric": True}) + curvature)
        rows, columns = (np.array(part, int) for part in upper.sparsity().get_triplet())
        self.hessian_keys = term.variables[:, rows] * size + term.variables[:, columns]
        halved = casadi.vec(upper.nz[:]) * casadi.DM(np.where(rows == columns, 0.5, 1.0))
        self.matrices = casadi.vertcat(casadi.vec(jacobian.nz[:]), halved)
