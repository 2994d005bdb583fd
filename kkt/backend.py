"""What the interior-point method works on: an iterate, a trial point, a step and one factor.

The method sees only scalars, so it runs unchanged on each rank of a pool, whose `peers` combine them.
"""

import math

import numpy as np

from kkt.barrier import add_barrier_hessian, change_active_set, move_inside
from kkt.derivatives import Derivatives, Pattern, equation_of
from kkt.faults import (
    INTERRUPTED,
    NO_FAULT,
    OUT_OF_TIME,
    UNDEFINED_COST,
    UNDEFINED_DERIVATIVE,
    UNDEFINED_EQUATION,
    Fault,
)
from kkt.kernels.arrays import Floats, Matrix, Vector
from kkt.kernels.clock import now
from kkt.kernels.compiled import kernel
from kkt.kernels.dense import copy_into
from kkt.kernels.structs import MutableStruct
from kkt.kernels.tape import Tape, chained
from kkt.linear.newton_system import NewtonSystem
from kkt.links import is_restarted
from kkt.measures import (
    Direction,
    Merit,
    first_undefined,
    measure_direction,
    measure_point,
    move,
    weigh_equations,
)
from kkt.peers import Peers
from kkt.problem import Layout, Problem
from kkt.reuse import find_unchanged, forget, key_length, move_unchanged


class Backend(MutableStruct):
    """Once it has a fault it does no more work, and its scalars are NaN."""

    layout: Layout
    pattern: Pattern
    residual_tape: Tape
    matrix_tape: Tape
    defect_tape: Tape | None
    system: NewtonSystem
    peers: Peers | None
    has_free_variables: bool

    problem: Problem
    scale: Vector
    deadline: float
    fault: Fault
    iterations: int
    regularisation: float  # the last that this solve has needed, or 0
    first: int  # the stage at which factors start; negative if another rank has it
    entry_covariance: Matrix  # there

    iterate: Matrix
    trial: Matrix
    kept: Matrix
    step: Matrix
    residuals: Matrix
    trial_residuals: Matrix
    values: Matrix  # of the pattern
    weights: Matrix  # of the equations
    barrier_hessian: Matrix
    diagonal: Matrix  # what the barrier and the regularisation add to the Hessian
    keys: Matrix  # by which unchanged stages are known

    def __init__(self, layout: Layout, derivatives: Derivatives, peers: Peers | None = None) -> None:
        self.layout = layout
        self.pattern = derivatives.pattern
        self.residual_tape = chained(derivatives.residual_tapes)
        self.matrix_tape = chained(derivatives.matrix_tapes)
        if derivatives.defect_tapes:
            self.defect_tape = chained(derivatives.defect_tapes)
        self.system = NewtonSystem(layout, derivatives.pattern, peers)
        self.peers = peers
        self.has_free_variables = layout.interior > layout.free

    @kernel
    def load(
        self, problem: Problem, start: Floats, scale: Floats, barrier: float, margin: float, seconds: float
    ) -> None:
        self.problem = problem
        if len(start) != len(self.step):
            self._allocate(len(start))
        self.system.begin(problem)
        self.scale = scale
        self.deadline = now() + seconds
        self.iterations = 0
        self.regularisation = 0.0
        self.enter(0, problem.entry_covariance)
        self.iterate = start.copy()
        self.trial = np.empty(start.shape)
        move_inside(self.layout, problem.bounded, scale, barrier, margin, self.iterate)

    @kernel
    def enter(self, first: int, covariance: Floats) -> None:
        """Let later factors start at this stage of the whole chain, from this covariance."""
        peers = self.peers
        self.forgive()
        self.first = first if peers is None else first - peers.offset
        self.entry_covariance = self.problem.entry_covariance if self.first < 0 else covariance

    @kernel
    def fail(self, cause: int) -> None:
        """The first cause stands."""
        if not self.fault.cause:
            self.fault = Fault(cause, -1)

    @kernel
    def has_failed(self) -> bool:
        return self.fault.cause != NO_FAULT

    @kernel
    def forgive(self) -> None:
        self.fault = Fault(NO_FAULT, -1)

    @kernel
    def condense(self, exact: bool, regularisation: float, bounds: bool) -> None:
        """Evaluate the derivatives at the iterate, and remove each stage's interior.

        Unless `exact`, the equations' curvature is left out (Gauss-Newton); unless `bounds`, the barrier's.
        """
        if self.has_failed():
            return
        point = self.iterate if exact else self._without_multipliers()
        self.diagonal.fill(0.0)
        if bounds:
            add_barrier_hessian(self.layout, point, self.barrier_hessian, self.diagonal)
        if regularisation:
            self._regularise(regularisation)
        unchanged = find_unchanged(self.layout, self.problem, point, self.diagonal, self.keys)
        move_unchanged(unchanged, self.values, self.values)
        self._find_values(point, unchanged.stages)
        fault = self.system.condense(self.values, self.scale, unchanged)
        if fault.cause:
            forget(self.keys)
        self._agree_on(fault)

    @kernel
    def reduce(self) -> float:
        """Finish the factor. Return the excess of negative eigenvalues, or NaN if the matrix is singular."""
        if self.has_failed():
            return math.nan
        excess = self.system.reduce(self.first, self.entry_covariance, self.diagonal)
        if math.isnan(excess):
            at = first_undefined(self.values, 0, len(self.pattern.equations))
            equation = -1 if at < 0 else equation_of(self.pattern, at)
            self._agree_on(Fault(NO_FAULT if at < 0 else UNDEFINED_DERIVATIVE, equation))
        return excess

    @kernel
    def evaluate(self, barrier: float) -> Merit:
        """Scale the equations afresh and evaluate the iterate, which must be finite."""
        weigh_equations(self.pattern, self.values, self.scale, self.weights)
        merit = self._evaluate(self.iterate, barrier, self.residuals)
        if not (self.has_failed() or math.isfinite(merit.objective + merit.violation)):
            equation = first_undefined(self.residuals, self.layout.duals, self.layout.link_duals)
            self._agree_on(Fault(NO_FAULT if equation < 0 else UNDEFINED_EQUATION, equation))
            self.fail(UNDEFINED_COST)
        return merit

    @kernel
    def direction(self, barrier: float, restoring: bool = False) -> Direction:
        """Solve for the step that the held factor gives from the iterate's residuals.

        If `restoring`, the gradient is dropped, which leaves the shortest step that satisfies the equations.
        """
        if self.has_failed():
            nan = math.nan
            return Direction(nan, nan, nan, nan, nan, nan, nan, nan)
        for k in range(len(self.residuals) if restoring else 0):
            for i in range(self.layout.duals):
                self.residuals[k, i] = 0.0
        self.system.solve(self.residuals, self.step)
        direction = measure_direction(
            self.layout,
            self.pattern,
            self.problem.bounded,
            self.scale,
            self.barrier_hessian,
            self.values,
            barrier,
            self.iterate,
            self.residuals,
            self.step,
            now() - self.deadline,
        )
        peers = self.peers
        if peers is None:
            return direction
        peers.direction = direction
        self._heed(peers.combine_directions())
        return peers.direction

    @kernel
    def check_time(self, step: Direction) -> None:
        if step.overtime > 0:
            self.fail(OUT_OF_TIME)

    @kernel
    def move(self, primal_length: float, dual_length: float) -> None:
        """Put the trial point that far along the step."""
        move(self.layout, self.iterate, self.step, primal_length, dual_length, self.trial)

    @kernel
    def change_active_set(self, barrier: float) -> None:
        """Put the trial point at the whole step, with every bound that blocks it made active or inactive."""
        self.move(1.0, 1.0)
        change_active_set(self.layout, self.problem.bounded, self.scale, barrier, self.iterate, self.trial)

    @kernel
    def evaluate_trial(self, barrier: float) -> Merit:
        return self._evaluate(self.trial, barrier, self.trial_residuals)

    @kernel
    def accept(self) -> None:
        """Make the trial point the iterate."""
        self.iterate, self.trial = self.trial, self.iterate
        self.residuals, self.trial_residuals = self.trial_residuals, self.residuals

    @kernel
    def keep(self) -> None:
        """Remember the iterate."""
        self.kept = self.iterate.copy()

    @kernel
    def recall(self) -> None:
        """Go back to the remembered iterate."""
        copy_into(self.kept, self.iterate)

    @kernel
    def exit_errors(self) -> Floats:
        """Of the iterate, whose stages must have been condensed."""
        errors = np.zeros((len(self.iterate), self.layout.free))
        tape = self.defect_tape
        if tape is not None:
            tape.evaluate(self.iterate, self.problem.data, self.trial_residuals)
            self.system.condensation.find_exit_errors(self.trial_residuals, errors)
        return errors

    @kernel
    def reduced_gradients(self) -> Floats:
        """Of the Lagrangian without its bounds, in each condensed stage's linking and free variables."""
        self._evaluate(self.iterate, 0.0, self.trial_residuals)
        gradients = np.empty((len(self.iterate), self.layout.interior))
        self.system.condensation.condense(self.values, self.trial_residuals, gradients, self.system.exits)
        return gradients

    @kernel
    def _allocate(self, stages: int) -> None:
        layout = self.layout
        self.step = np.empty((stages, layout.end))
        self.residuals = np.empty((stages, layout.end + 1))
        self.trial_residuals = np.empty((stages, layout.end + 1))
        self.values = np.empty((stages, len(self.pattern.equations) + len(self.pattern.hessian_rows)))
        self.weights = np.empty((stages, layout.link_duals - layout.duals))
        self.barrier_hessian = np.empty((stages, layout.end - layout.slacks))
        self.diagonal = np.empty((stages, layout.duals))
        self.keys = np.empty((stages + 1, key_length(layout, self.problem)))
        forget(self.keys)

    @kernel
    def _find_values(self, point: Floats, first: int) -> None:
        """The diagonal of the linking and free variables is left to `reduce`, so that it changes no stage."""
        layout = self.layout
        self.matrix_tape.evaluate(point[first:], self.problem.data[first:], self.values[first:])
        for k in range(first, len(point)):
            for i in range(layout.interior, layout.duals):
                if self.diagonal[k, i]:
                    self.values[k, self.pattern.diagonal[i]] += 0.5 * self.diagonal[k, i]

    @kernel
    def _without_multipliers(self) -> Floats:
        point = self.iterate.copy()
        for k in range(len(point)):
            for i in range(self.layout.duals, self.layout.link_duals):
                point[k, i] = 0.0
        return point

    @kernel
    def _regularise(self, regularisation: float) -> None:
        self.regularisation = regularisation
        for k in range(len(self.values)):
            for i in range(self.layout.interior):
                self.diagonal[k, i] += regularisation / self.scale[i] ** 2

    @kernel
    def _evaluate(self, point: Floats, barrier: float, residuals: Floats) -> Merit:
        if self.has_failed():
            return Merit(math.nan, math.nan)
        peers = self.peers
        if peers is not None:
            peers.point = point
            self._heed(peers.exchange_ends())
        self.residual_tape.evaluate(point, self.problem.data, residuals)
        merit = measure_point(self.layout, self.problem, self.scale, self.weights, barrier, point, residuals)
        if peers is None:
            return merit
        last = len(point) - 1
        for i, at in enumerate(self.layout.exit):
            if not is_restarted(self.problem, last, i):
                residuals[last, at] -= peers.next_multipliers[i]
        peers.merit = merit
        self._heed(peers.combine_merits())
        return peers.merit

    @kernel
    def _agree_on(self, fault: Fault) -> None:
        """A fault on any rank is every rank's."""
        peers = self.peers
        self.fault = fault
        if peers is not None:
            peers.fault = fault
            is_heard = peers.share_fault()
            self.fault = peers.fault
            self._heed(is_heard)

    @kernel
    def _heed(self, has_returned: bool) -> None:
        if not has_returned:
            self.fail(INTERRUPTED)
