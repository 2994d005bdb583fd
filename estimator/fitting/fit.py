"""Fit a model's parameters to experiments (Zavala, Laird and Biegler, Chem. Eng. Sci. 63, 2008)."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from contextlib import closing
from typing import NamedTuple, get_args

import numpy as np

from estimator.collocation.channels import Conditions
from estimator.collocation.mesh import Mesher
from estimator.collocation.plant import Plant
from estimator.collocation.unknowns import check_has_unknowns
from estimator.errors import SettingsError
from estimator.fitting.calibration import Calibration
from estimator.fitting.chain import Chain
from estimator.fitting.experiments import Samples, Timed, place_in_time, read_experiment
from estimator.fitting.intervals import Intervals
from estimator.fitting.objective import Study
from estimator.fitting.paths import Paths
from estimator.fitting.profile import BetterOptimum
from estimator.fitting.result import Fit
from estimator.fitting.runs import describe_runs
from estimator.fitting.search import Search
from estimator.fitting.summary import summarise
from estimator.fitting.variables import Tuned, Variables
from estimator.fitting.verdict import check_path_was_found, conclude, why_unsound
from estimator.fitting.weighing import Weighing
from estimator.intake.clock import Clock, Time
from estimator.sensors.losses import same_loss
from estimator.settings import Settings, resolve_settings, sensor_losses
from estimator.workers import Workers
from plant_models import Model, ModelError
from plant_models.control_records import Collocation
from plant_models.suggestions import did_you_mean

_MOST_STARTS = 10_000
_SETTINGS = (
    "loss",
    "loss_constants",
    "process_noise",
    "sensor_sd",
    "process_sd",
    "sample_time",
    "collocation",
    "collocation_points",
    "time_limit",
    "parameters",
    "time_origin",
)


class _Asked(NamedTuple):
    has_loss: bool
    collocation: Collocation
    process_noise: bool = False
    tune_noise: bool = False


def fit(
    model: Model,
    experiments: Mapping[str, Samples],
    /,
    *,
    start_time: Time = None,
    validation: Mapping[str, Samples] | None = None,
    tune_noise: bool = False,
    starts: int = 1,
    profile: bool = False,
    workers: int = 0,
    progress: Callable[[str], object] = lambda _: None,
    **settings: object,
) -> Fit:
    """Each experiment is named, and is a series of (time, values), which may go on with restart, sds and set.

    At least that many `starts` are tried. Raises FitError if no answer is found, or the best one has stalled.
    """
    # With no states the times only order the rows, so they may be left out.
    sample_time = settings.get(
        "sample_time", model.settings.get("sample_time", None if model.states else 1.0)
    )
    resolved = _resolve(model, settings)
    if not experiments:
        raise SettingsError("There is nothing to fit to. Give at least one experiment.")
    if type(starts) is not int or not 1 <= starts <= _MOST_STARTS:
        raise SettingsError(f"starts is {starts!r}. Give a whole number from 1 to {_MOST_STARTS}.")
    if not (tune_noise or any(parameter.estimate for parameter in model.parameters.values())):
        raise ModelError(f'{model.source}: has no parameter to fit. Mark some with "estimate = true".')

    check_has_unknowns(model)
    _check_correlations(model)
    clock = Clock(resolved.model_copy(update={"sample_time": sample_time}), model.seconds_per_unit)

    def read(group: Mapping[str, Samples]) -> dict[str, list[Timed]]:
        return {name: place_in_time(name, samples, start_time, clock) for name, samples in group.items()}

    fitting = read(experiments)
    checking = read(validation or {})
    if sample_time is None:
        resolved = resolved.model_copy(update={"sample_time": _usual_interval(fitting)})

    asked = _Asked(
        "loss" in settings, _collocation(settings), bool(settings.get("process_noise")), tune_noise
    )
    # A wild trial point may overflow. It is then rejected for not being finite.
    with closing(Workers(workers)) as ranks, np.errstate(over="ignore"):
        study = _study(model, resolved, asked, fitting, ranks)
        check = (
            _study(model, resolved, _Asked(asked.has_loss, asked.collocation), checking, ranks)
            if checking
            else None
        )
        search = Search(Calibration(study, progress))
        search.run(starts)
        while True:
            intervals = Intervals(search.calibration, conclude(search))
            try:
                result = summarise(
                    search, intervals, intervals.profiled() if profile else intervals.linearised()
                )
                break
            except BetterOptimum as better:
                search.add(
                    search.calibration.settled(better.optimum.objective, better.optimum.point), count=0
                )
        if check:
            _validate(result, Search(Calibration(check, progress)), search)
    return dataclasses.replace(result, is_profiled=profile)


def _validate(result: Fit, check: Search, fitted: Search) -> None:
    """The shared parameters are now known; only what belongs to each experiment is fitted."""
    study = check.calibration.study
    study.variables.fix_shared(fitted.endings[0].optimum.point.vector)
    check.run(1)
    check_path_was_found(check)
    ending = check.endings[0]
    result.validation.update(describe_runs(ending.optimum))
    notices = [notice for experiment in study.chain.experiments for notice in experiment.notices]
    warnings = [*notices, *ending.optimum.warnings, *([] if ending.is_sound else [why_unsound(ending)])]
    result.warnings.extend(f"Validation: {warning}" for warning in warnings)


def _resolve(model: Model, settings: Mapping[str, object]) -> Settings:
    for key in settings:
        if key not in _SETTINGS:
            raise SettingsError(f"setting {key} is unknown in a fit.{did_you_mean(key, _SETTINGS)}")
    if not isinstance(settings.get("process_noise", False), bool):
        raise SettingsError(f"setting process_noise is {settings['process_noise']!r}. Give true or false.")
    defaults = {"loss": "least_squares", "time_limit": 3600.0}
    if not (model.discrete or "sample_time" in model.settings):
        defaults["sample_time"] = 1.0  # until the data are read
    shared = {key: value for key, value in settings.items() if key not in ("process_noise", "collocation")}
    return resolve_settings(model, defaults | shared)


def _collocation(settings: Mapping[str, object]) -> Collocation:
    given = settings.get("collocation", "radau")
    kinds: tuple[Collocation, ...] = get_args(Collocation)
    for kind in kinds:
        if given == kind:
            return kind
    raise SettingsError(f'setting collocation is {given!r}. Give "radau" or "legendre".')


def _check_correlations(model: Model) -> None:
    shared = {name for name, record in model.estimated_parameters.items() if not record.per_experiment}
    for kind, first, second, _ in model.correlations.entries():
        pair = {str(first), str(second)}
        if kind == "initial" and not (pair <= shared or pair <= model.states.keys()):
            raise ModelError(
                f'{model.source}: correlations.initial pairs "{first}" and "{second}", but a fit can only '
                "pair two states, or two parameters that all experiments share. Remove the pair."
            )


def _usual_interval(experiments: Mapping[str, list[Timed]]) -> float:
    intervals = np.concatenate([np.diff([sample.time for sample in each]) for each in experiments.values()])
    return float(np.median(intervals[intervals > 0])) if intervals.any() else 1.0


def _study(
    model: Model, settings: Settings, asked: _Asked, timed: Mapping[str, list[Timed]], ranks: Workers
) -> Study:
    unstated = {name: 1.0 for name, sensor in model.sensors.items() if not sensor.has_noise}
    is_disturbed = asked.process_noise or asked.tune_noise
    process_sds = settings.process_sd if is_disturbed else dict.fromkeys(model.states, 0.0)
    interval = settings.sample_time if model.discrete else min(settings.sample_time, _usual_interval(timed))
    conditions = Conditions(
        interval, settings.collocation_points, settings.parameters, collocation=asked.collocation
    )
    plant = Plant(model, unstated | settings.sensor_sd, process_sds, conditions)
    experiments = [read_experiment(plant, name, samples) for name, samples in timed.items()]
    span = sum(np.ptp(experiment.times) for experiment in experiments)
    samples = sum(len(experiment.times) for experiment in experiments)
    longest = max(_usual_interval(timed), span / (4 * samples) if plant.moving else span)
    is_stepped = model.discrete or (is_disturbed and plant.moving)
    chain = Chain(
        plant, experiments, Mesher(plant, settings.sample_time if is_stepped else math.inf, longest)
    )

    # The losses that a model chooses for estimation apply only if one is asked for here.
    losses = sensor_losses(model, settings) if asked.has_loss else same_loss("least_squares", plant.sensors)
    states_noise = len(unstated) < plant.sensors or settings.sensor_sd or plant.unknowns.noisy_feeds
    weighing = Weighing(plant, experiments, losses, scales=not (states_noise or is_disturbed))
    none = np.zeros(0, int)
    tuned = Tuned(weighing.tunable, np.arange(len(model.states))) if asked.tune_noise else Tuned(none, none)
    noise_rates = plant.process_variances[: plant.moving] / settings.sample_time * asked.process_noise
    paths = Paths(chain, ranks.solver(chain.stage, settings.time_limit, 0))
    return Study(chain, paths, weighing, Variables(chain, tuned), noise_rates, settings.sample_time)
