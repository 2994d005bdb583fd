"""The column's KKT matrix in our solver, MUMPS and SuperLU, and a projection to more ranks:

python -m benchmarks.linear_algebra

It needs the python-mumps package, which builds against the system's sequential MUMPS.
"""

import cProfile
import math
import pstats
import timeit
from collections.abc import Callable

import mumps
import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import splu

from benchmarks.recording import record, solved_windows
from estimator import Estimator
from estimator.collocation.plant import Plant
from estimator.collocation.transcription import Transcription
from estimator.sensors.cost import ReadingCost
from kkt.derivatives import Derivatives
from kkt.kernels.tape import chained
from kkt.linear.newton_system import NewtonSystem
from kkt.linear.spans import A, C, J, allocate_reduction, complete_whole, reduce
from kkt.reuse import Unchanged
from kkt.solver import scale_of
from plant_models import load_model

LATENCY, BANDWIDTH = 30e-6, 1.2e9  # assumed for the projection: 10 Gbit/s Ethernet
RANKS = (2, 4, 8, 16, 32, 64)


def milliseconds(work: Callable[[], object], before: Callable[[], object] = lambda: None) -> float:
    return float(np.median(timeit.repeat(work, before, number=1, repeat=7))) * 1e3


class Column:
    """The column's solved window, and the values of its KKT matrix at the solution."""

    def __init__(self, horizon: int) -> None:
        self.model = load_model("column")
        self.samples = record(self.model, horizon + 8)
        *_, self.solved = solved_windows(self.model, self.samples, horizon=horizon)
        self.stage = ReadingCost(Transcription(Plant(self.model), 3)).stage
        derivatives = Derivatives.of(self.stage)
        iterate = self.solved.solution.iterate
        self.pattern = derivatives.pattern
        self.scale = scale_of(self.stage.nominal, iterate)
        self.values = np.empty((len(iterate), derivatives.nonzeros))
        chained(derivatives.matrix_tapes).evaluate(iterate, self.solved.problem.data, self.values)
        self.system = NewtonSystem(self.stage.layout, self.pattern)
        self.system.begin(self.solved.problem)

    def factor(self) -> None:
        no_barrier = np.zeros((len(self.values), self.stage.layout.duals))
        self.system.condense(self.values, self.scale, Unchanged(stages=0, shift=0))
        self.system.reduce(0, self.solved.problem.entry_covariance, no_barrier)

    def span(self) -> np.ndarray:
        """One stage's A, J and C."""
        condensed = self.system.condensed
        span = np.empty((3, *condensed.hessians[4].shape))
        span[A] = condensed.sensitivities[4, : self.stage.linking]
        span[J] = condensed.hessians[4]
        span[C] = np.diag(self.solved.problem.link_variances[4])
        return span

    def cycle_milliseconds(self) -> tuple[float, float]:
        """The solver's part of a cycle, which ranks would share, and the rest."""
        horizon = len(self.solved.window.samples) - 1
        estimator = Estimator(self.model, horizon=horizon, loss="least_squares")
        for sample in self.samples[: horizon + 1]:
            estimator.update(*sample)
        estimator.prepare()
        with cProfile.Profile() as profile:
            for sample in self.samples[horizon + 1 :]:
                estimator.update(*sample)
                estimator.prepare()
        found = pstats.Stats(profile).get_stats_profile()
        shared = found.func_profiles["solve_on"].cumtime + found.func_profiles["hold_on"].cumtime
        per_cycle = 1e3 / len(self.samples[horizon + 1 :])
        return per_cycle * shared, per_cycle * (found.total_tt - shared)


def assemble(column: Column) -> scipy.sparse.csc_array:
    """The whole symmetric matrix, with unknowns in the order of an iterate's rows."""
    layout, pattern, problem = column.stage.layout, column.pattern, column.solved.problem
    width, linking, entries = layout.bound_duals, np.arange(layout.free), []
    for k, values in enumerate(column.values):
        at, links = k * width, k * width + layout.link_duals + linking
        rows = np.r_[layout.duals + pattern.equations, pattern.hessian_rows]
        entries.append((values, at + rows, at + np.r_[pattern.variables, pattern.hessian_columns]))
        entries.append((np.ones(len(links)), links, at + linking))
        if k:
            entries.append((-np.ones(len(links)), links, at - width + layout.exit))
            entries.append((-problem.link_variances[k - 1] / 2, links, links))
        else:
            entries.append(
                (-problem.entry_covariance.ravel() / 2, links.repeat(len(links)), np.tile(links, len(links)))
            )
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    half = scipy.sparse.csc_array((values, (rows, columns)), shape=(width * len(column.values),) * 2)
    return (half + half.T).tocsc()


def compare_solvers(column: Column) -> None:
    layout = column.stage.layout
    matrix, width = assemble(column), layout.bound_duals
    residuals, step = (
        np.zeros((len(column.values), layout.end + 1)),
        np.zeros((len(column.values), layout.end)),
    )
    side = matrix @ np.random.default_rng(0).normal(size=matrix.shape[0])
    residuals[:, :width] = -side.reshape(-1, width)

    def our_solve() -> np.ndarray:
        column.system.solve(residuals, step)
        return step[:, :width].ravel()

    context, superlu = mumps.Context(), splu(matrix)
    context.set_matrix(matrix, symmetric=True)
    context.analyze()
    print(f"{len(column.values) - 1} intervals, {matrix.shape[0]} unknowns:")
    for name, factor, solve in [
        ("ours", column.factor, our_solve),
        ("MUMPS", lambda: context.factor(reuse_analysis=True), lambda: context.solve(side)),
        ("SuperLU", lambda: splu(matrix), lambda: superlu.solve(side)),
    ]:
        times = milliseconds(factor), milliseconds(solve)
        error = np.linalg.norm(matrix @ solve() - side) / np.linalg.norm(side)
        print(f"  {name:8} factor {times[0]:8.1f} ms  solve {times[1]:7.2f} ms  residual {error:.0e}")


def join_milliseconds(span: np.ndarray, count: int) -> float:
    reduction = allocate_reduction(count, span.shape[-1])
    return milliseconds(
        lambda: (reduce(reduction), complete_whole(reduction)), lambda: np.copyto(reduction.spans, span)
    )


def compare_boundaries(span: np.ndarray) -> float:
    """Join P ranks' spans by cyclic reduction, or factor their dense Schur complement. Return one join's
    time.
    """
    size = span.shape[-1]
    print("ranks  cyclic reduction: all joins, longest path  dense Schur complement (ms)")
    for ranks in RANKS:
        pivot = np.block([[span[J], np.eye(size)], [np.eye(size), -span[C]]])
        below = np.kron(np.eye(ranks - 1, k=-1), np.kron([[0, 0], [-1, 0]], span[A]))
        schur = np.asfortranarray(np.kron(np.eye(ranks - 1), pivot) + below + below.T)
        whole = join_milliseconds(span, ranks)
        dense = (
            timeit.timeit(lambda m=schur: scipy.linalg.lapack.dsytrf(m, lwork=64 * len(m)), number=1) * 1e3
        )
        print(f"{ranks:5} {whole:26.2f} {whole / (ranks - 1) * math.log2(ranks):14.2f} {dense:23.1f}")
    return join_milliseconds(span, 2)


def project(column: Column, join: float) -> None:
    """The ranks' work divides by stages; the joins, the messages and the caller's own work do not."""
    solved = column.solved
    problem, start = solved.problem, solved.solution.iterate
    shared, own = column.cycle_milliseconds()
    unread = range(*solved.window.settled_stages(solved.mesh))
    stages, size = len(start), len(problem.entry_mean)
    span, link = (
        3 * size * size * 8,
        2 * start.nbytes + problem.data.nbytes + solved.solution.sensitivities[len(unread) :].nbytes,
    )
    print(f"Projection for {stages} stages: shared {shared:.0f} ms, caller {own:.0f} ms, join {join:.2f} ms,")
    print(f"  span {span / 1e3:.0f} kB, problem and solution {link / 1e6:.1f} MB")
    for ranks in RANKS:
        rounds, small_messages = math.log2(min(ranks, stages)), 5 * solved.solution.iterations + 4
        messages = 2 * link / BANDWIDTH + rounds * (2 * span / BANDWIDTH + small_messages * LATENCY)
        cycle = shared * math.ceil(stages / ranks) / stages + 2 * rounds * join + 1e3 * messages + own
        print(f"{ranks:5} ranks {cycle:7.1f} ms {(shared + own) / cycle:5.1f} x")


if __name__ == "__main__":
    for horizon in (10, 50):
        column = Column(horizon)
        compare_solvers(column)
    project(column, compare_boundaries(column.span()))
