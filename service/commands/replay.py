"""`asmhe replay`."""

import logging
from collections.abc import Iterable
from pathlib import Path

from estimator import Estimate, Estimator, SampleError
from estimator.settings import resolve_settings
from plant_models import load_model
from service.commands.assignments import parse_assignments
from service.errors import Refusal
from service.files.log import read_log
from service.files.output import open_output
from service.files.tables import EstimateTable
from service.sample import Sample

logger = logging.getLogger(__name__)


def run(source: str, log: Path, assignments: Iterable[str], out: Path | None, workers: int) -> None:
    settings = parse_assignments(assignments)
    model = load_model(source)
    resolve_settings(model, settings)  # `workers` is a keyword below, but not a setting
    samples = read_log(log, model)
    if out and out.resolve() == log.resolve():
        raise Refusal(f"--out would overwrite the log {log}. Choose another file.")
    with open_output(out) as output, Estimator(model, workers=workers, **settings) as estimator:
        table = EstimateTable(model, output)
        warned: set[str] = set()
        for place, sample in samples:
            estimate = _update(estimator, sample, place)
            table.write(estimate.to_dict())
            for warning in estimate.warnings:
                if warning not in warned:
                    warned.add(warning)
                    logger.warning("%s: %s", place, warning)
        if estimator.estimate is None:
            raise Refusal(f"{log} has a header but no samples. Add one line per sample.")


def _update(estimator: Estimator, sample: Sample, place: str) -> Estimate:
    try:
        return estimator.update(sample.time, sample.values)
    except SampleError as error:
        if error.code != "gap_too_long":
            raise Refusal(f"{place}: {error}") from error
    logger.warning("%s: the gap before this sample is beyond max_gap, so the window restarts here.", place)
    return estimator.update(sample.time, sample.values, restart=True)
