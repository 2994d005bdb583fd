"""What Prometheus sees at /metrics."""

import asyncio
import math
import time
from collections import Counter, deque
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from weakref import WeakKeyDictionary

import orjson
from fastapi import Response
from prometheus_client import (
    CollectorRegistry,
    Histogram,
    Metric,
    ProcessCollector,
    disable_created_metrics,
    generate_latest,
)
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.registry import Collector

from estimator.sensors.health import HEALTH_NAMES
from estimator.workers import Pool
from service.api.problems import PROBLEMS
from service.errors import Refusal
from service.live.news import News
from service.live.registry import Registry
from service.live.runner import Runner

MEDIA_TYPE = "text/plain; version=0.0.4; charset=utf-8"

_BUCKETS = [float(f"{digit}e{power}") for power in range(-5, 2) for digit in (1, 3)]
_JUDGEMENTS = [health for health in HEALTH_NAMES if health != "missing"]
_DELAY_SECONDS = 0.02  # by when the answer has left
_ESTIMATES_PER_TURN = 20  # of the event loop, which a long list must not hold up


@dataclass
class _Tally:
    # Statuses start at 0, or Prometheus would see no increase at the first fallback.
    statuses: Counter[str] = field(default_factory=lambda: Counter(ok=0, open_loop=0, degraded=0))
    steps: Counter[str] = field(default_factory=lambda: Counter(sensitivity=0, solve=0, prediction=0))
    rejections: Counter[str] = field(default_factory=Counter)
    late: Counter[tuple[str, str]] = field(default_factory=Counter)  # by sensor and health
    moves: Counter[str] = field(
        default_factory=lambda: Counter(sensitivity=0, solve=0, repeat=0, plan=0, hold=0)
    )
    degraded_moves: int = 0
    newest: float = 0.0


class Metrics(Collector):
    """Times are for the whole service, since a histogram for each estimator would be too many series."""

    def __init__(self, registry: Registry, pool: Pool | None) -> None:
        self._registry, self._pool = registry, pool
        self._started = time.time()
        self._uncounted: deque[tuple[Runner, News]] = deque()
        # By runner, so that a tally goes with its estimator, even if another takes the same id.
        self._tallies: WeakKeyDictionary[Runner, _Tally] = WeakKeyDictionary()
        disable_created_metrics()
        self._exposed = CollectorRegistry()
        self._update = self._histogram("asmhe_update_seconds", "Time of the on-line step of a sample.")
        self._background = self._histogram("asmhe_background_seconds", "Time of the solve before a sample.")
        self._waited = self._histogram("asmhe_waited_seconds", "Time that a sample waited for its estimator.")
        self._exposed.register(self)
        self._exposed.register(PROBLEMS)
        ProcessCollector(registry=self._exposed)

    def observe(self, id: str, news: News) -> None:
        """Note an estimate, to be counted later."""
        with suppress(Refusal):  # It has just been deleted.
            self._uncounted.append((self._registry.find(id), news))
            if len(self._uncounted) == 1:
                asyncio.get_running_loop().call_later(_DELAY_SECONDS, self._count_some)

    async def get_metrics(self) -> Response:
        """Prometheus metrics, in its text format."""
        while self._uncounted:
            self._count(*self._uncounted.popleft())
        return Response(generate_latest(self._exposed), media_type=MEDIA_TYPE)

    def collect(self) -> Iterator[Metric]:
        yield GaugeMetricFamily(
            "asmhe_ready", "1 while the service is ready, or else 0.", self._registry.ready
        )
        yield from self._collect_estimators()
        yield self._collect_late_readings()
        yield from self._collect_outputs()
        yield from self._collect_moves()
        memory = self._registry.memory
        yield GaugeMetricFamily("asmhe_foreseen_bytes", "Memory foreseen for all estimators.", memory.used)
        yield GaugeMetricFamily("asmhe_foreseen_bytes_limit", "What --memory allows them.", memory.limit)
        if self._pool:
            yield GaugeMetricFamily(
                "asmhe_pool_up", "1 while the pool is up, or else 0.", self._pool.epoch > 0
            )
            yield CounterMetricFamily(
                "asmhe_pool_failures", "Times that a working pool was lost.", self._pool.failures
            )

    def _collect_estimators(self) -> Iterator[Metric]:
        estimates = CounterMetricFamily(
            "asmhe_estimates",
            "Estimates by status. A degraded one came from a fallback, or may have lost the plant.",
            labels=["estimator", "status"],
        )
        steps = CounterMetricFamily(
            "asmhe_steps",
            "Estimates by how they were reached: sensitivity, solve or prediction.",
            labels=["estimator", "step"],
        )
        rejections = CounterMetricFamily(
            "asmhe_rejected_readings",
            "Readings that were rejected, for each sensor that has had one.",
            labels=["estimator", "sensor"],
        )
        newest = GaugeMetricFamily(
            "asmhe_last_estimate_timestamp_seconds", "Unix time of the newest estimate.", labels=["estimator"]
        )
        backends = GaugeMetricFamily(
            "asmhe_estimators", "Running estimators, by where they solve.", labels=["backend"]
        )
        running = Counter(serial=0, pool=0)
        for id, runner in self._runners():
            running[runner.backend] += 1
            if runner.history.newest:
                tally = self._tally(runner)
                newest.add_metric([id], tally.newest)
                for family, counts in (
                    (estimates, tally.statuses),
                    (steps, tally.steps),
                    (rejections, tally.rejections),
                ):
                    for label, count in counts.items():
                        family.add_metric([id, label], count)
        for backend, count in running.items():
            backends.add_metric([backend], count)
        yield from (backends, estimates, steps, rejections, newest)
        yield GaugeMetricFamily(
            "asmhe_failed_estimators",
            "Stored estimators that could not be restored.",
            len(self._registry.ids()) - running.total(),
        )

    def _collect_late_readings(self) -> Metric:
        late = CounterMetricFamily(
            "asmhe_late_readings",
            "Readings of an earlier time than the newest, by how they were judged.",
            labels=["estimator", "sensor", "health"],
        )
        for id, runner in self._runners():
            counts = self._tally(runner).late
            for sensor in sorted({sensor for sensor, _ in counts}):
                for health in _JUDGEMENTS:  # also those at 0, so that the first rejection is an increase
                    late.add_metric([id, sensor, health], counts[sensor, health])
        return late

    def _collect_outputs(self) -> Iterator[Metric]:
        labels = ["estimator", "output"]
        families = {
            "value": GaugeMetricFamily("asmhe_output", "An output in the newest estimate.", labels=labels),
            "sd": GaugeMetricFamily("asmhe_output_sd", "That output's standard deviation.", labels=labels),
        }
        for id, runner in self._runners():
            newest = orjson.loads(runner.history.newest.json) if runner.history.newest else {}
            for name, output in newest.get("outputs", {}).items():
                for key, family in families.items():
                    family.add_metric([id, name], math.nan if output[key] is None else output[key])
        yield from families.values()

    def _collect_moves(self) -> Iterator[Metric]:
        moves = CounterMetricFamily(
            "asmhe_moves",
            "A controller's moves by how they were reached: sensitivity, solve, repeat, plan or hold.",
            labels=["estimator", "step"],
        )
        degraded = CounterMetricFamily(
            "asmhe_degraded_moves", "Those of its moves that came from a fallback.", labels=["estimator"]
        )
        for id, runner in self._runners():
            if runner.has_controller:
                tally = self._tally(runner)
                degraded.add_metric([id], tally.degraded_moves)
                for step, count in tally.moves.items():
                    moves.add_metric([id, step], count)
        yield from (moves, degraded)

    def _runners(self) -> Iterator[tuple[str, Runner]]:
        for id in self._registry.ids():
            with suppress(Refusal):
                yield id, self._registry.find(id)

    def _count_some(self) -> None:
        """And a share of the backlog, which would otherwise grow for as long as turns bring more."""
        backlog = len(self._uncounted)
        for _ in range(min(backlog, _ESTIMATES_PER_TURN + backlog // 4)):
            self._count(*self._uncounted.popleft())
        if self._uncounted:
            asyncio.get_running_loop().call_soon(self._count_some)

    def _count(self, runner: Runner, news: News) -> None:
        estimate = news.estimate
        self._update.observe(estimate.timing.update_seconds)
        self._background.observe(estimate.timing.background_seconds)
        self._waited.observe(estimate.timing.waited_seconds)
        tally = self._tally(runner)
        tally.statuses[estimate.status] += 1
        tally.steps[estimate.step] += 1
        tally.rejections.update(news.rejected)
        tally.late.update((reading.sensor, reading.health) for reading in estimate.late)
        if news.moves is not None:
            tally.moves[news.moves.step] += 1
            tally.degraded_moves += news.moves.status == "degraded"
        tally.newest = time.time()

    def _tally(self, runner: Runner) -> _Tally:
        if runner not in self._tallies:
            self._tallies[runner] = _Tally(newest=runner.resumed_from or self._started)
        return self._tallies[runner]

    def _histogram(self, name: str, meaning: str) -> Histogram:
        return Histogram(name, meaning, buckets=_BUCKETS, registry=self._exposed)
