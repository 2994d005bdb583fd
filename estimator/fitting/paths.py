"""The experiments' trajectories for given parameters, on a mesh that is fine enough for them."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from estimator.collocation.marching import Marcher
from estimator.fitting.chain import Assumptions, Chain, ChainMesh, has_freedom
from kkt import Problem, Solution, SolveError, Solver, Strategy
from kkt.kernels import (
    Flags,
    Floats,
    Mask,
    Matrices,
    Matrix,
    copy_into,
    entry,
    multiply,
    multiply_by_transpose,
)

_LOCAL_ERROR = 1e-5  # of a state's magnitude, in one element
ROUGH = 30.0  # tolerances, within which a trial point is believed
_OF_DISTURBANCE = 0.01  # a disturbance hides an error of this share of itself
_MOST_HALVINGS = 16
_MOST_PIECES = 256  # for each element of the coarsest mesh, on average
_MOST_NUMBERS = 1e8
_LEAST_OF_TERMS = 1e-4  # a variable that is a difference of larger ones has their rounding
_OVERHEAD = 100  # of a solve, in elements
_LARGE = 200  # variables in an element
_MISJUDGED = 1e-3  # of the scale that a solve assumed


class Path(NamedTuple):
    mesh: ChainMesh
    problem: Problem
    solution: Solution
    sizes: Floats  # of x, z and y

    @property
    def nodes(self) -> Floats:
        """x, z and y at each sample."""
        return self.solution.iterate[self.mesh.is_node, : len(self.sizes)]


class Paths:
    """All elements are solved at once, from a path nearby. What fails raises SolveError."""

    def __init__(self, chain: Chain, solver: Solver) -> None:
        self._chain = chain
        self._solver = solver
        self._moving = chain.plant.moving
        self._exit = chain.stage.exit[: self._moving]
        self.can_cut = chain.plant.is_integrated
        self._stated_sizes = chain.stage.nominal[: chain.transcription.node_size]
        self._marching_solver = solver.in_process()
        self._marcher = Marcher(chain.transcription, self._marching_solver, chain.mesher.longest, 1)
        self.iterations = 0
        self.work = 0  # elements, summed over iterations

    def simulated(self, assumed: Assumptions) -> Path:
        """With no path to start from. The dynamics must be exact."""
        mesh = self._chain.coarsest
        rows = self._chain.resting_rows(mesh, assumed.entries)
        # Marching is surer, but for a small plant its overhead in each element is most of the work.
        if self._chain.stage.layout.duals < _LARGE:
            with suppress(SolveError):
                return self._solve(mesh, rows, self._stated_sizes, assumed, "quick")
        return self._marched(rows[mesh.firsts], self._stated_sizes, assumed)

    def at_rest(self, assumed: Assumptions) -> Path:
        """Each element by itself, from its experiment's entry. That shows the states' sizes."""
        chain = self._chain
        mesh = chain.coarsest
        rows = chain.resting_rows(mesh, assumed.entries)
        while True:
            entries = assumed.entries.repeat(np.diff(mesh.edges), axis=0)
            apart = mesh._replace(restarts=mesh.restarts._replace(values=entries, sds=0 * entries))
            try:
                return self._solve(apart, rows, self._stated_sizes, assumed, "warm")._replace(mesh=mesh)
            except SolveError:  # Elements that are far too long can have no solution.
                if not self.can_cut or len(rows) > 8 * len(chain.coarsest.starts):
                    raise
                mesh, rows = chain.halved(mesh, rows, mesh.lengths > 0)

    def moved(self, near: Path, assumed: Assumptions) -> Path:
        """On the same mesh, unless Newton's method is too far from home there."""
        return self._solve_or_march(near.mesh, near.solution.iterate, near.sizes, assumed)

    def halved(self, path: Path, chosen: Flags, assumed: Assumptions) -> Path:
        mesh, rows = self._chain.halved(path.mesh, path.solution.iterate, chosen & (path.mesh.lengths > 0))
        return self._solve_or_march(mesh, rows, path.sizes, assumed)

    def refined(self, path: Path, assumed: Assumptions, allowed: float = 1.0) -> Path:
        """The same path, unless an element's error is over that many tolerances."""
        for _ in range(_MOST_HALVINGS if self.can_cut else 0):
            errors = self._errors(path, assumed)
            if errors.max() <= allowed:
                break
            if not self.has_room(path):
                # A transient that is neither followed nor damped spoils all later readings.
                if errors.max() > ROUGH and not self._chain.transcription.scheme.ends_at_a_point:
                    raise SolveError('the mesh cannot follow the plant, which may need collocation = "radau"')
                break
            # Those near the tolerance go too, or each small step would need a new mesh.
            path = self.halved(path, ~(errors < 0.25), assumed)
        return path

    def has_room(self, path: Path) -> bool:
        """Whether its mesh can be made finer."""
        rows = path.solution.iterate
        is_few = len(rows) < _MOST_PIECES * len(self._chain.coarsest.starts)
        return self.can_cut and is_few and rows.size * self._chain.plant.nx < _MOST_NUMBERS

    def magnitudes(self, path: Path) -> Floats:
        """[stage, state]: the largest value so far, or the size of a state that starts at 0."""
        sizes = path.sizes[: self._moving]
        is_zero = np.abs(path.solution.iterate[path.mesh.firsts, : self._moving]) < 1e-12 * sizes
        return np.where(is_zero.repeat(np.diff(path.mesh.edges), axis=0), sizes, self._largest_so_far(path))

    def growth(self, path: Path) -> float:
        """The most by which the dynamics magnify rounding, which is small while a state still is."""
        return _growth(path.solution.sensitivities, self._largest_so_far(path), self.magnitudes(path))

    def _largest_so_far(self, path: Path) -> Floats:
        rows = path.solution.iterate
        largest = np.maximum(np.abs(rows[:, : self._moving]), np.abs(rows[:, self._exit]))
        for number in range(len(path.mesh.firsts)):
            run = path.mesh.stages(number)
            largest[run] = np.maximum.accumulate(largest[run])
        return largest

    def _errors(self, path: Path, assumed: Assumptions) -> Floats:
        """Each element's in tolerances, or what is left of it at the next sample if that is less."""
        mesh = path.mesh
        states = slice(self._moving)
        nodes = np.flatnonzero(mesh.is_node)
        disturbances = np.sqrt(np.outer(np.add.reduceat(mesh.disturbed, nodes), assumed.noise_rates))
        slack = np.sqrt(np.add.reduceat(mesh.shares, nodes))[:, None] * assumed.slack
        hidden = _OF_DISTURBANCE * disturbances + slack
        tolerances = _LOCAL_ERROR * self.magnitudes(path) + hidden[mesh.samples]
        errors = path.solution.exit_errors
        carried = _at_next_sample(errors, path.solution.sensitivities, mesh.is_node)
        ends = np.append(nodes[1:], len(errors))[mesh.samples] - 1
        now = (np.abs(errors[:, states]) / tolerances).max(axis=1)
        return np.fmin(now, (np.abs(carried[:, states]) / tolerances[ends]).max(axis=1))

    def _solve_or_march(self, mesh: ChainMesh, rows: Floats, sizes: Floats, assumed: Assumptions) -> Path:
        if assumed.disturbs_states:
            return self._solve(mesh, rows, sizes, assumed, "warm")
        try:
            return self._solve(mesh, rows, sizes, assumed, "quick")
        except SolveError:
            return self._marched(rows[mesh.firsts], sizes, assumed)

    def _marched(self, first_rows: Floats, sizes: Floats, assumed: Assumptions) -> Path:
        """Integrate one element after another, which also gives a rough mesh."""
        chain = self._chain
        mesh = chain.coarsest
        nx = chain.plant.nx
        if not self._moving:
            return self._solve(mesh, first_rows.repeat(np.diff(mesh.edges), axis=0), sizes, assumed, "warm")
        data = chain.dynamics_data(mesh)
        self._marching_solver.nominal = sizes[chain.transcription.copies]
        marches = []
        for number, state in enumerate(assumed.entries):
            values = np.r_[state, first_rows[number, nx : len(sizes)]]
            largest = np.zeros(nx)
            for k in range(mesh.edges[number], mesh.edges[number + 1]):
                np.copyto(values[:nx], mesh.restarts.values[k], where=~np.isnan(mesh.restarts.values[k]))
                largest = np.maximum(largest, np.abs(values[:nx]))
                tolerances = ROUGH * _LOCAL_ERROR * np.where(largest, largest, sizes[:nx])
                marches.append(self._marcher.march(data[k], values, tolerances))
                values = marches[-1].end.copy()
                self.work += _OVERHEAD * len(marches[-1].starts)
        counts = np.array([len(march.starts) for march in marches])
        starts = np.concatenate([march.starts for march in marches])
        lengths = np.diff(starts, append=0.0)
        lasts = np.cumsum(counts) - 1
        lengths[lasts] = mesh.lengths - (starts[lasts] - mesh.starts)
        rows = np.concatenate([march.rows for march in marches])
        return self._solve(chain.divided(mesh, counts, starts, lengths), rows, sizes, assumed, "warm")

    def _solve(
        self, mesh: ChainMesh, rows: Floats, sizes: Floats, assumed: Assumptions, strategy: Strategy
    ) -> Path:
        chain = self._chain
        problem = chain.problem(mesh, assumed)
        rows = rows.copy()
        parameters = chain.plant.unknowns.parameters
        rows[:, parameters] = assumed.entries[:, parameters].repeat(np.diff(mesh.edges), axis=0)
        if not has_freedom(problem):
            rows[:, chain.stage.layout.duals :] = 0.0
        while True:
            self._solver.nominal = sizes[chain.transcription.copies]
            self.work += len(rows) + _OVERHEAD
            solution = self._solver.solve(problem, rows, strategy)
            self.iterations += solution.iterations
            self.work += solution.iterations * len(rows)
            found = self._sizes(solution, sizes)
            # The solver's tolerances are relative to the sizes, so it may have stopped too soon.
            if (found >= _MISJUDGED * sizes).all():
                return Path(mesh, problem, solution, found)
            rows = solution.iterate
            sizes = found

    def _sizes(self, solution: Solution, before: Floats) -> Floats:
        """A variable that is 0 throughout keeps the size that it had."""
        nx = self._chain.plant.nx
        sizes = np.abs(solution.iterate[:, : len(before)]).max(axis=0)
        states = slice(self._moving)
        sizes[states] = np.maximum(sizes[states], np.abs(solution.iterate[:, self._exit]).max(axis=0))
        terms = np.abs(solution.last_sensitivities[: len(before)]) @ sizes[:nx]
        terms[states] = np.abs(solution.sensitivities[0, states]) @ sizes[:nx]
        sizes = np.fmax(sizes, _LEAST_OF_TERMS * terms)
        return np.where(sizes > 0, sizes, before)


@entry
def _at_next_sample(errors: Matrix, sensitivities: Matrices, is_node: Mask) -> Floats:
    """A fast transient need not be followed if it has died away by then."""
    count, nx = errors.shape
    carried = errors.copy()
    onward = np.empty((nx, nx))
    product = np.empty((nx, nx))
    for k in range(count - 2, -1, -1):
        if is_node[k + 1]:
            continue
        if k + 2 == count or is_node[k + 2]:
            copy_into(sensitivities[k + 1, :nx], onward)
        else:
            multiply(1.0, onward, sensitivities[k + 1, :nx], 0.0, product)
            onward, product = product, onward
        multiply_by_transpose(1.0, errors[k : k + 1], onward, 0.0, carried[k : k + 1])
    return carried


@entry
def _growth(sensitivities: Matrices, roundings: Matrix, magnitudes: Matrix) -> float:
    """Carry an error along, and add to it in each element. Its signs are scattered, as rounding's are."""
    moving = magnitudes.shape[1]
    error = np.zeros(moving)
    carried = np.empty(moving)
    largest = 0.0
    for k in range(len(magnitudes)):
        for i in range(moving):
            carried[i] = roundings[k, i] * np.sin((k * moving + i + 1.0) ** 2)
            for j in range(moving):
                carried[i] += sensitivities[k, i, j] * error[j]
            largest = max(largest, abs(carried[i]) / magnitudes[k, i])
        if largest > 1e100:
            break
        error, carried = carried, error
    return largest
