"""Logs as the experiments of a fit."""

from itertools import count
from pathlib import Path

from estimator.fitting.experiments import Samples
from plant_models import Model
from service.errors import Refusal
from service.files.log import read_log


def read_experiments(model: Model, *logs: str | Path) -> dict[str, Samples]:
    """What `estimator.fit` takes. Each log is named by its stem, with -2, -3 and so on after a repeat."""
    paths = [Path(log) for log in logs]
    experiments: dict[str, Samples] = {}
    for number, path in enumerate(paths):
        if path.resolve() in map(Path.resolve, paths[:number]):
            raise Refusal(f"{path} is given twice, so its readings would count double. Give it once.")
        name = path.stem
        if name in experiments:
            taken = {*experiments, *(other.stem for other in paths)}
            name = next(f"{name}-{n}" for n in count(2) if f"{name}-{n}" not in taken)
        experiments[name] = [(sample.time, sample.values) for _, sample in read_log(path, model)]
    return experiments
