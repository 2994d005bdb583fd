"""Run the checks, each only once those that it relies on have passed."""

from collections.abc import Iterator

from estimator.collocation.plant import Plant
from estimator.collocation.unknowns import check_has_unknowns
from estimator.diagnosis.accuracy import check_collocation
from estimator.diagnosis.algebraics import check_rank, check_roots, check_structure, describe_reduction
from estimator.diagnosis.dead_times import check_dead_times
from estimator.diagnosis.findings import Finding, listed
from estimator.diagnosis.finiteness import check_finite
from estimator.diagnosis.names import check_names
from estimator.diagnosis.observability import check_observability
from estimator.diagnosis.plain_model import plain_model
from estimator.diagnosis.resolution import check_resolution
from estimator.diagnosis.start import Start
from estimator.diagnosis.trial_run import check_trial_run
from estimator.settings import resolve_settings, sensor_losses
from plant_models import Model, ModelError


def diagnose(model: Model, /, **overrides: object) -> list[Finding]:
    """The overrides are settings, as for Estimator. Raises SettingsError or ModelError."""
    model.equations()
    if model.sensors:
        check_has_unknowns(model)
    elif not model.states:
        raise ModelError(f"{model.source}: has no sensors and no states. Declare a state to steer.")
    timed = "sample_time" in model.settings | overrides
    settings = resolve_settings(model, overrides if timed else overrides | {"sample_time": 1.0})
    sensor_losses(model, settings)
    findings = [
        *_check_estimation_needs(model, timed),
        *check_names(model),
        *describe_reduction(model),
        *check_dead_times(model, settings),
    ]

    plain = plain_model(model, settings.parameters)
    start = Start.declared(Plant(plain))
    if errors := [*check_structure(model)] or [*check_finite(start)] or [*check_rank(start, solved=False)]:
        return findings + errors
    try:
        start = start.solved()
    except ModelError as error:
        return [*findings, Finding("error", str(error).removeprefix(f"{model.source}: "))]
    if errors := [*check_finite(start)] or [*check_rank(start, solved=True)]:
        return findings + errors

    findings += check_roots(start)
    if not model.sensors:
        return findings
    findings += check_observability(start, settings.sample_time)
    if timed and start.plant.is_integrated:
        findings += check_collocation(plain, start, settings)
    is_complete = timed and all(sensor.has_noise for sensor in model.sensors.values())
    if is_complete and not any(finding.severity == "warning" for finding in findings):
        findings += check_trial_run(model, start, settings)
    if timed:
        findings += check_resolution(model, settings.sample_time, settings.parameters)
    return findings


def _check_estimation_needs(model: Model, timed: bool) -> Iterator[Finding]:
    if not model.sensors:
        yield Finding("note", "has no sensors, so it can be planned for and simulated, but not estimated.")
    elif not timed:
        yield Finding(
            "warning",
            "estimator.sample_time is missing. Fitting can do without it, but estimation and the check of "
            "collocation error cannot. Give the usual interval between samples.",
        )
    if bare := [f"sensors.{name}" for name, sensor in model.sensors.items() if not sensor.has_noise]:
        yield Finding(
            "warning",
            f"{listed(bare)}: no sd is given. Fitting can do without it, but estimation cannot. "
            'Add "sd = ...", the size of the noise.',
        )
