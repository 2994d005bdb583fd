import asyncio
import threading
from time import perf_counter
from types import SimpleNamespace

import pytest

from estimator import Estimator
from plant_models import load_model
from service.errors import Refusal
from service.live.history import History
from service.live.runner import Runner
from service.sample import Sample

SAMPLE = Sample(None, {"T_R": 384.0})


def test_history_forgets_its_oldest_estimates():
    history = History(capacity=3)
    for sequence in range(1, 8):
        history.append(SimpleNamespace(sequence=sequence))
    assert [estimate.sequence for estimate in history.page(after=0, limit=9)] == [5, 6, 7]
    assert [estimate.sequence for estimate in history.page(after=5, limit=1)] == [6]


def test_a_sample_waits_for_the_background_step_while_the_loop_runs_on():
    solving, may_finish = threading.Event(), threading.Event()

    class HeldEstimator(Estimator):
        def prepare(self):
            if self.estimate is not None:
                solving.set()
                assert may_finish.wait(60)
            super().prepare()

    async def scenario():
        runner = await Runner.start(lambda: HeldEstimator(load_model("cstr")))
        await runner.submit([SAMPLE])
        assert await asyncio.to_thread(solving.wait, 60)
        second = asyncio.create_task(runner.submit([SAMPLE]))
        await asyncio.sleep(0)
        held_from = perf_counter()
        await asyncio.sleep(0.01)
        assert not second.done()
        held_for = perf_counter() - held_from
        may_finish.set()
        [estimate] = await second
        await runner.close()
        assert estimate.timing.waited_seconds >= held_for

    asyncio.run(scenario())


def test_closing_finishes_submitted_samples_and_ends_the_thread():
    async def scenario():
        others = set(threading.enumerate())
        runner = await Runner.start(lambda: Estimator(load_model("cstr")))
        [thread] = set(threading.enumerate()) - others
        submitted = asyncio.create_task(runner.submit([SAMPLE] * 3))
        await asyncio.sleep(0)
        await runner.close()
        assert len(await submitted) == runner.history.sequence == 3
        with pytest.raises(Refusal, match="deleted"):
            await runner.submit([SAMPLE])
        thread.join(60)
        assert not thread.is_alive()

    asyncio.run(scenario())
