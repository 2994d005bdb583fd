"""From the best ending of a search to a `Fit`."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from estimator.fitting.calibration import LEAST_SLACK, Optimum
from estimator.fitting.information import AS_GOOD, leaders_of
from estimator.fitting.intervals import Intervals
from estimator.fitting.reduced import Box
from estimator.fitting.result import Fit, FittedParameter, LocalOptimum
from estimator.fitting.runs import describe_runs, scaled_residuals, sum_of_squares
from estimator.fitting.search import Search
from kkt.kernels import Floats


def summarise(search: Search, intervals: Intervals, ends: Box) -> Fit:
    best = search.endings[0]
    optimum = best.optimum
    study = search.calibration.study
    variables = study.variables
    found = best.uncertainty
    is_parameter = variables.is_parameter[found.indices]
    names = [variables.name(index) for index in found.indices]
    fitted = [_fitted(intervals, ends, number) for number in range(len(names))]
    parameters = {
        name: each for name, each, wanted in zip(names, fitted, is_parameter, strict=True) if wanted
    }
    levels = {name: _as_sd(each) for name, each in zip(names, fitted, strict=True) if name not in parameters}
    directions = found.open_directions[:, is_parameter]
    optima = list(_optima(search))
    elements = len(optimum.point.path.mesh.starts)
    warnings = [notice for experiment in study.chain.experiments for notice in experiment.notices]
    warnings += [*optimum.warnings, *intervals.warnings, *_warnings(search, intervals, levels, optima)]
    return Fit(
        parameters=parameters,
        covariance=intervals.covariance[np.ix_(is_parameter, is_parameter)],
        sum_of_squares=sum_of_squares(optimum),
        residual_sd=intervals.residual_sd,
        degrees_of_freedom=intervals.freedom,
        undetermined=_name_open_directions(directions, list(parameters), found.sizes[is_parameter]),
        experiments=describe_runs(optimum),
        validation={},
        noise=_noise_settings(optimum, levels) if levels else None,
        warnings=warnings,
        elements=elements,
        variables=elements * study.chain.stage.layout.duals,
        iterations=study.paths.iterations,
        noise_levels=levels,
        optima=optima,
        starts=search.tried,
        slack=LEAST_SLACK * bool(optimum.objective.terms.slack.any()),
    )


def _fitted(intervals: Intervals, ends: Box, number: int) -> FittedParameter:
    numbers = intervals.values[number], intervals.sds[number], ends.lower[number], ends.upper[number]
    value, sd, low, high = map(float, numbers)
    return FittedParameter(value, sd, low, high, bool(intervals.is_on_bound[number]))


def _as_sd(variance: FittedParameter) -> FittedParameter:
    """Near 0, where a root has no slope, its sd is the root of the variance's."""
    value = math.sqrt(variance.value)
    sd = min(variance.sd / (2 * value) if value else math.inf, math.sqrt(variance.sd))
    return FittedParameter(value, sd, math.sqrt(variance.low), math.sqrt(variance.high), variance.on_bound)


def _noise_settings(optimum: Optimum, levels: dict[str, FittedParameter]) -> dict[str, Any]:
    study = optimum.objective.study
    model = study.chain.plant.model
    sds = optimum.objective.weights(optimum.point.vector).constant_sds.tolist()
    return {
        "sample_time": study.sample_time,
        "sensor_sd": {name: sd for name, sd in zip(model.sensors, sds, strict=True) if sd},
        "process_sd": {name: levels[f"states.{name}.process_sd"].value for name in model.states},
    }


def _optima(search: Search) -> Iterator[LocalOptimum]:
    variables = search.calibration.study.variables
    best = search.endings[0]
    for ending, count in zip(search.endings, search.counts, strict=True):
        if ending.is_sound:
            vector = ending.optimum.point.vector
            values = {
                variables.name(index): vector.item(index)
                for index in np.flatnonzero(variables.is_parameter).tolist()
            }
            excess = max(ending.deviance - best.deviance, 0.0)
            yield LocalOptimum(values, sum_of_squares(ending.optimum), excess, count)


def _warnings(
    search: Search, intervals: Intervals, levels: dict[str, FittedParameter], optima: list[LocalOptimum]
) -> Iterator[str]:
    best = search.endings[0]
    tried = f" {search.tried} starts found nothing better." if search.tried > 1 else ""
    if best.misfit.is_large and intervals.freedom > 0:
        ratio = math.sqrt(best.misfit.squares / intervals.freedom)
        yield _outlier(best.optimum) or (
            f"The residuals are {ratio:.2g} times the sensors' sds, so the intervals are too narrow. Improve "
            f"the model, remove the sds, or tune the noise.{tried}"
        )
    elif best.misfit.is_wandering:
        yield (
            "Neighbouring residuals are alike, so the intervals are too narrow. Improve the model, or tune "
            f"the noise.{tried}"
        )
    elif ratios := best.misfit.poor_experiments:
        worst = max(ratios, key=ratios.__getitem__)
        others = f" Those of {len(ratios) - 1} more are too large as well." * (len(ratios) > 1)
        yield (
            f"The residuals of {worst} are {ratios[worst]:.2g} times the sensors' sds, which chance does not "
            f"explain.{others} Check the readings, or give closer starting values."
        )
    if best.optimum.descent.distance > 0.1:
        yield f"The optimum lies on a kink, and is only known to {best.optimum.descent.distance:.1g} sd."
    if rivals := sum(other.excess < AS_GOOD for other in optima[1:]):
        others = "Another optimum fits" if rivals == 1 else f"{rivals} other optima fit"
        yield f"{others} about as well. The intervals are of this one alone."
    if unknown := [name for name, level in levels.items() if math.isinf(level.sd)]:
        yield f"The data do not determine these noise levels, or only together: {', '.join(unknown)}."


def _outlier(optimum: Optimum) -> str | None:
    """Name the worst reading, if it alone makes most of the sum of squares."""
    squares = np.nan_to_num(scaled_residuals(optimum)) ** 2
    row, sensor = np.unravel_index(squares.argmax(), squares.shape)
    study = optimum.objective.study
    if 2 * squares[row, sensor] < squares.sum() or study.weighing.is_robust:
        return None
    name, time = [(each.name, time) for each in study.chain.experiments for time in each.times.tolist()][row]
    reading = f"{list(study.chain.plant.model.sensors)[sensor]} = {study.weighing.measured[row, sensor]:g}"
    return (
        f"One reading makes most of the sum of squares: {reading} at t = {time:g} in {name}. Under least "
        "squares it bends the fit, so correct it, or set loss to fair."
    )


def _name_open_directions(directions: Floats, names: list[str], scales: Floats) -> list[str]:
    directions = directions[directions.any(axis=1)]
    if not len(directions):
        return []
    # Those that also move noise levels may be alike in the parameters.
    _, strengths, axes = np.linalg.svd(directions / scales / np.abs(directions / scales).max(axis=1)[:, None])
    directions = axes[: (strengths > 1e-6).sum()] * scales
    # Any mixture of open directions is open. This one gives each a parameter that no other moves.
    leaders = leaders_of(directions / scales)
    sentences = []
    for leader, moves in zip(leaders, np.linalg.solve(directions[:, leaders], directions), strict=True):
        name = names[leader]
        moved = np.abs(moves) / scales > 1e-6 / scales[leader]
        others = ", ".join(f"{names[i]} by {moves[i]:.3g}" for i in np.flatnonzero(moved) if i != leader)
        what = f"a combination: each unit of {name} is made up for by changing {others}" if others else name
        sentences.append(f"The data do not determine {what}. Fix {name}, give it an initial_sd, or add data.")
    return sentences
