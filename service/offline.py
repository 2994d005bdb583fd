"""Replay and smooth a whole log from Python: a frame, a file or a list of samples."""

import logging
import reprlib
from collections.abc import Callable, Iterable
from io import StringIO
from pathlib import Path
from typing import Any, TypeVar, overload

import estimator
from estimator import Estimate, Estimator, SampleError
from estimator.settings import resolve_settings
from estimator.workers import Pool
from plant_models import Model
from service.errors import Refusal
from service.files.frames import DataFrame, Frame, is_frame
from service.files.reading.merging import read_logs
from service.files.reading.options import ReadOptions
from service.files.reading.source import Source
from service.files.tables import EstimateTable
from service.sample import Sample

AnyFrame = TypeVar("AnyFrame", bound=DataFrame)
Log = str | Path | Iterable[tuple[Any, ...]]
Method = Callable[..., list[Estimate]]

logger = logging.getLogger(__name__)


@overload
def replay(model: Model, log: AnyFrame, /, **keywords: Any) -> AnyFrame: ...
@overload
def replay(model: Model, log: Log, /, **keywords: Any) -> list[Estimate]: ...
def replay(model: Model, log: Any, /, **keywords: Any) -> Any:
    """The estimate after each sample, from that and the earlier ones.

    A pandas or Polars frame gives one with the columns of `asmhe replay`. A path, or samples as
    (time, values, restart, sds, set), give a list. The keywords are `workers`, the estimator's settings, and
    the options for reading logs, such as `map`.
    """
    return _run(_replay_samples, model, log, keywords)


@overload
def smooth(model: Model, log: AnyFrame, /, **keywords: Any) -> AnyFrame: ...
@overload
def smooth(model: Model, log: Log, /, **keywords: Any) -> list[Estimate]: ...
def smooth(model: Model, log: Any, /, **keywords: Any) -> Any:
    """The estimate at each time, from all of the samples. It takes and gives what `replay` does."""
    return _run(estimator.smooth, model, log, keywords)


def update_across_gaps(mhe: Estimator, sample: Sample, place: str) -> Estimate:
    """A log cannot be asked to send a sample again with `restart`."""
    time, values, restart, sds, set = sample
    try:
        return mhe.update(time, values, restart=restart, sds=sds, set=set)
    except SampleError as error:
        if error.code != "gap_too_long" or restart:
            raise
    logger.warning("%s: the gap before this sample is beyond max_gap, so the window restarts here.", place)
    return mhe.update(time, values, restart=True, sds=sds, set=set)


def _replay_samples(
    model: Model, samples: Iterable[tuple[Any, ...]], /, *, workers: int | Pool = 0, **settings: object
) -> list[Estimate]:
    estimates = []
    with Estimator(model, workers=workers, **settings) as mhe:
        for index, sample in enumerate(samples):
            try:
                estimates.append(update_across_gaps(mhe, Sample(*sample), f"time {sample[0]}"))
            except SampleError as error:
                error.index = index
                raise
    return estimates


def _run(method: Method, model: Model, log: Any, keywords: dict[str, Any]) -> Any:
    if not isinstance(model, Model):
        raise TypeError(
            f"The first argument must be a Model, not {type(model).__name__}. Pass load_model(...)."
        )
    if isinstance(log, str | Path):
        return _run_over(Source.of_file(Path(log), logger.warning), method, model, keywords)
    if not is_frame(log):
        return method(model, _checked_samples(log), **keywords)
    frame = Frame(log)
    estimates = _run_over(frame.source(logger.warning), method, model, keywords)
    text = StringIO()
    table = EstimateTable(model, text, keywords.get("max_late"))
    for estimate in estimates:
        table.write(estimate.to_dict())
    return frame.like(text.getvalue())


def _checked_samples(log: Iterable[Any]) -> list[Any]:
    samples = list(log)
    for index, sample in enumerate(samples):
        if not (isinstance(sample, tuple | list) and 2 <= len(sample) <= len(Sample._fields)):
            raise TypeError(
                f"Item {index} of the log is {reprlib.repr(sample)}, which is no sample. Give a DataFrame, "
                'a path, or pairs of a time and values, such as [(0, {"T1": 21.5})].'
            )
    return samples


def _run_over(source: Source, method: Method, model: Model, keywords: dict[str, Any]) -> list[Estimate]:
    overrides = dict(keywords)
    workers = overrides.pop("workers", 0)
    options = ReadOptions(**{key: overrides.pop(key) for key in vars(ReadOptions()) if key in overrides})
    settings = resolve_settings(model, overrides)
    rows = list(read_logs([source], model, options, settings.sample_time, settings.latest))
    try:
        return method(model, [sample for _, sample in rows], workers=workers, **overrides)
    except SampleError as error:
        place, _ = rows[error.index or 0]
        raise Refusal(f"{place}: {error}", error.code) from error
