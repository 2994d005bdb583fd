"""An estimator whose every change is stored before anyone hears of it."""

import logging
import zlib
from collections import deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack, suppress
from time import perf_counter, thread_time
from typing import Any, NamedTuple, Self

from estimator import Estimate, Estimator, SampleError, SettingsError
from estimator.settings import resolve_settings
from plant_models import Model, load_model
from plant_models.goal import with_control
from plant_models.snapshot import from_snapshot, to_snapshot
from service.errors import Refusal
from service.json_text import as_json
from service.live.context import Context
from service.live.future import check_jumps, may_jump
from service.live.garbage import collect_dropped_solver
from service.live.news import News
from service.live.steering import Steering
from service.sample import Sample
from service.store.events import Event, Kind, differences
from service.store.record import Checkpoint, Definition, Entry, Record
from service.store.store import Store

SAMPLES_PER_CHECKPOINT = 50
QUICK_SAMPLES_PER_CHECKPOINT = 200  # Saving one costs as much as ten of them.
QUICK_SECONDS = 0.001  # A longer background step gains from running beside the event loop.
STEPS_JUDGED = 4

Question = Callable[[Estimator], str]  # It gives JSON, and changes nothing.

logger = logging.getLogger(__name__)


class Outcome(NamedTuple):
    answers: list[Entry]  # one for each sample, or for a rewind
    news: list[News]  # those that were not repeats


class DurableEstimator:
    """The record is the truth, and the estimator is a working copy of it. One thread at a time.

    A sample is estimated first and then committed with its estimate, so the record holds only what worked. If
    either fails, the copy is rebuilt from the record, just as after a restart. A controller, if there is one,
    is part of the copy.
    """

    def __init__(
        self,
        id: str,
        record: Record,
        context: Context,
        estimator: Estimator | None = None,
        steering: Steering | None = None,
    ) -> None:
        self.record = record
        self.estimator = estimator
        self.settled = estimator  # The same, but None while it may show settings that are not stored.
        self.control = steering.table() if steering else None  # as it is stored, for any thread to read
        self.newest = record.newest()
        self.resumed_from = record.newest_stored_at()  # the Unix time of an earlier run's newest estimate
        self.failure: str | None = None  # why it cannot be restored
        self.interruption: Refusal | None = None  # Another thread sets it to cut a list short.
        self.is_quick = False  # whether its background step is usually short, and no move follows a sample
        self._id = id
        self._context = context
        self._steering = steering
        self._in_step = estimator is not None  # with the record; False during a change, in case that fails
        self._checkpointed = 0
        self._step_seconds: deque[float] = deque(maxlen=STEPS_JUDGED)
        # Estimators that are fed together would otherwise all save a checkpoint at once.
        self._checkpoint_turn = zlib.crc32(id.encode())

    @classmethod
    def create(
        cls, id: str, definition: Definition, source: str | Mapping[str, Any], store: Store, context: Context
    ) -> Self:
        model = _load(source, definition)
        resolve_settings(model, definition.settings)  # `workers` is a keyword below, but not a setting
        snapshot = to_snapshot(model) if isinstance(source, str) else None
        estimator = Estimator(model, workers=context.pool or 0, **definition.settings)
        with ExitStack() as undoing:
            undoing.callback(estimator.close)
            undoing.callback(context.memory.release, id)
            steering = None
            if definition.control is not None:
                steering = Steering(id, estimator, context.pool)
                undoing.callback(steering.close)
            # In time, since a window takes its memory as it fills, and a plan when it is first made.
            context.memory.reserve(id, estimator, steering is not None)
            record = store.add(id, definition, snapshot, _checkpoint(estimator, steering))
            durable = cls(id, record, context, estimator, steering)
            undoing.pop_all()
        return durable

    def load(self) -> Estimator:
        """The estimator, in step with the record."""
        if not self._in_step and self.failure is None:
            try:
                self._rebuild()
            except Refusal:
                raise  # Storage may come back.
            except Exception as error:  # Whatever is wrong with this record, the others must run.
                self.failure = (
                    f'Estimator "{self._id}" could not be restored: {str(error).rstrip(".")}. '
                    "Its history can still be read. Put back a backup, or delete it and create it again."
                )
                self.settled = None
                logger.error("%s", self.failure)
        if self.failure:
            raise Refusal(self.failure, "estimator_failed")
        assert self.estimator is not None
        return self.estimator

    def apply(self, samples: Sequence[Sample], arrived: float) -> Outcome:
        """Take in all of the samples or none."""
        estimator = self._load_for_writing()
        if len(samples) > 1:
            estimator.validate(samples)
        check_jumps(samples, estimator, self._context.max_ahead)
        before, self._in_step = estimator.estimate, False
        try:
            return self._update_and_commit(estimator, samples, arrived)
        except SampleError:
            self._in_step = estimator.estimate is before
            raise

    def try_apply(self, sample: Sample, patience: float) -> Outcome | None:
        """Take in a sample, if that needs no solve, no flush, and no longer a wait for the database."""
        if not (self.estimator and self._in_step) or may_jump(sample) or self.record.waits_for_disk:
            return None
        with self.record.hold_if_free(patience) as is_free:
            return self._try_update_and_commit(self.estimator, sample) if is_free else None

    def rewind(self, time: float | str) -> Outcome:
        """A checkpoint is stored with it, so the samples that it takes back are never applied again."""
        estimator = self._load_for_writing()
        before = estimator.estimate
        self._in_step = False  # also after a refusal, which may come when a restart is already undone
        estimate = estimator.rewind(time)
        if self.newest and estimate is before:
            self._in_step = True
            return Outcome([self.newest], [])
        news = self._news_of(estimate)
        assert before is not None
        event = Event(self._sequence, estimate.time, "rewind", None, before.time, estimate.time)
        self.record.save_rewind(_checkpoint(estimator, self._steering), news.entry, event)
        self.newest = news.entry
        self._checkpointed = self._sequence
        self._in_step = True
        return Outcome([news.entry], [news])

    def configure(self, changes: Mapping[str, Any]) -> None:
        estimator = self._load_for_writing()
        before, self._in_step = estimator.settings, False
        try:
            estimator.configure(**changes)
        except SettingsError:
            self._in_step = estimator.settings is before
            raise
        self.settled = None
        if self._steering:
            self._steering.follow(estimator.settings)
        collect_dropped_solver()
        self._context.memory.reserve(self._id, estimator, self._steering is not None)
        settings = [each.model_dump(mode="json") for each in (before, estimator.settings)]
        self._save(estimator, _changes(estimator, "setting", *settings))
        self.settled, self._in_step = estimator, True

    def set_targets(self, targets: Mapping[str, Any]) -> dict[str, Any]:
        """Give the new table. A checkpoint is stored with it, so no earlier sample is replayed under it."""
        estimator = self._load_for_writing()
        steering = self._loaded_steering()
        before = steering.targets
        self._in_step = False
        try:
            steering.set_targets(targets)
        except SettingsError:
            self._in_step = True
            raise
        self._save(estimator, _changes(estimator, "target", before, steering.targets))
        self.control = steering.table()
        self._in_step = True
        return self.control

    def plan(self) -> str:
        """The controller's last good one, as JSON."""
        self.load()
        plan = self._loaded_steering().plan()
        if plan is None:
            raise Refusal(
                f'Estimator "{self._id}" has no plan yet. Post a sample, and see its estimate\'s "control".',
                "no_plan",
            )
        return as_json(plan.to_dict())

    def ask(self, question: Question) -> str:
        estimator = self.load()
        self._in_step = False  # A question runs the background step, if that is still to do.
        try:
            answer = question(estimator)
        except SampleError as error:
            self._in_step = True
            raise Refusal(str(error)) from error
        self._in_step = True
        return answer

    def prepare(self) -> None:
        """The work between samples."""
        if self.estimator and self._in_step:
            self._in_step, started = False, thread_time()
            self.estimator.prepare()
            self._in_step = True
            if self._steering:  # It is never quick, since any move may have to solve.
                self._steering.prepare()
            else:
                self._step_seconds.append(thread_time() - started)
                self.is_quick = min(self._step_seconds) < QUICK_SECONDS and self.estimator.backend == "serial"
            period = QUICK_SAMPLES_PER_CHECKPOINT if self.is_quick else SAMPLES_PER_CHECKPOINT
            since_its_turn = (self._sequence - self._checkpoint_turn) % period
            self._checkpoint_after(since_its_turn + 1)

    def delete(self) -> None:
        self.record.delete()
        self._in_step = False

    def close(self) -> None:
        try:
            self._checkpoint_after(1)
        finally:
            self._context.memory.release(self._id)
            self._close_copy()
            self.estimator = self.settled = None  # A refusal's traceback may hold on to this object.

    @property
    def _sequence(self) -> int:
        return self.newest.sequence if self.newest else 0

    def _load_for_writing(self) -> Estimator:
        if self.estimator and not (self._in_step or self.failure):
            self.record.check_room()  # While the disk stays full, refuse without a rebuild each time.
        return self.load()

    def _loaded_steering(self) -> Steering:
        if self._steering is None:
            raise no_controller(self._id)
        return self._steering

    def _news_of(self, estimate: Estimate) -> News:
        return News.of(estimate, self._steering.move(estimate) if self._steering else None)

    def _try_update_and_commit(self, estimator: Estimator, sample: Sample) -> Outcome | None:
        self._in_step = False
        try:
            estimate = estimator.try_update(sample.time, sample.values, sds=sample.sds)
        except SampleError:
            self._in_step = True
            raise
        if estimate is None:
            self._in_step = True
            return None
        news = News.of(estimate)
        self.record.append([(sample, news.entry)])
        self.newest = news.entry
        self._in_step = True
        return Outcome([news.entry], [news])

    def _update_and_commit(self, estimator: Estimator, samples: Iterable[Sample], arrived: float) -> Outcome:
        outcome, rows, newest = Outcome([], []), [], self.newest
        for index, sample in enumerate(samples):
            if self.interruption:
                raise Refusal(str(self.interruption), self.interruption.code)
            estimator.prepare()
            if self._steering:
                self._steering.prepare()
            waited = perf_counter() - arrived
            try:
                estimate = _update(estimator, sample)
            except SampleError as error:  # A fallback can shorten the window after a list was checked.
                error.index = index or None
                raise
            if newest is None or estimate.sequence > newest.sequence:
                estimate.timing.waited_seconds = waited
                news = self._news_of(estimate)
                newest = news.entry
                rows.append((sample, newest))
                outcome.news.append(news)
            outcome.answers.append(newest)
        self.record.append(rows)
        self.newest, self._in_step = newest, True
        return outcome

    def _checkpoint_after(self, samples: int) -> None:
        if self.estimator and self._in_step and self._sequence - self._checkpointed >= samples:
            with suppress(Refusal):  # The samples are safe without it, and the next one tries again.
                self._save(self.estimator)

    def _save(self, estimator: Estimator, events: Iterable[Event] = ()) -> None:
        self.record.save(_checkpoint(estimator, self._steering), events)
        self._checkpointed = self._sequence

    def _close_copy(self) -> None:
        if self._steering:
            self._steering.close()
            self._steering = None
        if self.estimator:
            self.estimator.close()

    def _rebuild(self) -> None:
        record = self.record
        self._close_copy()
        if self.estimator:
            model = self.estimator.model
            collect_dropped_solver()  # that of the last rebuilding
        elif snapshot := record.snapshot():
            model = from_snapshot(snapshot)
        elif isinstance((definition := record.definition()).model, Mapping):
            model = _load(definition.model, definition)
        else:
            raise ValueError("its model is missing")
        checkpoint = record.checkpoint()
        self.estimator = estimator = Estimator(model, workers=self._context.pool or 0, **checkpoint.settings)
        self._context.memory.count(self._id, estimator, checkpoint.control is not None)
        estimator.restore(checkpoint.state)
        if checkpoint.control is not None:
            self._steering = Steering(self._id, estimator, self._context.pool)
            self._steering.restore(checkpoint.control)
            self.control = self._steering.table()
        for sample in record.samples(after=checkpoint.sequence):
            estimate = _update(estimator, sample)
            if self._steering:
                self._steering.move(estimate)
        if _sequence_of(estimator) != self._sequence:
            raise ValueError(f"its samples lead to sequence {_sequence_of(estimator)}, not {self._sequence}")
        self.settled, self._checkpointed, self._in_step = estimator, checkpoint.sequence, True


def no_controller(id: str) -> Refusal:
    return Refusal(
        f'Estimator "{id}" has no controller. Create one with "control" in the body of its PUT.',
        "no_controller",
    )


def _load(source: str | Mapping[str, Any], definition: Definition) -> Model:
    """With the whole [control] table, so that its snapshot keeps the definitions that the table names."""
    model = load_model(source)
    return model if definition.control is None else with_control(model, definition.control)


def _update(estimator: Estimator, sample: Sample) -> Estimate:
    return estimator.update(
        sample.time, sample.values, restart=sample.restart, sds=sample.sds, set=sample.set
    )


def _checkpoint(estimator: Estimator, steering: Steering | None) -> Checkpoint:
    settings = estimator.settings.model_dump(mode="json")
    control = steering.checkpoint() if steering else None
    return Checkpoint(_sequence_of(estimator), settings, estimator.checkpoint(), control)


def _changes(
    estimator: Estimator, kind: Kind, before: Mapping[str, Any], after: Mapping[str, Any]
) -> list[Event]:
    time = estimator.estimate.time if estimator.estimate else None
    return differences(_sequence_of(estimator), time, kind, before, after)


def _sequence_of(estimator: Estimator) -> int:
    return estimator.estimate.sequence if estimator.estimate else 0
