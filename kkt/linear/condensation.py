"""Remove each stage's interior variables with its own equations (Cervantes and Biegler, 2000).

With u the linking and free variables, the equations make a stage's step S du + s0. What is left of the stage
is the dense Hessian S'HS, a gradient, and the rows of S that lead to the next stage.
"""

from typing import NamedTuple

import numpy as np

from kkt.derivatives import Pattern, equation_of
from kkt.faults import INTERRUPTED, NO_FAULT, SINGULAR_EQUATIONS, UNDEFINED_DERIVATIVE, Fault
from kkt.kernels.arrays import Floats, Indices, Integers, Matrices, Matrix, Vector
from kkt.kernels.compiled import kernel
from kkt.kernels.dense import copy_into
from kkt.kernels.fields import Callback
from kkt.kernels.structs import MutableStruct
from kkt.linear.projection import Recipe, project, write_recipe
from kkt.linear.sparse_lu import Pivots, choose_pivots, factor, solve, solve_transposed
from kkt.measures import first_undefined
from kkt.problem import Layout
from kkt.reuse import Unchanged

_KEPT_ORDERS = 4


class Condensed(NamedTuple):
    hessians: Matrices  # each stage's S'HS
    sensitivities: Matrices  # each stage's reported rows of S
    last_sensitivities: Matrix  # all of the last stage's S


class Order(MutableStruct):
    """A pivot order, and the stages that are factored by it."""

    pivots: Pivots
    recipe: Recipe
    older: "Order | None"
    stages: Integers
    factors: Matrix  # a row for each of those

    def __init__(self, pivots: Pivots, recipe: Recipe, older: "Order | None") -> None:
        self.pivots = pivots
        self.recipe = recipe
        self.older = older

    @kernel
    def keep(self, unchanged: Unchanged) -> None:
        """Drop all other stages."""
        stages = self.stages
        factors = self.factors
        kept = 0
        for member in range(len(stages)):
            if 0 <= stages[member] - unchanged.shift < unchanged.stages:
                stages[kept] = stages[member] - unchanged.shift
                for at in range(factors.shape[1]):
                    factors[kept, at] = factors[member, at]
                kept += 1
        self.stages = stages[:kept]

    @kernel
    def make_room(self, count: int) -> Indices:
        """For so many more stages. Return `stages` with that room."""
        kept = len(self.stages)
        if len(self.factors) != kept + count:
            factors = np.empty((kept + count, len(self.pivots.columns)))
            copy_into(self.factors[:kept], factors)
            self.factors = factors
        stages = np.empty(kept + count, np.intp)
        for member in range(kept):
            stages[member] = self.stages[member]
        return stages


class Condensation(MutableStruct):
    """The factors of all stages' equations."""

    layout: Layout
    pattern: Pattern
    newest: Order | None
    values: Matrix  # that were factored
    scale: Vector
    # Room for one stage's work:
    step: Vector
    gradient: Vector
    equations: Vector
    # A stage that no order suits is given one in Python, or else a fault:
    unsuited: int
    add_order: Callback
    fault: Fault

    def __init__(self, layout: Layout, pattern: Pattern) -> None:
        self.layout = layout
        self.pattern = pattern
        self.step = np.empty(layout.duals)
        self.gradient = np.empty(layout.duals)
        self.equations = np.empty(layout.link_duals - layout.duals)
        self.add_order = self._add_order

    @kernel
    def factor(self, values: Floats, scale: Floats, unchanged: Unchanged, condensed: Condensed) -> Fault:
        """The unchanged stages keep their factors, and `condensed` has their results already."""
        self.values = values
        self.scale = scale
        self.fault = Fault(NO_FAULT, -1)
        pending = np.empty(len(values) - unchanged.stages, np.intp)
        for k in range(len(pending)):
            pending[k] = unchanged.stages + k

        order = self.newest
        tried = 0
        while order is not None:
            order.keep(unchanged)
            pending = self._factor_with(order, pending, condensed)
            tried += 1
            if tried >= _KEPT_ORDERS and not unchanged.stages:
                order.older = None
            order = order.older

        while len(pending):
            at = first_undefined(values, 0, len(self.pattern.equations))
            if at >= 0:
                return Fault(UNDEFINED_DERIVATIVE, equation_of(self.pattern, at))
            self.unsuited = pending[0]
            if not self.add_order():
                return Fault(INTERRUPTED, -1)
            order = self.newest
            if order is None or self.fault.cause:
                return self.fault
            pending = self._factor_with(order, pending, condensed)
            if not len(order.stages):
                self.newest = order.older
                return Fault(SINGULAR_EQUATIONS, -1)
        return self.fault

    @kernel
    def condense(self, values: Floats, residuals: Floats, gradients: Floats, exits: Floats) -> None:
        """Fill in each stage's reduced gradient, and the step of its exit if du = 0."""
        layout = self.layout
        pattern = self.pattern
        step = self.step
        gradient = self.gradient
        multipliers = self.equations
        step.fill(0.0)
        order = self.newest
        while order is not None:
            pivots = order.pivots
            for member, k in enumerate(order.stages):
                solve(pivots, order.factors[member], residuals[k, layout.duals :], step)
                _gradient_after(pattern, values[k], residuals[k], step, gradient)
                solve_transposed(pivots, order.factors[member], gradient, multipliers)
                for at, variable in enumerate(pattern.variables):
                    if variable < layout.interior:
                        gradient[variable] += values[k, at] * multipliers[pattern.equations[at]]
                for j in range(layout.interior):
                    gradients[k, j] = gradient[j]
                for j in range(layout.free):
                    exits[k, j] = step[layout.exit[j]]
            order = order.older

    @kernel
    def expand(self, values: Floats, residuals: Floats, exit_multipliers: Floats, steps: Floats) -> None:
        """Complete the `steps`, which hold du, with the interior variables and their multipliers."""
        layout = self.layout
        pattern = self.pattern
        gradient = self.gradient
        violations = self.equations
        order = self.newest
        while order is not None:
            pivots = order.pivots
            for member, k in enumerate(order.stages):
                step = steps[k]
                for i in range(len(violations)):
                    violations[i] = residuals[k, layout.duals + i]
                for at, variable in enumerate(pattern.variables):
                    if variable < layout.interior:
                        violations[pattern.equations[at]] += values[k, at] * step[variable]
                solve(pivots, order.factors[member], violations, step)
                _gradient_after(pattern, values[k], residuals[k], step, gradient)
                for j in range(layout.free):
                    gradient[layout.exit[j]] -= exit_multipliers[k, j]
                solve_transposed(pivots, order.factors[member], gradient, step[layout.duals :])
            order = order.older

    @kernel
    def find_exit_errors(self, defects: Floats, errors: Floats) -> None:
        """As `Defect` describes. The defects are placed as residuals are."""
        layout = self.layout
        step = self.step
        forcing = self.equations
        forcing.fill(0.0)
        order = self.newest
        while order is not None:
            pivots = order.pivots
            for member, k in enumerate(order.stages):
                solve(pivots, order.factors[member], defects[k, layout.duals :], step)
                for point in range(len(layout.forced)):
                    for j in range(layout.forced.shape[1]):
                        forcing[layout.forced[point, j]] = step[layout.exit[j]]
                solve(pivots, order.factors[member], forcing, step)
                for j in range(layout.forced.shape[1]):
                    errors[k, j] = step[layout.exit[j]]
            order = order.older

    @kernel
    def _factor_with(self, order: Order, stages: Indices, condensed: Condensed) -> Indices:
        """Return the stages for which these pivots are not sound."""
        pivots = order.pivots
        kept = len(order.stages)
        members = order.make_room(len(stages))
        factors = order.factors[kept:]
        sound = 0
        for i in range(len(stages)):
            if factor(pivots, self.values[stages[i]], self.scale, self.step, factors[sound]):
                stages[sound], stages[i] = stages[i], stages[sound]
                members[kept + sound] = stages[sound]
                sound += 1
        order.stages = members[: kept + sound]
        if sound:
            hessians, sensitivities, last = condensed
            project(
                order.recipe,
                stages[:sound],
                self.values,
                factors,
                self.layout.reported,
                hessians,
                sensitivities,
                last,
            )
        return stages[sound:]

    def _add_order(self) -> None:
        pattern = self.pattern
        size = self.layout.interior
        chosen = choose_pivots(pattern, self.values[self.unsuited], size, self.scale)
        if isinstance(chosen, Fault):
            self.fault = chosen
        else:
            self.newest = Order(chosen, write_recipe(pattern, chosen, size), self.newest)


@kernel
def _gradient_after(
    pattern: Pattern, values: Floats, residuals: Floats, step: Floats, gradient: Floats
) -> None:
    """gradient = the residual gradient + H step."""
    rows = pattern.hessian_rows
    columns = pattern.hessian_columns
    for i in range(len(gradient)):
        gradient[i] = residuals[i]
    for at in range(len(rows)):
        entry = values[np.uintp(len(pattern.variables) + at)]
        gradient[rows[at]] += entry * step[columns[at]]
        gradient[columns[at]] += entry * step[rows[at]]
