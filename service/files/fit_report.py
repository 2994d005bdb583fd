"""A fit as text for a person."""

import math
from collections.abc import Iterator, Sequence
from itertools import combinations

from estimator import Fit
from plant_models import Model

STRONG, MOST_CORRELATIONS = 0.9, 10


def fit_report(found: Fit, model: Model) -> str:
    sections = [
        _parameters(found, model),
        found.undetermined,
        _correlations(found),
        _errors(found, model),
        _noise(found, model),
        _totals(found),
    ]
    return "\n\n".join(filter(None, map("\n".join, sections)))


def correlated_pairs(found: Fit) -> list[tuple[str, str, float]]:
    """Every pair of determined parameters, the most correlated first."""
    matrix, names = found.correlations, list(found.parameters)
    pairs = [(names[i], names[j], matrix[i, j]) for i, j in combinations(range(len(names)), 2)]
    return sorted((pair for pair in pairs if math.isfinite(pair[2])), key=lambda pair: -abs(pair[2]))


def _parameters(found: Fit, model: Model) -> Iterator[str]:
    rows = []
    for name, (value, sd, low, high, on_bound) in found.parameters.items():
        is_known = math.isfinite(sd)
        spread = [f"{sd:.3g}", f"{low:.6g} to {high:.6g}"] if is_known else ["-", "-"]
        flags = ", ".join(["on a bound"] * on_bound + ["undetermined"] * (not is_known))
        rows.append([name, f"{value:.6g}", *spread, model.parameters[name.partition("[")[0]].unit, flags])
    return _table(["parameter", "value", "sd", "95 % interval", "unit", "note"], rows)


def _correlations(found: Fit) -> Iterator[str]:
    strong = [[f"{a}, {b}", f"{r:+.4f}"] for a, b, r in correlated_pairs(found) if abs(r) >= STRONG]
    yield from _table(["strongly correlated", "correlation"], strong[:MOST_CORRELATIONS])
    if len(strong) > MOST_CORRELATIONS:
        yield f"and {len(strong) - MOST_CORRELATIONS} more, which --json lists"


def _errors(found: Fit, model: Model) -> Iterator[str]:
    rows = [
        [name + mark, sensor, f"{error:.4g}", model.sensors[sensor].unit]
        for mark, runs in (("", found.experiments), (" (validation)", found.validation))
        for name, run in runs.items()
        for sensor, error in run.rmse.items()
    ]
    return _table(["experiment", "sensor", "RMSE", "unit"], rows)


def _noise(found: Fit, model: Model) -> Iterator[str]:
    if found.noise:
        read = {name for run in found.experiments.values() for name in run.rmse}
        rows = [
            [f"sensors.{name}.sd", f"{sd:.3g}"]
            for name, sd in found.noise["sensor_sd"].items()
            if name in read
        ]
        rows += [[f"states.{name}.process_sd", f"{sd:.3g}"] for name, sd in found.noise["process_sd"].items()]
        rows += [["estimator.sample_time", f"{found.noise['sample_time']:.6g} {model.time_unit}"]]
        yield from _table(["tuned noise", "value"], rows)


def _totals(found: Fit) -> Iterator[str]:
    yield f"Sum of squares {found.sum_of_squares:.7g}, with {found.degrees_of_freedom} degrees of freedom."
    if found.residual_sd is not None:
        yield f"No sensor gives an sd, so the residuals' own, {found.residual_sd:.4g}, sets the intervals."


def _table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> Iterator[str]:
    """Nothing is cut to fit a terminal. Empty columns are left out."""
    columns = [column for column in zip(header, *rows, strict=True) if any(column[1:])]
    widths = [max(map(len, column)) for column in columns]
    for row in zip(*columns, strict=True):
        yield "  ".join(map(str.ljust, row, widths)).rstrip()
