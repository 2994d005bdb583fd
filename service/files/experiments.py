"""Logs as the experiments of a fit."""

import logging
import re
from collections.abc import Mapping
from itertools import count
from os import PathLike
from pathlib import Path
from typing import Any

from plant_models import Model
from plant_models.suggestions import did_you_mean
from service.errors import Refusal
from service.files.frames import DataFrame, Frame, is_frame
from service.files.reading.log import read_log
from service.files.reading.options import ReadOptions
from service.files.reading.source import Source, check_distinct

logger = logging.getLogger(__name__)


class Experiment(list[tuple[Any, ...]]):
    """Samples, which remember their lines. One with nothing else to say is just its time and values."""

    def __init__(self, source: Source, model: Model, options: ReadOptions) -> None:
        rows = list(read_log(source, model, options, uses_every_row=True))
        super().__init__(sample if sample.sds or sample.set else sample[:2] for _, sample in rows)
        self.places = [source.place(line) for line, _ in rows]


def read_experiments(model: Model, *logs: str | Path | DataFrame, **options: Any) -> dict[str, Experiment]:
    """What `fit` takes. Each log is named by its stem, or "frame", with -2, -3 and so on after a repeat.

    The options are those of the commands: map, decimal, date_order, time_unit, timezone, good and sheet.
    """
    known = vars(ReadOptions())
    for key in options.keys() - known:
        raise Refusal(f'"{key}" is not an option for reading logs.{did_you_mean(key, known)}')
    check_distinct([Path(log) for log in logs if isinstance(log, str | PathLike)])
    experiments: dict[str, Experiment] = {}
    for log in logs:
        name = _name(log)
        if name in experiments:
            taken = {*experiments, *map(_name, logs)}
            name = next(f"{name}-{n}" for n in count(2) if f"{name}-{n}" not in taken)
        experiments[name] = Experiment(_source(log), model, ReadOptions(**options))
    return experiments


def _source(log: Any) -> Source:
    return Frame(log).source(logger.warning) if is_frame(log) else Source.of_file(Path(log), logger.warning)


def _name(log: Any) -> str:
    if is_frame(log):
        return "frame"
    path = Path(log)
    return Path(path.stem).stem if path.suffix.lower() == ".gz" else path.stem


def with_line(message: str, *groups: Mapping[str, Experiment]) -> str:
    """A fit's complaint about "run: sample 3", with that sample's file and line instead."""
    if parts := re.match(r"(.+?): sample (\d+)(: .*)", message):
        runs = [group[parts[1]] for group in groups if parts[1] in group]
        if len(runs) == 1:
            return runs[0].places[int(parts[2]) - 1] + parts[3]
    return message
