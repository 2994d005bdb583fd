"""An estimator's memory as plain data for JSON. Users store it, so later releases must read it."""

import itertools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.recfunctions import structured_to_unstructured, unstructured_to_structured

from estimator.collocation.trajectory import Trajectory
from estimator.errors import SettingsError
from estimator.first_checkpoints import from_version_1
from estimator.intake.schedule import Epoch
from estimator.parts import Parts
from estimator.readout.answer import Answer
from estimator.sensors.health import REPORT
from estimator.sensors.track_record import TRACK_RECORD
from estimator.window.archive import Entry
from estimator.window.recovery.review import RecoveryMemory
from estimator.window.square_roots import Gaussian
from estimator.window.window import Undetermined, Window
from kkt.kernels import Floats, Records

VERSION = 2
READABLE_VERSIONS = (1, 2)


class Memory(NamedTuple):
    """The window is kept unsolved, with its start, so that solving it again gives the very same numbers."""

    window: Window
    is_solved: bool
    answer: Answer
    times: tuple[float, ...]  # the clock's
    last_late_use: float


def to_plain(memory: Memory, parts: Parts) -> dict[str, Any]:
    """With all that the parts remember, but for the epochs."""
    window = memory.window
    recovery = parts.recovery.memory()
    arrays = {
        "samples": window.samples,
        "arrival_mean": window.arrival.mean,
        "arrival_root": window.arrival.root,
        "is_solved": memory.is_solved,
        "start_times": window.guess.starts,
        "start_rows": window.guess.rows,  # only a hint: each begins with its node's x, z and y
        "prior_values": window.prediction.mean,
        "prior_root": window.prediction.root,
        "values": memory.answer.values,
        "sds": memory.answer.sds,
        "outputs": [] if memory.answer.outputs is None else memory.answer.outputs,
        "report": structured_to_unstructured(memory.answer.report).T,
        "sensor_record": structured_to_unstructured(parts.health.records).T,
        "held": [parts.reader.held.get(name, math.nan) for name in parts.plant.model.sensors],
        "past": recovery.past,
        "recovery_counters": recovery.counters,
        "step_origin": window.origin,
        "since": window.since,
        "may_be_wide": window.may_be_wide,
        "last_objective": window.last_objective,
        "undetermined": window.undetermined.number,
        "undetermined_root": [] if window.undetermined.root is None else window.undetermined.root,
        "rivals": recovery.rivals,
        "bends": recovery.bends,
        "anchor_root": [] if window.anchor is None else window.anchor,
        "times": memory.times,
        "last_late_use": memory.last_late_use,
    }
    arrays |= {f"history of {name}": history for name, history in parts.schedule.memory().items()}
    arrays |= _archive_arrays(parts.archive.entries)
    return {name: _written(np.array(array, float, order="C")) for name, array in arrays.items()}


def recall(plain: Any, version: int, parts: Parts) -> Memory:
    """Give the parts their memories back, and return the rest. Raises SettingsError, with no change."""
    try:
        arrays = {name: _read(array) for name, array in plain.items()}
        if version == 1:
            arrays = from_version_1(arrays, parts.plant, parts.rows)
        memory = _memory(arrays)
        counters = arrays["recovery_counters"].astype(int).tolist()
        recovery = RecoveryMemory(arrays["past"], counters, arrays["rivals"], arrays["bends"])
        records = _records(arrays["sensor_record"], TRACK_RECORD).reshape(parts.plant.sensors)
        held = dict(zip(parts.plant.model.sensors, arrays["held"].tolist(), strict=True))
        histories = {name: arrays[f"history of {name}"].tolist() for name in parts.schedule.memory()}
        entries = (
            _archive_entries(arrays, parts) if parts.archive.is_needed and "archive_samples" in arrays else []
        )
    except (AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
        raise SettingsError(f"The checkpoint is damaged ({error!r}). Use an earlier one.") from None
    parts.recovery.recall(recovery)
    parts.health.records[:] = records
    parts.reader.held = {name: value for name, value in held.items() if not math.isnan(value)}
    parts.schedule.recall(histories)
    parts.archive.entries = entries
    return memory


def epochs_of(checkpoint: Mapping[str, Any], parameters: Mapping[str, float]) -> list[Epoch]:
    """If the settings' parameters are not the checkpoint's last, they take over at its newest sample."""
    if "memory" not in checkpoint:
        return [Epoch(-math.inf, parameters)]
    stored = checkpoint.get("epochs", [[None, {}]])
    epochs = [Epoch(-math.inf if since is None else since, values) for since, values in stored]
    if epochs[-1].parameters == parameters:
        return epochs
    newest = _read(checkpoint["memory"]["samples"]).item(-1, 0)
    return [*(epoch for epoch in epochs if epoch.since < newest), Epoch(newest, parameters)]


def plain_epochs(epochs: list[Epoch]) -> list[Any]:
    return [[since if math.isfinite(since) else None, dict(parameters)] for since, parameters in epochs]


def _memory(arrays: dict[str, Floats]) -> Memory:
    window = Window(
        samples=arrays["samples"],
        arrival=Gaussian(arrays["arrival_mean"], arrays["arrival_root"]),
        guess=Trajectory(arrays["start_times"], arrays["start_rows"]),
        prediction=Gaussian(arrays["prior_values"], arrays["prior_root"]),
        origin=float(arrays["step_origin"]),
        since=float(arrays["since"]),
        may_be_wide=bool(arrays["may_be_wide"]),
        last_objective=float(arrays["last_objective"]),
        undetermined=Undetermined(float(arrays["undetermined"]), _if_any(arrays["undetermined_root"])),
        anchor=_if_any(arrays["anchor_root"]),
    )
    answer = Answer(
        window.samples[-1],
        arrays["values"],
        arrays["sds"],
        _records(arrays["report"], REPORT),
        step="solve",
        is_open_loop=False,
        fallback=None,
        outputs=_if_any(arrays["outputs"]),
    )
    times = tuple(arrays["times"].tolist())
    return Memory(window, bool(arrays["is_solved"]), answer, times, float(arrays["last_late_use"]))


def _archive_arrays(entries: list[Entry]) -> dict[str, Any]:
    if not entries:
        return {}
    return {
        "archive_samples": [entry.sample for entry in entries],
        "archive_means": [entry.arrival.mean for entry in entries],
        "archive_roots": [entry.arrival.root.ravel() for entry in entries],
        "archive_marks": [
            (len(entry.guess.starts), entry.may_be_wide, entry.origin, entry.since) for entry in entries
        ],
        "archive_start_times": np.concatenate([entry.guess.starts for entry in entries]),
        "archive_start_rows": np.concatenate([entry.guess.rows for entry in entries]),
    }


def _archive_entries(arrays: dict[str, Floats], parts: Parts) -> list[Entry]:
    marks = arrays["archive_marks"]
    rows = parts.transcription.adapted(arrays["archive_start_rows"])
    edges = itertools.pairwise([0, *marks[:, 0].cumsum().astype(int)])
    entries = []
    for k, (start, stop) in enumerate(edges):
        mean = arrays["archive_means"][k]
        arrival = Gaussian(mean, arrays["archive_roots"][k].reshape(len(mean), -1))
        guess = Trajectory(arrays["archive_start_times"][start:stop], rows[start:stop])
        _, may_be_wide, origin, since = marks[k].tolist()
        entries.append(Entry(arrays["archive_samples"][k], arrival, guess, bool(may_be_wide), origin, since))
    return entries


def _if_any(array: Floats) -> Floats | None:
    return array if array.size else None


def _records(fields: Floats, kind: np.dtype) -> Records:
    """From a row for each field."""
    return unstructured_to_structured(fields.T.copy(), kind)


def _written(array: Floats) -> dict[str, Any]:
    """Of a table's later rows, only the columns that vary are written."""
    if array.ndim != 2 or len(array) < 3:
        return {"shape": list(array.shape), "values": _numbers(array)}
    varying = np.flatnonzero((array.view(np.int64) != array[0].view(np.int64)).any(axis=0))
    values = np.r_[array[0], array[1:, varying].ravel()]
    return {"shape": list(array.shape), "varying": varying.tolist(), "values": _numbers(values)}


def _numbers(array: Floats) -> list[Any]:
    """JSON has no NaN or infinity, so those go as text."""
    values = array.ravel()
    numbers: list[Any] = values.tolist()
    for i in np.flatnonzero(~np.isfinite(values)):
        numbers[i] = str(numbers[i])
    return numbers


def _read(written: dict[str, Any]) -> Floats:
    values = np.array(written["values"], float)
    if "varying" not in written:
        return values.reshape(written["shape"])
    rows, columns = written["shape"]
    table = np.tile(values[:columns], (rows, 1))
    table[1:, written["varying"]] = values[columns:].reshape(rows - 1, -1)
    return table
