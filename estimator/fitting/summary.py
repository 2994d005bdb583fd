"""From a finished calibration to a `Fit`."""

import math

import numpy as np
from scipy.special import ndtri, stdtrit

from estimator.fitting.calibration import WIDE, Calibration
from estimator.fitting.identifiability import WIDENING, find_undetermined
from estimator.fitting.result import Fit, FittedParameter, Run


def summarise(calibration: Calibration, tuned_interval: float | None) -> Fit:
    """`tuned_interval` is the sample time, if the noise levels were tuned."""
    chain, plant, scaled = calibration.chain, calibration.chain.plant, calibration.scales_sds
    calibration.scales_sds = False  # so that both covariances below have the same sds
    experiments, places = calibration.parameter_places()
    names = [
        plant.parameter_names[place - plant.moving] + ("" if chain.shared[place] else f"[{chain.experiments[number].name}]")
        for number, place in zip(experiments, places, strict=True)
    ]
    covariances = []
    for width in (WIDE / WIDENING, WIDE):
        calibration.solve(width=width)
        covariances.append(calibration.covariance())
    is_open, undetermined = find_undetermined(covariances[0], covariances[1], names)
    covariance = np.where(is_open | is_open[:, None], np.nan, covariances[1])

    runs = describe_runs(calibration)
    squares = float(np.nansum(((calibration.readings - calibration.fitted()) / (1 if scaled else calibration.sensor_sds)) ** 2))
    for experiment, run in zip(chain.experiments, runs.values(), strict=True):
        for name, values in run.inputs.items():
            given = experiment.given_inputs[:, list(plant.model.inputs).index(name)]
            squares += float(np.nansum(((given - values) / plant.model.inputs[name].sd) ** 2))
    is_free = np.isnan(calibration.prior_sds)
    unknowns = is_free[places].sum() - len(undetermined) + is_free[: plant.moving].sum() * len(runs)
    freedom, residual_sd, warnings = int(np.isfinite(calibration.readings).sum() - unknowns), None, calibration.warnings
    if scaled and freedom > 0:
        residual_sd = math.sqrt(squares / freedom)
        covariance *= (residual_sd / calibration.sensor_sds[0]) ** 2
    elif scaled:
        covariance[:] = np.nan
        warnings.append("There are too few readings to judge the noise, so there are no sds. Give each sensor an sd.")
    elif freedom > 0 and squares > 2 * freedom + 20:
        warnings.append(
            f"The residuals are {math.sqrt(squares / freedom):.2g} times the sensors' sds, so the intervals are too "
            "narrow. Improve the model, remove the sds, or tune the noise."
        )

    parameters, reach = {}, ndtri(0.975) if residual_sd is None else stdtrit(freedom, 0.975)
    sds, scales = np.nan_to_num(covariance.diagonal(), nan=np.inf, posinf=np.inf) ** 0.5, calibration.scales()
    for name, place, value, sd in zip(names, places, calibration.parameter_values(), sds.tolist(), strict=True):
        low, value, high = np.clip([value - reach * sd, value, value + reach * sd], plant.lower[place], plant.upper[place]).tolist()
        margin = min(value - plant.lower[place], plant.upper[place] - value)
        on_bound = margin < 1e-9 * scales[place] + (1e-3 * sd if sd < math.inf else 0)
        parameters[name] = FittedParameter(value, sd, low, high, bool(on_bound))

    noise = None
    if tuned_interval:
        process_sds = np.sqrt(calibration.noise_rates * tuned_interval)
        noise = {
            "sample_time": tuned_interval,
            "sensor_sd": dict(zip(plant.model.sensors, calibration.sensor_sds.tolist(), strict=True)),
            "process_sd": dict(zip(plant.model.states, process_sds.tolist(), strict=True)),
        }
    elements = len(calibration.mesh.samples)
    return Fit(parameters, covariance, squares, residual_sd, freedom, undetermined, runs, {}, noise, warnings, elements, calibration.iterations)


def describe_runs(calibration: Calibration) -> dict[str, Run]:
    chain, model, runs = calibration.chain, calibration.chain.plant.model, {}
    for number, experiment in enumerate(chain.experiments):
        rows = calibration.last.solution.iterate[calibration.mesh.nodes(number)].T
        runs[experiment.name] = Run(
            experiment.times,
            dict(zip(model.sensors, experiment.readings.T, strict=True)),
            dict(zip(model.sensors, rows[chain.transcription.columns.y :].copy(), strict=False)),
            dict(zip(model.states, rows[:, 0].tolist(), strict=False)),
            dict(zip(chain.plant.reconciled, rows[chain.parameters.stop : chain.plant.nx].copy(), strict=True)),
        )
    return runs
