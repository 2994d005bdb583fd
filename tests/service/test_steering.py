"""A controller's faults, threads, memory and restoration, in this process."""

import asyncio
import json
import sqlite3
import threading
from contextlib import closing

import pytest

from optimal_control import Controller
from service.errors import Refusal
from service.live.memory import MemoryBudget
from service.live.registry import Registry
from service.sample import Sample
from service.store.record import Definition
from service.store.store import Store
from tests.service.tank import CONTROL, TANK

CONTROLLED = Definition(TANK, {}, CONTROL)
SCRIPT = """
from plant_models import Model

def build():
    model = Model("tank")
    level = model.state("level", 1, initial_sd=0.5, process_sd=0.05)
    outflow = model.definition("outflow", 0.1 * level**2)
    model.derivative(level, model.input("inflow", default=0.1) - outflow)
    model.sensor("gauge", level, sd=0.02)
    model.settings = {"sample_time": 1}
    model.control = {"horizon": 5, "inputs": {"inflow": {"min": 0, "move_scale": 0.1}}}
    return model
"""


@pytest.fixture
def run(tmp_path):
    """Run a scenario on the estimator "tank". Each run starts from what the last one stored."""

    async def main(scenario, definition, store, memory):
        registry = Registry({"script": str(tmp_path / "script.py")}, None, store, memory)
        try:
            await registry.create("tank", definition)
            return await scenario(registry.find("tank"))
        finally:
            await registry.close()

    def run(scenario, definition=CONTROLLED, memory=None, folder="data"):
        with closing(Store(tmp_path / folder)) as store:
            return asyncio.run(main(scenario, definition, store, memory))

    return run


async def send(runner, *times):
    entries = await runner.submit([Sample(time, {"gauge": 1 + 0.01 * time}) for time in times])
    return [json.loads(entry.json) for entry in entries]


def moves(estimates):
    return [estimate["moves"]["inflow"] for estimate in estimates]


def fail(*arguments):
    raise ZeroDivisionError


def test_a_move_that_raises_holds_the_inputs_and_loses_no_sample(run, monkeypatch, caplog):
    async def scenario(runner):
        await runner.set_targets({"level": 3})
        await send(runner, 0)
        with monkeypatch.context() as patch:
            patch.setattr(Controller, "move", fail)
            await runner.submit([Sample(1, {"inflow": 7})])
            await send(runner, 2)
        await runner.submit([Sample(3, {"inflow": 0.5})])
        return await runner.history.page(0, 9), await runner.plan()

    entries, plan = run(scenario)
    _, *failed, mended = (json.loads(entry.json) for entry in entries)
    assert moves(failed) == [1, 1]
    for estimate in failed:
        assert (estimate["control"]["status"], estimate["control"]["step"]) == ("degraded", "hold")
        assert "ZeroDivisionError" in estimate["control"]["reason"]
    assert mended["control"] == {"status": "ok", "step": "solve", "warnings": []}
    assert json.loads(plan)["target_values"] == {"level": 3}
    assert caplog.text.count('The controller of estimator "tank" failed') == 1


@pytest.mark.parametrize(("method", "work"), [("prepare", "work ahead"), ("restore", "restore its plan")])
def test_a_fault_before_a_move_is_a_warning_and_keeps_the_targets(run, monkeypatch, caplog, method, work):
    async def before(runner):
        await send(runner, 0)
        await runner.set_targets({"level": 0.5})

    monkeypatch.setattr(Controller, method, fail)
    run(before)
    [estimate] = run(lambda runner: send(runner, 1))
    assert (estimate["control"]["status"], estimate["control"]["step"]) == ("ok", "solve")
    assert f"failed to {work}" in estimate["control"]["warnings"][0]
    assert estimate["moves"]["inflow"] < 0.1
    assert "ZeroDivisionError" in caplog.text


def test_a_plan_that_cannot_be_saved_is_a_warning_and_the_targets_are_saved(run, monkeypatch):
    async def scenario(runner):
        await send(runner, 0)
        with monkeypatch.context() as patch:
            patch.setattr(Controller, "checkpoint", fail)
            await runner.set_targets({"level": 0.5})
            [estimate] = await send(runner, 1)
            await runner.close()
        return estimate

    assert "failed to save its plan" in run(scenario)["control"]["warnings"][0]
    [estimate] = run(lambda runner: send(runner, 2))
    assert estimate["control"] == {"status": "ok", "step": "solve", "warnings": []}
    assert estimate["moves"]["inflow"] < 0.1


def test_the_controller_never_works_on_the_event_loop(run, monkeypatch):
    monkeypatch.setattr("service.live.durable.QUICK_SECONDS", 60)
    threads = []
    move = Controller.move

    def noted(*arguments):
        threads.append(threading.current_thread())
        return move(*arguments)

    async def scenario(runner):
        for time in range(4):
            await send(runner, time)
            await runner.plan()  # The background step is then done, so the estimator is idle.

    monkeypatch.setattr(Controller, "move", noted)
    run(scenario)
    assert len(threads) == 4
    assert threading.main_thread() not in threads


def test_what_a_full_disk_refuses_changes_no_move(run, monkeypatch):
    def refuse(*arguments):
        raise Refusal("The disk is full.", "storage_full")

    async def troubled(runner):
        estimates = await send(runner, 0, 1)
        for change in runner.set_targets({"level": 0}), send(runner, 2, 3):
            await runner.plan()
            with monkeypatch.context() as patch, pytest.raises(Refusal, match="full"):
                patch.setattr("service.store.database.Database.write", refuse)
                await change
        assert await runner.control() == gentle.control
        return estimates + await send(runner, 2, 3)

    gentle = Definition(TANK, {}, CONTROL | {"targets": {"level": {"value": 1.1, "scale": 0.1}}})
    expected = run(lambda runner: send(runner, 0, 1, 2, 3), gentle, folder="twin")
    assert moves(run(troubled, gentle)) == pytest.approx(moves(expected), rel=1e-9)


def test_a_python_model_is_restored_with_the_definition_that_its_target_names(run, tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    definition = Definition("script", {}, {"targets": {"outflow": {"value": 0.15, "scale": 0.01}}})
    expected = run(lambda runner: send(runner, 0, 1, 2, 3), definition, folder="twin")
    estimates = run(lambda runner: send(runner, 0, 1), definition)
    (tmp_path / "script.py").unlink()
    estimates += run(lambda runner: send(runner, 2, 3), definition)
    assert moves(estimates) == pytest.approx(moves(expected), rel=1e-9)


def test_a_database_of_schema_version_3_carries_on(run, tmp_path):
    plain = Definition(TANK, {})
    run(lambda runner: send(runner, 0, 1), plain)
    with closing(sqlite3.connect(tmp_path / "data" / "asmhe.sqlite3")) as database:
        database.executescript(
            """
            DROP TABLE traces;
            DROP TABLE blocks;
            DROP TABLE events;
            ALTER TABLE checkpoints DROP COLUMN control;
            UPDATE estimators SET definition = json_remove(definition, '$.control');
            UPDATE schema_version SET version = 3;
            """
        )
    [estimate] = run(lambda runner: send(runner, 2), plain)
    assert estimate["sequence"] == 3
    assert "moves" not in estimate


def test_a_plan_counts_against_the_memory_limit(run):
    async def used(runner):
        await runner.estimator()
        return memory.used

    memory = MemoryBudget(5e6)
    with pytest.raises(Refusal, match="--memory"):
        run(used, Definition(TANK, {}, CONTROL | {"horizon": 5000}), memory)
    assert memory.used == 0
    created = run(used, memory=memory)
    assert run(used, memory=memory) == created
    assert created > 1.5 * run(used, Definition(TANK, {}), memory, "plain")
