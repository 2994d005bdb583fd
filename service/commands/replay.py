"""`asmhe replay`."""

import logging
from collections.abc import Iterable, Sequence
from pathlib import Path

from estimator import Estimate, Estimator, SampleError
from service.commands.log_run import LogRun
from service.commands.progress import progress
from service.errors import Refusal
from service.files.reading.options import ReadOptions
from service.files.reading.packing import is_packed
from service.files.reading.source import Source
from service.offline import update_across_gaps
from service.sample import Sample

logger = logging.getLogger(__name__)


def run(
    source: str,
    logs: Sequence[Path],
    assignments: Iterable[str],
    out: Path | None,
    picture: Path | None,
    workers: int,
    options: ReadOptions,
) -> None:
    job = LogRun(source, logs, assignments, out, picture, options)
    # Where rows are joined, their count says little.
    total = None if logs[1:] or options.replicates else _count_rows(logs[0])
    with (
        job.recording(job.model.name) as record,
        progress("Replaying", total, prints=out is None) as advance,
        Estimator(job.model, workers=workers, **job.overrides) as estimator,
    ):
        for place, sample in job.samples:
            record(place, _update(estimator, sample, place))
            advance()


def _count_rows(log: Path) -> int | None:
    if not log.is_file() or is_packed(Source.of_file(log, logger.warning)):
        return None  # A pipe can be read only once, and a packed file has no lines.
    with log.open("rb") as file:
        return sum(not line.isspace() for line in file) - 1


def _update(estimator: Estimator, sample: Sample, place: str) -> Estimate:
    try:
        return update_across_gaps(estimator, sample, place)
    except SampleError as error:
        raise Refusal(f"{place}: {error}") from error
