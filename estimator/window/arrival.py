"""The arrival cost: what the samples that leave the window say about the first state that stays.

It is  1/2 (x - mean)' inv(P) (x - mean).  P is that state's covariance before its own readings, so no reading
counts twice. The mean is placed so that the solution stays a solution: the stages that leave acted on x only
through the multiplier of their link, and the new cost has the same gradient there if  mean = x - P
multiplier. The thesis takes the smoothed state and then discounts the readings that stay. This is the same in
one step.

On a linear model with Gaussian noise this is the Kalman filter's prediction, at any horizon.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from estimator.collocation.trajectory import Trajectory
from estimator.window.solved import SolvedWindow
from estimator.window.square_roots import Gaussian, conditioned, images, predicted_root
from estimator.window.window import Window
from kkt import add_link_covariance, link_sources
from kkt.kernels import Floats, entry, given


def keep_newest(solved: SolvedWindow, count: int) -> Window:
    """The window of the newest samples, with the earlier ones in its arrival cost, and this solution."""
    window, is_final = with_stationary_arrival(solved, count)
    return window if is_final else window._replace(arrival=arrival_at(solved, solved.length - count))


def arrivals(solved: SolvedWindow) -> list[Gaussian]:
    """For each sample of a window that has no anchor."""
    count = len(solved.window.samples)
    means = [_stationary_mean(solved, sample) for sample in range(1, count)]
    if any(mean is None for mean in means):
        means = list(_filtered_means(solved))
    later = zip(means, solved.covariances.priors[1:], strict=True)
    priors = [
        _loosened(Gaussian(mean, root), solved, k)
        for k, (mean, root) in enumerate(later, 1)
        if mean is not None
    ]
    return [solved.window.arrival, *priors]


def newest_arrival(solved: SolvedWindow) -> Gaussian:
    window = solved.window
    if len(window.samples) == 1:
        return window.arrival
    prediction = Gaussian(window.prediction.mean[: solved.columns.nx].copy(), window.prediction.root)
    return _loosened(prediction, solved, -1)


def arrival_at(solved: SolvedWindow, sample: int) -> Gaussian:
    mean = _stationary_mean(solved, sample)
    if mean is None:
        mean = next(itertools.islice(_filtered_means(solved), sample - 1, None))
    return _loosened(Gaussian(mean, solved.covariances.priors[sample]), solved, sample)


@entry
def with_stationary_arrival(solved: SolvedWindow, count: int) -> tuple[Window, bool]:
    """False if the arrival cost must be found in another way, or loosened."""
    window = solved.window
    first = max(solved.length - count, 0)
    mean = _stationary_mean(solved, first) if first else None
    root = solved.covariances.priors[first].copy()  # A view would keep all the others in memory.
    kept = Window(
        samples=window.samples[first:],
        arrival=window.arrival if mean is None else Gaussian(given(mean), root),
        guess=Trajectory(solved.mesh.starts, solved.solution.iterate),
        prediction=window.prediction,
        origin=window.origin,
        since=window.since,
        may_be_wide=solved.is_wide,
        last_objective=np.inf,
        undetermined=window.undetermined,
        anchor=None,
    )
    return kept, not first or (mean is not None and not solved.columns.curved)


@entry
def _stationary_mean(solved: SolvedWindow, sample: int) -> Floats | None:
    solution = solved.solution
    root = solved.covariances.priors[sample]
    row = solution.iterate[solved.mesh.nodes[sample]]
    mean = row[: len(root)].copy()
    cost = 0.0
    for k in range(len(root)):
        standardised = 0.0
        for i in range(len(mean)):
            standardised += root[k, i] * row[solved.columns.link_duals + i]
        for i in range(len(mean)):
            mean[i] -= root[k, i] * standardised
        cost += 0.5 * standardised**2
    # Multipliers mean something only at a stationary point, and cannot stand for more cost than there is.
    is_sound = solution.is_stationary and not solved.is_wide and cost <= abs(solution.objective) + 1
    return mean if is_sound else None


def _filtered_means(solved: SolvedWindow) -> Iterator[Floats]:
    """The same with no multipliers, and so no bounds: a Kalman filter, linearised about the solution."""
    columns = solved.columns
    nx = columns.nx
    nodes = solved.mesh.nodes
    iterate = solved.solution.iterate
    problem = solved.problem
    weights = np.ones((len(iterate), columns.ny))
    weights[nodes] = solved.covariances.weights
    offset = Gaussian(solved.window.arrival.mean - iterate[0, :nx], solved.window.arrival.root)
    for start, stop in itertools.pairwise(nodes.tolist()):
        for k in range(start, stop):
            data = problem.data[k]
            sensitivities = solved.solution.sensitivities[k]
            precisions = data[columns.precisions : columns.losses] * np.sqrt(weights[k])
            if precisions.any():
                jacobian = sensitivities[nx : nx + columns.ny]
                residuals = (
                    data[columns.readings : columns.precisions] - iterate[k, columns.y :][: columns.ny]
                )
                offset = conditioned(offset, jacobian, residuals - jacobian @ offset.mean, precisions)
            miss = link_sources(problem, k, iterate[k, solved.exit]) - iterate[k + 1, :nx]
            disturbance = np.zeros((nx, nx))
            add_link_covariance(problem, k, disturbance)
            root = predicted_root(images(offset.root, sensitivities[:nx], True), disturbance, True)
            offset = Gaussian(sensitivities[:nx] @ offset.mean + miss, root)
        yield iterate[stop, :nx] + offset.mean


def _loosened(prior: Gaussian, solved: SolvedWindow, sample: int) -> Gaussian:
    """Leave it to the sample itself to hold the state on each curved equality.

    The prior lies in a tangent, which meets the curve in one point, and would hold the estimate there.
    So it is widened across the tangent. On a straight equality that would change nothing.
    """
    columns = solved.columns
    if not columns.curved:
        return prior
    gradients = solved.reading_jacobian(sample)[columns.sensors :]
    misses = gradients @ (solved.node_values(sample)[: columns.nx] - prior.mean)
    on_tangent = conditioned(prior, gradients, misses, np.ones(len(gradients)))
    across = gradients[-columns.curved :] * on_tangent.sds
    across *= on_tangent.sds / (np.linalg.norm(across, axis=1, keepdims=True) + 1e-300)
    return Gaussian(on_tangent.mean, predicted_root(on_tangent.root, across.T @ across, True))
