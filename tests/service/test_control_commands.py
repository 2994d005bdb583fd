"""`asmhe optimize`, `simulate --closed-loop`, and what the other commands make of a [control] table."""

import csv
import dataclasses
import io
import json
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest

from optimal_control import optimize
from plant_models import load_model
from service import main
from service.commands import optimize as optimize_command

PLAN_ONLY = """
[states]
x = { initial = 0, unit = "$m$" }

[inputs]
u = {}
load = {}

[parameters]
rate = { value = 1 }
wish = { value = 2 }

[derivatives]
x = "u - load - rate * x"

[control]
horizon = 5
interval = 1
running_cost = "1e-6 * (u - wish)^2"
inputs.u = { min = 0, max = 3, max_move = 1, move_scale = 5 }
targets.x = { value = 2, scale = 0.1 }
"""
SENSED = """
[sensors]
y = { measures = "x", sd = 0.01 }

[estimator]
sample_time = 0.5
horizon = 3
"""
SCENARIOS = "scenarios=[{parameters={rate=1}},{parameters={rate=1.2}}]"
IMPOSSIBLE = "limits.far={expression='x',min=5,at='end'}"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("plan.toml").write_text(PLAN_ONLY)
    Path("tank.toml").write_text(PLAN_ONLY.replace("initial = 0", "initial = 0, process_sd = 0.01") + SENSED)


@pytest.fixture
def command(monkeypatch, capsys, caplog):
    """In this process, which has the solver loaded. Gives the output, and all else that was said."""

    def run(line, status=0):
        caplog.clear()
        monkeypatch.setattr(sys, "argv", ["asmhe", *line.split()])
        with pytest.raises(SystemExit) as ending:
            main()
        assert ending.value.code == status, caplog.text
        captured = capsys.readouterr()
        return captured.out, caplog.text + captured.err

    return run


def columns(text):
    rows = list(csv.DictReader(io.StringIO(text)))
    return {
        title: np.array([float(row[title] or "nan") for row in rows])
        for title in rows[0]
        if "health" not in title and title != "status"
    }


def test_the_json_is_the_plan_with_the_overrides(command):
    out, _ = command(
        "optimize plan.toml --json --set horizon=3 --set control.targets.x.value=1 --set parameters.rate=2 "
        "--set final_cost=max(x,-1) --set inputs.u.max_move=none --set refine=true"
    )
    changes = {"targets": {"x": {"value": 1}}, "inputs": {"u": {"max_move": None}}, "final_cost": "max(x,-1)"}
    plan = optimize(load_model("plan.toml"), horizon=3, parameters={"rate": 2}, **changes)
    assert json.loads(out) == plan.to_dict()
    assert plan.inputs["u"][0] > 2


def test_the_tables_and_the_plot(command):
    soft = "limits.low={expression='x',max=0.5,soft_scale=10}"
    out, log = command(f"optimize plan.toml --set {SCENARIOS} --set {soft} --plot plan.svg")
    rows = {line.split()[0]: line.split() for line in out.splitlines() if line}
    assert rows["0"] == ["0", "1"] and rows["Status"] == ["Status", "ok."]
    assert float(rows["control.limits.low"][1]) > 1 and "which is soft, is broken" in log
    assert "duration of 5 s" in out and "rate = 1.2" in out and "A simulation of the plan" in out
    picture = Path("plan.svg").read_text()
    assert all(text in picture for text in ("bound", "target", "other scenarios", "x ($m$)"))


def test_simulate_follows_the_plan_of_a_model_with_no_sensors(command):
    command(f"optimize plan.toml --set {SCENARIOS} --out plan.csv")
    plan = columns(Path("plan.csv").read_text())
    out, log = command("simulate plan.toml --inputs plan.csv")
    assert next(iter(plan)) == "time" and log == ""
    assert columns(out)["x.true"] == pytest.approx(plan["x.planned"], abs=1e-3)
    assert plan["u.2.planned"][0] == pytest.approx(plan["u"][0])
    assert plan["u.2.planned"][-1] > plan["u"][-1] + 0.1


def test_conflicting_limits_give_no_plan(command):
    Path("plan.csv").write_text("earlier")
    out, log = command(
        f"optimize plan.toml --set {IMPOSSIBLE} --json --out plan.csv --plot plan.png", status=1
    )
    failure = json.loads(out)
    assert failure["status"] == "failed" and "control.limits.far" in failure["conflicts"]
    assert failure["reason"] in log
    assert Path("plan.csv").read_text() == "earlier" and not Path("plan.png").exists()


def test_a_degraded_plan_is_shown_with_its_reason(command, monkeypatch):
    def doubtful(model, **options):
        return dataclasses.replace(optimize(model, **options), status="degraded", reason="IPOPT answered.")

    monkeypatch.setattr(optimize_command, "optimize", doubtful)
    out, log = command("optimize plan.toml")
    assert "Objective" in out and out.endswith("Status degraded: IPOPT answered.\n")
    assert "IPOPT answered." in log


def test_the_loop_follows_a_step_against_a_load_and_its_log_replays(command):
    Path("load.csv").write_text("time,load,u\n0,0,3\n5,0.5,3\n")
    options = "--steps 40 --target x=1@10 --inputs load.csv --fault y:spike:15:1 --set loss=redescending"
    out, log = command(f"simulate tank.toml --closed-loop {options}")
    run = columns(out)
    assert 'the controller moves "u"' in log and "degraded" not in log
    assert run["x.true"][[19, 39]] == pytest.approx([2, 1], abs=0.06)
    assert run["u"][19] == pytest.approx(2.5, abs=0.1) and run["u"][20] < 1.7
    assert (run["u"][::2] == run["u"][1::2]).all() and np.abs(np.diff(run["u"])).max() <= 1 + 1e-12
    assert run["y.bad"].nonzero()[0].tolist() == [15]

    Path("loop.csv").write_text(out)
    replayed, _ = command("replay tank.toml loop.csv --set loss=redescending")
    assert columns(replayed)["x"] == pytest.approx(run["x.true"], abs=0.06)


@pytest.mark.parametrize("shape", ["constant", "linear"])
def test_the_log_of_a_loop_tells_all_that_the_plant_was_given(command, shape):
    Path("tank.toml").write_text(
        Path("tank.toml").read_text().replace("u = {}", f'u = {{ shape = "{shape}" }}')
    )
    options = "--steps 10 --seed 4 --late y=1"
    looped, _ = command(f"simulate tank.toml --closed-loop {options}")
    Path("loop.csv").write_text(looped)
    repeated, _ = command(f"simulate tank.toml --inputs loop.csv {options}")
    assert columns(looped)["x.true"][-1] > 1.5
    assert columns(repeated)["x.true"] == pytest.approx(columns(looped)["x.true"], abs=1e-7)


def test_a_fallback_of_the_loop_is_reported_once_and_counted(command):
    out, log = command(f"simulate plan.toml --closed-loop --steps 3 --set control.{IMPOSSIBLE}")
    assert "given the true states" in log
    assert log.count("the inputs hold") == 1 and "time 0: the move is degraded (hold)" in log
    assert "degraded at 3 of 3 samples" in log
    assert columns(out)["u"].tolist() == [0, 0, 0]


@pytest.mark.parametrize(
    ("line", "status", "finding"),
    [
        ("plan.toml", 0, "note: plan.toml: has no sensors"),
        ("tank.toml", 0, "a trial plan from the start has the objective"),
        ("plan.toml --set control.inputs.u.shape=linear", 0, "suits optimize, but not a controller"),
        ("plan.toml --set control.inputs=none", 2, "error: plan.toml: control has no input that may move"),
        (f"plan.toml --set control.{IMPOSSIBLE}", 2, "These limits conflict: control.limits.far"),
    ],
)
def test_check_tries_the_control_table(command, line, status, finding):
    said = "".join(command(f"check {line}", status))
    assert finding in said and "warning" not in said


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("optimize cstr", "has no [control] table"),
        ("optimize plan.toml --set horizn=3", '"horizon"'),
        ("optimize plan.toml --set workers=3", 'unknown key "workers"'),
        ("optimize plan.toml --set duration={min", "not valid TOML"),
        ("optimize plan.toml --out plan.toml", "End it in .csv"),
        ("optimize plan.toml --out nowhere/plan.csv", "Cannot write"),
        ("simulate cstr --closed-loop", "has no [control] table"),
        ("simulate tank.toml --set horizn=3", '"horizon"'),
        ("simulate tank.toml --target x=1", "needs --closed-loop"),
        ("simulate tank.toml --closed-loop --post URL", "does not go with --post"),
        ("simulate plan.toml --closed-loop --target x", "NAME=VALUE[@TIME]"),
        ("simulate plan.toml --closed-loop --target level=1", "is not a target"),
        ("simulate plan.toml --closed-loop --target x=nan@1", "a finite value"),
        ("simulate plan.toml --closed-loop --target x=1@100", "ends before it, at time 99"),
        *((f"{name} plan.toml log.csv", "has no sensors") for name in ("replay", "smooth", "fit")),
    ],
)
def test_bad_input_is_explained(command, line, message):
    out, log = command(line, status=2)
    assert message in log and out == ""


@pytest.mark.parametrize("source", ["tank.toml", "values.toml", "tank.json"])
def test_a_fitted_model_keeps_its_control_table(command, source):
    text = Path("tank.toml").read_text().replace("rate = { value = 1", "rate = { estimate = true, value = 1")
    text += "[[control.scenarios]]\n[[control.scenarios]]\nparameters = { wish = 3 }\n"
    Path("tank.toml").write_text(text)
    Path("tank.json").write_text(json.dumps(tomllib.loads(text)))
    Path("values.toml").write_text('base = "tank.toml"\n[control]\nhorizon = 7\n')
    Path("log.csv").write_text("time,u,y\n0,1,0\n1,1,0.6\n2,1,0.8\n3,1,0.85\n")
    command(f"fit {source} log.csv --out fitted.toml")
    fitted = load_model("fitted.toml")
    assert fitted.parameters["rate"].value > 1.02
    assert fitted.control == load_model(source).control and len(fitted.control["scenarios"]) == 2
