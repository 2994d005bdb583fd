"""Each experiment beside the model."""

import numpy as np

from estimator.fitting.calibration import Optimum
from estimator.fitting.chain import Chain
from estimator.fitting.experiments import Experiment
from estimator.fitting.result import Run
from kkt.kernels import Floats


def describe_runs(optimum: Optimum) -> dict[str, Run]:
    chain = optimum.objective.study.chain
    model = chain.plant.model
    nodes = optimum.point.path.nodes
    runs = {}
    first = 0
    for experiment in chain.experiments:
        rows = nodes[first : first + len(experiment.samples)].T
        first += len(experiment.samples)
        runs[experiment.name] = Run(
            experiment.times,
            dict(zip(model.sensors, experiment.readings["measured"].T.copy(), strict=True)),
            dict(zip(model.sensors, rows[chain.plant.sensor_values].copy(), strict=True)),
            dict(zip(model.states, rows[:, 0].tolist(), strict=False)),
            _reconciled(chain, experiment, rows[chain.plant.unknowns.input_errors]),
        )
    return runs


def sum_of_squares(optimum: Optimum) -> float:
    """Of the residuals over their sds, with the inputs' errors and the noise that sensors share."""
    study = optimum.objective.study
    path = optimum.point.path
    hidden = slice(study.chain.plant.unknowns.parameters.stop, study.chain.plant.nx)
    variances = np.vstack([path.problem.entry_covariance.diagonal(), path.problem.link_variances[:-1]])[
        :, hidden
    ]
    firsts = path.mesh.firsts
    variances[firsts] = np.maximum(variances[firsts], study.chain.prior_sds[hidden] ** 2)
    errors = path.solution.iterate[:, hidden]
    squares = (
        np.nansum(scaled_residuals(optimum) ** 2)
        + (errors[variances > 0] ** 2 / variances[variances > 0]).sum()
    )
    common_sd = optimum.objective.terms.weights.constant_sds[0] if study.weighing.scales else 1.0
    return float(squares * common_sd**2)


def scaled_residuals(optimum: Optimum) -> Floats:
    weights = optimum.objective.weights(optimum.point.vector)
    weighing = optimum.objective.study.weighing
    readings = np.where(weighing.is_censored, weights.values, weighing.measured)
    return (readings - optimum.objective.fitted(optimum.point)) / weights.sds


def _reconciled(chain: Chain, experiment: Experiment, errors: Floats) -> dict[str, Floats]:
    """The noisy inputs, with their errors taken out."""
    plant = chain.plant
    given = dict(zip(plant.model.inputs, experiment.samples[:, chain.rows.inputs].T, strict=True))
    feeds = [plant.channels.feeds[number] for number in plant.unknowns.noisy_feeds]
    return {
        feed.input: given[feed.input] + error
        for feed, error in zip(feeds, errors, strict=True)
        if not feed.delay
    }
