"""The column's KKT matrix in our solver, MUMPS and SuperLU, and a projection to more ranks:

python -m benchmarks.linear_algebra

It needs the python-mumps package, which builds against the system's sequential MUMPS.
"""

import math
import timeit
from collections.abc import Callable

import mumps
import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import splu

from benchmarks.recording import record
from estimator import Estimator
from kkt.linear.cyclic_reduction import A, C, J, Reduction, reduce
from kkt.serial_backend import SerialBackend
from plant_models import load_model

LATENCY, BANDWIDTH = 30e-6, 1.2e9  # assumed for the projection: 10 Gbit/s Ethernet
RANKS = (2, 4, 8, 16, 32, 64)


def milliseconds(work: Callable[[], object]) -> float:
    return float(np.median(timeit.repeat(work, number=1, repeat=7))) * 1e3


def solved_column(horizon: int) -> Estimator:
    model = load_model("column")
    estimator = Estimator(model, horizon=horizon, loss="least_squares")
    for sample in record(model, horizon + 1):
        estimator.update(*sample)
    estimator.prepare()
    return estimator


def assemble(backend: SerialBackend) -> scipy.sparse.csc_array:
    """The whole symmetric matrix, with unknowns in the order of an iterate's rows."""
    layout, pattern, problem = backend._layout, backend._derivatives.pattern, backend._problem
    width, linking, entries = layout.forces, np.arange(layout.free), []
    for k, values in enumerate(backend._values):
        at, links = k * width, k * width + layout.links + linking
        rows = np.r_[layout.duals + pattern.equations, pattern.hessian_rows]
        entries.append((values, at + rows, at + np.r_[pattern.variables, pattern.hessian_columns]))
        entries.append((np.ones(len(links)), links, at + linking))
        if k:
            entries.append((-np.ones(len(links)), links, at - width + layout.exit))
            entries.append((-problem.slack_variances[k - 1] / 2, links, links))
        else:
            entries.append(
                (-problem.entry_covariance.ravel() / 2, links.repeat(len(links)), np.tile(links, len(links)))
            )
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    half = scipy.sparse.csc_array((values, (rows, columns)), shape=(width * len(backend._values),) * 2)
    return (half + half.T).tocsc()


def compare_solvers(backend: SerialBackend) -> None:
    def ours() -> None:
        backend.system.condense(backend._values, backend._scale)
        backend.reduce()

    backend.enter(0, backend._problem.entry_covariance)
    matrix, width = assemble(backend), backend._layout.forces
    residuals, step = np.zeros_like(backend._residuals), np.zeros_like(backend._step)
    side = matrix @ np.random.default_rng(0).normal(size=matrix.shape[0])
    residuals[:, :width] = -side.reshape(-1, width)

    def our_solve() -> np.ndarray:
        backend.system.solve(residuals, step)
        return step[:, :width].ravel()

    context, superlu = mumps.Context(), splu(matrix)
    context.set_matrix(matrix, symmetric=True)
    context.analyze()
    print(f"{len(backend._values) - 1} intervals, {matrix.shape[0]} unknowns:")
    for name, factor, solve in [
        ("ours", ours, our_solve),
        ("MUMPS", lambda: context.factor(reuse_analysis=True), lambda: context.solve(side)),
        ("SuperLU", lambda: splu(matrix), lambda: superlu.solve(side)),
    ]:
        times = milliseconds(factor), milliseconds(solve)
        error = np.linalg.norm(matrix @ solve() - side) / np.linalg.norm(side)
        print(f"  {name:8} factor {times[0]:8.1f} ms  solve {times[1]:7.2f} ms  residual {error:.0e}")


def compare_boundaries(span: np.ndarray) -> float:
    """Join P ranks' spans by cyclic reduction, or factor their dense Schur complement. Return one join's
    time.
    """
    size, pair = span.shape[-1], Reduction.allocate(2, span.shape[-1])
    pair.spans[:2] = span
    print("ranks  cyclic reduction: all joins, longest path  dense Schur complement (ms)")
    for ranks in RANKS:
        tree = Reduction.allocate(ranks, size)
        tree.spans[:ranks] = span
        pivot = np.block([[span[J], np.eye(size)], [np.eye(size), -span[C]]])
        below = np.kron(np.eye(ranks - 1, k=-1), np.kron([[0, 0], [-1, 0]], span[A]))
        schur = np.asfortranarray(np.kron(np.eye(ranks - 1), pivot) + below + below.T)
        whole = milliseconds(lambda tree=tree: reduce(tree))
        dense = (
            timeit.timeit(lambda m=schur: scipy.linalg.lapack.dsytrf(m, lwork=64 * len(m)), number=1) * 1e3
        )
        print(f"{ranks:5} {whole:26.2f} {whole / (ranks - 1) * math.log2(ranks):14.2f} {dense:23.1f}")
    return milliseconds(lambda: reduce(pair))


def project(estimator: Estimator, join: float) -> None:
    """The ranks' work divides by stages; the joins, the messages and the caller's own work do not."""
    tracker = estimator._tracker
    solved, solver = tracker.smoother.solved, tracker.solver
    problem, start = solved.problem, solved.start.resampled(solved.guess().times)
    shared = milliseconds(lambda: (solver.solve(problem, start), solver.hold(0, problem.entry_covariance)))
    own = milliseconds(lambda: tracker.ladder.solve(solved.window, solved.start, solved.ahead)) - shared
    unread = solved.window.settled_stages(solved.nodes)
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
        estimator = solved_column(horizon)
        compare_solvers(estimator._tracker.solver._backend)
    project(
        estimator, compare_boundaries(estimator._tracker.solver._backend.system._reduction.spans[5].copy())
    )
