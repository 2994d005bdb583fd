"""An estimator's controller, over HTTP."""

import csv
import io
import json

import jsonschema_rs
import pytest

from estimator import Estimator
from optimal_control import Controller
from plant_models import load_model
from tests.service.tank import CONTROL, TANK

MODEL = TANK | {"control": CONTROL}
SAMPLES = [{"time": k, "values": {"gauge": 1 + 0.02 * k, "inflow": 0.1 + 0.01 * k}} for k in range(6)]


@pytest.fixture
def tank(http, path):
    assert http.put(path, json={"model": MODEL, "control": {}}).status_code == 201
    return path


def post(http, path, content):
    return http.post(f"{path}/samples", json=content).raise_for_status().json()


def problem(response):
    return response.status_code, response.json()["code"]


def test_moves_are_those_of_the_library_however_the_samples_come(http, tank, stream):
    late = {"time": 1.5, "values": {"gauge": 1.04}}
    with stream(tank) as socket:
        estimates = [post(http, tank, SAMPLES[0])]
        assert post(http, tank, SAMPLES[0]) == estimates[0]
        estimates += post(http, tank, [*SAMPLES[1:3], late, SAMPLES[3]])
        log = "time,gauge,inflow\n4,1.08,0.14\n"
        estimates += http.post(f"{tank}/samples", content=log, headers={"Content-Type": "text/csv"}).json()
        socket.send(json.dumps(SAMPLES[5]))
        streamed = [json.loads(socket.recv(240)) for _ in range(7)]
    assert streamed[:-1] == estimates
    assert http.get(f"{tank}/history").json()["estimates"] == streamed
    assert http.get(f"{tank}/estimate").json() == streamed[-1]

    model = load_model(MODEL)
    estimator = Estimator(model)
    controller = Controller(model)
    for sample, served in zip([*SAMPLES[:3], late, *SAMPLES[3:]], streamed, strict=True):
        controller.prepare()
        moves = controller.move(estimator.update(**sample))
        assert served["moves"] == pytest.approx(moves, rel=1e-9)
        assert served["control"] == moves.report()
    assert [each["control"]["step"] for each in streamed[:4]] == ["solve", *["sensitivity"] * 2, "repeat"]
    assert http.get(f"{tank}/plan").json()["states"]["level"] == pytest.approx(
        controller.plan().states["level"]
    )


def test_moves_are_only_advice(http, tank):
    estimates = post(http, tank, [{"values": {"gauge": 1}}] * 3)
    assert [each["inputs"]["inflow"] for each in estimates] == [0.1] * 3
    assert [each["moves"]["inflow"] for each in estimates] == pytest.approx([0.3] * 3)


def test_a_rewind_and_a_restart_are_planned_afresh(http, tank):
    post(http, tank, SAMPLES)
    rewound = http.post(f"{tank}/rewind", json={"time": 2}).json()
    assert rewound["control"]["step"] == "solve"
    assert http.get(f"{tank}/plan").json()["times"][0] == 2
    assert post(http, tank, SAMPLES[3])["control"]["step"] == "sensitivity"
    restarted = post(http, tank, {"time": 5000, "values": {"gauge": 1}, "restart": True})
    assert restarted["control"] == {"status": "ok", "step": "solve", "warnings": []}


def test_timestamps_are_controlled_as_numbers_are(http, tank):
    estimates = post(http, tank, [{"time": f"2020-01-01T00:00:0{k}Z"} for k in range(2)])
    assert [each["control"]["step"] for each in estimates] == ["solve", "sensitivity"]
    assert http.get(f"{tank}/plan").json()["times"][:2] == [1, 2]


def test_only_the_key_gives_a_controller(http, path):
    assert "control" not in http.put(path, json={"model": MODEL}).json()
    assert not post(http, path, SAMPLES[0]).keys() & {"moves", "control"}
    assert problem(http.get(f"{path}/plan")) == (404, "no_controller")
    assert problem(http.get(f"{path}/control")) == (404, "no_controller")
    assert problem(http.patch(f"{path}/control", json={"targets": {}})) == (404, "no_controller")
    assert problem(http.put(path, json={"model": MODEL, "control": {}})) == (409, "estimator_exists")


@pytest.mark.parametrize(
    ("model", "control", "code", "hint"),
    [
        (TANK, {}, "invalid_model", "no [control] table"),
        (MODEL, True, "invalid_request", "control"),
        (MODEL, {"horizn": 3}, "invalid_model", 'Did you mean "horizon"'),
        (MODEL, {"workers": 2}, "invalid_model", 'unknown key "workers"'),
        (MODEL, {"inputs": {"inflow": None}}, "invalid_model", "no input that may move"),
        (MODEL, {"inputs": {"inflow": {"shape": "free"}}}, "invalid_model", "control.inputs.inflow"),
    ],
)
def test_a_bad_table_creates_nothing(http, path, model, control, code, hint):
    refused = http.put(path, json={"model": model, "control": control})
    assert problem(refused) == (422, code)
    assert hint in refused.json()["detail"]
    assert http.get(path).status_code == 404


def test_a_changed_target_is_shown_and_outlasts_a_repeated_put(client, new_id):
    control = {"horizon": 4, "targets": {"level": {"value": 1.5}}}
    assert client.create(new_id, MODEL, control=control).control["targets"] == {
        "level": {"value": 1.5, "scale": 0.1}
    }
    assert client.send(new_id, 0, {"gauge": 1}).moves["inflow"] > 0.1
    table = client.set_targets(new_id, {"level": 0.5})
    assert table == CONTROL | {"horizon": 4, "targets": {"level": {"value": 0.5, "scale": 0.1}}}
    assert client.create(new_id, MODEL, control=control).control == table
    estimate = client.send(new_id, 1, {"gauge": 1})
    assert estimate.moves["inflow"] < 0.1
    assert estimate.control.step == "sensitivity"
    plan = client.plan(new_id)
    assert (plan.target_values, plan.times) == ({"level": 0.5}, [1, 2, 3, 4, 5])


def test_a_bad_change_of_targets_changes_nothing(http, tank):
    for body, code, hint in [
        ({"targets": {"level": 3, "levl": 1}}, "invalid_settings", 'Did you mean "level"'),
        ({"targets": {"level": None}}, "invalid_settings", "finite number"),
        ({"horizon": 3}, "invalid_request", 'Unknown key "horizon"'),
        ({"targets": 3}, "invalid_request", "targets"),
    ]:
        refused = http.patch(f"{tank}/control", json=body)
        assert problem(refused) == (422, code)
        assert hint in refused.json()["detail"]
    assert http.get(f"{tank}/control").json() == CONTROL
    assert problem(http.get(f"{tank}/plan")) == (404, "no_plan")
    post(http, tank, SAMPLES[0])
    assert http.get(f"{tank}/plan").json()["target_values"] == {"level": 2}


def test_the_controller_follows_the_settings(client, new_id):
    def steady_inflow(time):
        client.send(new_id, time, {"gauge": 1})
        plan = client.plan(new_id)
        return plan.inputs["inflow"][-1], plan.times[1] - plan.times[0]

    client.create(new_id, MODEL, control={"horizon": 20}, parameters={"leak": 0.2}, sample_time=2)
    client.set_targets(new_id, {"level": 1})
    assert steady_inflow(0) == pytest.approx((0.2, 2), rel=1e-3)
    client.configure(new_id, parameters={"leak": 0.3})
    assert steady_inflow(2) == pytest.approx((0.3, 2), rel=1e-3)
    client.configure(new_id, sample_time=3)
    assert steady_inflow(5) == pytest.approx((0.3, 3), rel=1e-3)
    client.configure(new_id, parameters=None)
    assert steady_inflow(8) == pytest.approx((0.1, 3), rel=1e-3)


def test_settings_that_the_controller_cannot_follow_change_nothing(http, path):
    stepped = {key: table for key, table in MODEL.items() if key != "derivatives"}
    stepped["updates"] = {"level": "level + inflow - outflow"}
    http.put(path, json={"model": stepped, "control": {"interval": 2}}).raise_for_status()
    post(http, path, SAMPLES[0])
    refused = http.patch(f"{path}/settings", json={"sample_time": 0.7})
    assert problem(refused) == (422, "invalid_settings")
    assert "whole number of steps" in refused.json()["detail"]
    assert http.get(path).json()["settings"]["sample_time"] == 1
    assert [each["control"]["step"] for each in post(http, path, SAMPLES[1:3])] == ["repeat", "sensitivity"]


def test_the_moves_follow_the_estimate_in_the_csv(http, tank):
    estimates = post(http, tank, SAMPLES[:2])
    header, *rows = csv.reader(io.StringIO(http.get(f"{tank}/history?format=csv").text))
    end = header.index("inflow")
    assert header[end - 4 : end] == ["gauge.health", "inflow.move", "control.status", "control.step"]
    assert [row[end - 3 : end] for row in rows] == [
        [repr(each["moves"]["inflow"]), "ok", each["control"]["step"]] for each in estimates
    ]


def test_the_metrics_count_moves_and_fallbacks(http, path, new_id):
    """The limit cannot be reached from a level of 1, until a new batch starts above it."""
    http.put(path, json={"model": MODEL, "control": {"limits": {"level": {"min": 2}}}})
    held, solved = post(http, path, [SAMPLES[0], {"time": 1, "set": {"level": 3}}])
    assert held["moves"] == {"inflow": 0.1}
    assert "control.limits.level" in held["control"]["reason"]
    assert (held["status"], solved["control"]["status"]) == ("ok", "ok")
    assert {
        f'asmhe_moves_total{{estimator="{new_id}",step="hold"}} 1.0',
        f'asmhe_moves_total{{estimator="{new_id}",step="solve"}} 1.0',
        f'asmhe_moves_total{{estimator="{new_id}",step="plan"}} 0.0',
        f'asmhe_degraded_moves_total{{estimator="{new_id}"}} 1.0',
    } <= set(http.get("/metrics").text.splitlines())


def test_the_answers_fit_their_schemas(http, path):
    components = http.get("/openapi.json").json()["components"]
    scenarios = [{"parameters": {"leak": leak}} for leak in (0.1, 0.2)]
    body = {"model": MODEL, "control": {"scenarios": scenarios, "limits": {"level": {"max": 3}}}}
    answers = {
        "EstimatorBody": body,
        "Description": http.put(path, json=body).json(),
        "Estimate": post(http, path, SAMPLES[0]),
        "ControlTable": http.get(f"{path}/control").json(),
        "Plan": http.get(f"{path}/plan").json(),
    }
    for name, answer in answers.items():
        jsonschema_rs.validate({"$ref": f"#/components/schemas/{name}", "components": components}, answer)
    assert len(answers["Plan"]["scenarios"]) == 2
