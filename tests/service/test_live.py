import asyncio
import gc
import json
import threading
import weakref
from contextlib import closing
from itertools import pairwise
from time import perf_counter

import pytest

from estimator import Estimator, SampleError
from service import limits
from service.api.metrics import Metrics
from service.errors import Refusal
from service.live.garbage import YOUNG_OBJECTS
from service.live.registry import Registry
from service.sample import Sample
from service.store.record import Definition
from service.store.store import Store

SAMPLE = Sample(None, {"T_R": 384.0})
REACTOR = Definition("cstr", {})


@pytest.fixture
def store():
    with closing(Store()) as store:
        yield store


@pytest.fixture
def run(store):
    """Run a scenario on a registry and its one reactor."""

    async def main(scenario):
        registry = Registry({"cstr": "cstr"}, None, store)
        try:
            await registry.create("r", REACTOR)
            return await scenario(registry, registry.find("r"))
        finally:
            await registry.close()

    return lambda scenario: asyncio.run(main(scenario))


@pytest.fixture
def hold(monkeypatch):
    """Make a method of Estimator wait the next time that it is called."""

    def hold(name):
        entered, release, method = threading.Event(), threading.Event(), getattr(Estimator, name)

        def held(*arguments, **keywords):
            if not entered.is_set():
                entered.set()
                assert release.wait(60)
            return method(*arguments, **keywords)

        monkeypatch.setattr(Estimator, name, held)
        return entered, release

    return hold


async def refusal(work):
    with pytest.raises(Refusal) as caught:
        await work
    return caught.value.code


def states(entry):
    return json.loads(entry.json)["states"]


def test_a_sample_waits_for_the_solver_while_the_loop_runs_on(run, hold):
    async def scenario(_, runner):
        solving, release = hold("prepare")
        sample = asyncio.create_task(runner.submit([SAMPLE]))
        assert await asyncio.to_thread(solving.wait, 60)
        held_from = perf_counter()
        await asyncio.sleep(0.01)
        assert not sample.done()
        held_for = perf_counter() - held_from
        release.set()
        [entry] = await sample
        assert json.loads(entry.json)["timing"]["waited_seconds"] >= held_for

    run(scenario)


def test_a_slow_creation_stalls_neither_samples_nor_other_creations(run, hold):
    async def scenario(registry, runner):
        building, release = hold("__init__")
        slow = asyncio.create_task(registry.create("slow", REACTOR))
        assert await asyncio.to_thread(building.wait, 60)
        assert len(await runner.submit([SAMPLE])) == 1
        assert await registry.create("quick", REACTOR)
        assert not slow.done()
        release.set()
        assert await slow

    run(scenario)


def test_the_queue_and_the_number_of_estimators_are_bounded(run, monkeypatch):
    monkeypatch.setattr(limits, "MOST_QUEUED_SAMPLES", 3)
    monkeypatch.setattr(limits, "MOST_ESTIMATORS", 1)

    async def scenario(registry, runner):
        _, code = await asyncio.gather(runner.submit([SAMPLE] * 3), refusal(runner.submit([SAMPLE])))
        assert code == "overloaded"
        assert (await runner.submit([SAMPLE]))[0].sequence == 4
        assert await refusal(registry.create("other", REACTOR)) == "too_many_estimators"
        assert not await registry.create("r", REACTOR)

    run(scenario)


def test_deleting_finishes_submitted_samples_and_leaves_no_thread_or_row(run, store):
    others = set(threading.enumerate())

    async def scenario(registry, runner):
        record = store.records()["r"]
        entries, _ = await asyncio.gather(runner.submit([SAMPLE] * 3), registry.delete("r"))
        assert len(entries) == 3
        assert (store.records(), record.samples(after=0)) == ({}, [])
        assert await refusal(runner.submit([SAMPLE])) == "unknown_estimator"

    run(scenario)
    for thread in set(threading.enumerate()) - others:
        thread.join(60)
    assert set(threading.enumerate()) <= others


def test_stopping_drops_an_unfinished_list_whole(run, store, hold):
    async def scenario(_, runner):
        await runner.submit([SAMPLE])
        updating, release = hold("update")
        unfinished = asyncio.create_task(refusal(runner.submit([SAMPLE] * 3)))
        assert await asyncio.to_thread(updating.wait, 60)
        stopping = asyncio.create_task(runner.close())
        await runner.closed.wait()
        release.set()
        await stopping
        assert await unfinished == "shutting_down"

    run(scenario)
    assert store.records()["r"].samples(after=0) == [SAMPLE]


def test_a_list_that_fails_half_way_is_undone(run, monkeypatch):
    monkeypatch.setattr(Estimator, "validate", lambda *_: None)

    async def scenario(registry, runner):
        await registry.create("twin", REACTOR)
        await runner.submit([SAMPLE])
        with pytest.raises(SampleError) as caught:
            await runner.submit([Sample(None, {"T_R": 384.3}), Sample(-9.0, {})])
        assert caught.value.index == 1
        [entry] = await runner.submit([SAMPLE])
        assert states(entry) == states((await registry.find("twin").submit([SAMPLE] * 2))[-1])

    run(scenario)


def test_a_full_disk_acknowledges_nothing_and_changes_nothing(run, store):
    samples = [Sample(None, {"T_R": 384.0 + 0.01 * k}) for k in range(40)]

    async def scenario(registry, runner):
        await registry.create("twin", REACTOR)
        expected = await registry.find("twin").submit(samples)
        store._database.read("PRAGMA max_page_count = 1")  # SQLite raises it to the present size.
        with pytest.raises(Refusal, match="disk is full"):
            for sample in samples:
                await runner.submit([sample])
        stored = runner.history.sequence
        assert await refusal(runner.submit(samples[stored:])) == "storage_full"
        assert await refusal(runner.configure({"horizon": 2})) == "storage_full"
        assert await refusal(registry.create("new", REACTOR)) == "storage_full"
        assert (registry.ids(), len(store.records()["r"].samples(after=0))) == (["r", "twin"], stored)

        store._database.read("PRAGMA max_page_count = 100000")
        await runner.submit(samples[stored:])
        assert list(map(states, await runner.history.page(0, 99))) == list(map(states, expected))

    run(scenario)


def test_a_sample_that_meets_a_busy_database_does_not_hold_up_the_loop(run, store):
    busy, release = threading.Event(), threading.Event()

    def keep_house():
        with store._database._lock:
            busy.set()
            return release.wait(10)

    async def scenario(_, runner):
        await runner.submit([SAMPLE] * 9)
        await asyncio.wrap_future(runner._thread.submit(runner._durable.prepare))
        runner._durable.is_quick = True  # so that the loop would take the next step itself
        housekeeping = asyncio.create_task(asyncio.to_thread(keep_house))
        await asyncio.to_thread(busy.wait, 60)
        sample = asyncio.create_task(runner.submit([SAMPLE]))
        await asyncio.sleep(0.01)
        release.set()
        assert await housekeeping
        assert (await sample)[0].sequence == 10

    run(scenario)


def test_observers_hear_of_each_new_estimate_once(run):
    heard = []

    async def scenario(registry, runner):
        registry.observers.append(lambda id, news: heard.append((id, news.estimate.sequence)))
        await runner.submit([Sample(0, {}), Sample(0, {}), Sample(1.2, {})])

    run(scenario)
    assert heard == [("r", 1), ("r", 2)]


def test_a_long_solve_stalls_no_other_estimator(run, hold):
    async def scenario(registry, runner):
        await registry.create("other", REACTOR)
        solving, release = hold("update")
        slow = asyncio.create_task(runner.submit([SAMPLE]))
        assert await asyncio.to_thread(solving.wait, 60)
        assert len(await registry.find("other").submit([SAMPLE])) == 1
        assert not slow.done()
        release.set()
        await slow

    run(scenario)


async def make_quick(runner):
    await runner.submit([SAMPLE] * 12)
    await runner.ask(lambda _: "")  # It follows the background step.
    await asyncio.wrap_future(runner._last_job)


def test_a_long_step_in_a_batch_holds_up_only_its_own_estimator(run, hold, monkeypatch):
    monkeypatch.setattr("service.live.durable.QUICK_SECONDS", 60)

    async def scenario(registry, runner):
        await registry.create("twin", REACTOR)
        twin = registry.find("twin")
        await make_quick(runner)
        await make_quick(twin)
        solving, release = hold("prepare")
        own_job = runner._last_job
        await asyncio.gather(runner.submit([SAMPLE]), twin.submit([SAMPLE]))
        assert await asyncio.to_thread(solving.wait, 60)
        assert runner._last_job is own_job
        waiting = asyncio.create_task(runner.submit([SAMPLE]))
        [expected] = await twin.submit([SAMPLE])
        assert not waiting.done()
        release.set()
        assert states((await waiting)[0]) == states(expected)

    run(scenario)


@pytest.mark.parametrize(("quick_seconds", "period"), [(0, 50), (60, 200)])
def test_estimators_that_are_fed_together_save_checkpoints_apart(
    run, store, monkeypatch, quick_seconds, period
):
    monkeypatch.setattr("service.live.durable.QUICK_SECONDS", quick_seconds)

    async def scenario(registry, runner):
        await registry.create("twin", REACTOR)
        saved = {"r": set(), "twin": set()}
        for _ in range(2 * period):
            for id, record in store.records().items():
                await registry.find(id).ask(lambda _: "")
                await registry.find(id).submit([SAMPLE])
                saved[id].add(record.checkpoint().sequence)
        assert saved["r"] & saved["twin"] == {0}
        for sequences in saved.values():
            gaps = [after - before for before, after in pairwise(sorted({*sequences, 2 * period}))]
            assert period / 2 < max(gaps) <= period + 1

    run(scenario)


def test_estimates_that_come_in_large_turns_do_not_pile_up_before_the_metrics(run):
    async def scenario(registry, runner):
        metrics = Metrics(registry, None)
        heard = []
        registry.observers.append(lambda id, news: heard.append(news))
        await runner.submit([SAMPLE])
        [news] = heard
        metrics.observe("r", news)
        metrics._count_some()
        for _ in range(100):
            for _ in range(100):
                metrics.observe("r", news)
            metrics._count_some()
        assert len(metrics._uncounted) < 500
        assert (
            b'asmhe_estimates_total{estimator="r",status="ok"} 10001.0' in (await metrics.get_metrics()).body
        )

    run(scenario)


def test_a_deleted_estimator_is_freed_though_collections_are_rare(run):
    async def scenario(registry, runner):
        solver = weakref.ref((await runner.estimator())._parts.window_solver)
        await registry.delete("r")
        assert solver() is None

    thresholds = gc.get_threshold()
    gc.set_threshold(YOUNG_OBJECTS)
    try:
        run(scenario)
    finally:
        gc.set_threshold(*thresholds)
