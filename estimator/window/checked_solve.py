"""Solve a window from one start, until the mesh is fine enough for the solution."""

import math

from estimator.collocation.mesh import Mesh
from estimator.collocation.plant import Plant
from estimator.collocation.trajectory import Trajectory
from estimator.window.covariance import Covariances, filter_covariances
from estimator.window.formulation import Formulation
from estimator.window.mesh_control import MeshControl, MeshErrors
from estimator.window.wide_priors import narrowed
from estimator.window.window import Window
from kkt import Problem, Solution, SolveError, Solver, Strategy
from kkt.kernels import Floats, Records, Struct, Vector, long_entry

_MOST_ROUNDS = 8
_ALL_READ = range(0)
_ABSURD_OVERSHOOT = 1e9  # times a state's size, as from an error code in an input


class Candidate(Struct):
    mesh: Mesh
    problem: Problem
    solution: Solution
    covariances: Covariances
    errors: MeshErrors
    is_narrowed: bool  # whether the problem's arrival cost stands in for a wider one
    objective: float
    worst_error: float  # of any element
    overshoot: float  # the most by which a state is carried through its bound, over its size
    overshot_state: int

    def trajectory(self) -> Trajectory:
        return Trajectory(self.mesh.starts, self.solution.iterate)


class CheckedSolve(Struct):
    _formulation: Formulation
    _control: MeshControl
    _sensor_sds: Vector

    def __init__(self, plant: Plant, formulation: Formulation, control: MeshControl, solver: Solver) -> None:
        self._plant = plant
        self._formulation = formulation
        self._control = control
        self._solver = solver
        self._sensor_sds = plant.sensor_sds

    def solve(
        self,
        window: Window,
        ahead: float,
        losses: Records,
        strategy: Strategy = "warm",
        keeps_bounds: bool = True,
    ) -> Candidate:
        """Raises SolveError. The solver is left at the result."""
        found = self._solve_once(window, ahead, losses, strategy, keeps_bounds)
        for _ in range(_MOST_ROUNDS):
            if found.worst_error <= 1:
                break
            guess = self._control.refined(window, found.mesh, found.solution, found.errors)
            if guess is None:
                break
            found = self._solve_once(window._replace(guess=guess), ahead, losses, "warm", keeps_bounds)
        return found

    def _solve_once(
        self, window: Window, ahead: float, losses: Records, strategy: Strategy, keeps_bounds: bool
    ) -> Candidate:
        """On the guess's own mesh."""
        mesh = self._control.mesh(window, ahead)
        problem, start = self._formulation.problem(window, mesh, losses)
        if not keeps_bounds:
            problem.bounded.fill(False)
        is_narrowed = False
        if window.may_be_wide:
            problem, start, is_narrowed = self._narrowed(window, problem, start, strategy)

        unread = _ALL_READ
        if self._solver.backend_name == "pool" and not window.undetermined.number:
            unread = range(*window.settled_stages(mesh))
        solution = self._solver.solve(problem, start, strategy, unread)
        if not math.isfinite(solution.objective):
            raise SolveError("the objective is not finite")
        found = self._checked(window, mesh, problem, solution, is_narrowed)
        if found.overshoot > _ABSURD_OVERSHOOT:
            name = self._plant.state_names[found.overshot_state]
            raise SolveError(f"states.{name} is driven far beyond its bound")
        return found

    def _narrowed(
        self, window: Window, problem: Problem, start: Floats, strategy: Strategy
    ) -> tuple[Problem, Floats, bool]:
        """Twice, since the first start may be too far off to centre a prior on. True if it was needed."""
        for _ in range(2):
            arrival = narrowed(window.arrival, self._solver.solve(problem, start, "linearise"), self._plant)
            is_narrowed = arrival is not window.arrival
            problem = problem._replace(entry_mean=arrival.mean, entry_covariance=arrival.covariance)
            if is_narrowed:
                start[0, self._formulation.columns.link_duals :][: self._plant.nx] = 0.0
                start = self._solver.solve(problem, start, strategy).iterate
        return problem, start, is_narrowed

    @long_entry
    def _checked(
        self, window: Window, mesh: Mesh, problem: Problem, solution: Solution, is_narrowed: bool
    ) -> Candidate:
        overshoot, state = self._formulation.give_way_ahead(problem, solution.iterate)
        covariances = filter_covariances(
            self._formulation.columns, window, mesh, problem, solution, self._sensor_sds
        )
        errors = self._control.errors(mesh, solution, covariances)
        worst = 0.0
        for norm in errors.norms:
            worst = max(worst, norm)
        objective = solution.objective
        return Candidate(
            mesh, problem, solution, covariances, errors, is_narrowed, objective, worst, overshoot, state
        )
