import asyncio
import csv
import io
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace
from unittest.mock import AsyncMock

import pytest

from service.api import download
from service.store.record import Entry

TANK = {
    "name": "tank",
    "states": {"level": {"initial": 1, "initial_sd": 1, "process_sd": 0.1, "unit": "m"}},
    "derivatives": {"level": "-0.1 * level"},
    "sensors": {"gauge": {"measures": "level", "sd": 0.1}},
    "estimator": {"sample_time": 1},
}


def problem(response, status, code):
    assert response.headers["content-type"] == "application/problem+json"
    body = response.json()
    assert (response.status_code, body["status"], body["code"]) == (status, status, code)
    return body


def sequences(estimates):
    return [estimate["sequence"] for estimate in estimates]


def test_put_is_idempotent(http, path):
    body = {"model": "cstr", "settings": {"horizon": 3}}
    assert http.put(path, json=body).status_code == 201
    assert http.put(path, json=body).status_code == 200
    problem(http.put(path, json={"model": "cstr"}), 409, "estimator_exists")
    assert http.get(path).json()["settings"]["horizon"] == 3


def test_simultaneous_puts_create_one_estimator(http, path):
    with ThreadPoolExecutor(4) as pool:
        responses = pool.map(lambda _: http.put(path, json={"model": "cstr"}), range(4))
    assert sorted(response.status_code for response in responses) == [200, 200, 200, 201]


def test_life_of_an_estimator_made_from_a_model_object(http, path):
    created = http.put(path, json={"model": TANK}).json()
    assert created["states"] == {"level": {"unit": "m"}}
    problem(http.get(f"{path}/estimate"), 404, "no_estimate")

    estimate = http.post(f"{path}/samples", json={"values": {"gauge": 1.2}}).json()
    assert estimate["sensors"]["gauge"]["measured"] == 1.2
    assert http.get(f"{path}/estimate").json() == estimate
    summary = {"id": created["id"], "model": "tank", "sequence": 1, "time": estimate["time"], "status": "ok"}
    summary["backend"] = "serial"
    summary["age_seconds"] = pytest.approx(0, abs=240)
    assert summary in http.get("/v1/estimators").json()["estimators"]

    assert http.delete(path).status_code == 204
    problem(http.get(path), 404, "unknown_estimator")


@pytest.mark.parametrize(
    ("body", "code", "hint"),
    [
        ({"model": "cstrr"}, "unknown_model", '"cstr"'),
        ({"model": 3}, "invalid_request", "model object"),
        ({"model": "cstr", "setings": {}}, "invalid_request", '"settings"'),
        ({"model": "cstr", "settings": {"horizn": 3}}, "invalid_settings", "horizon"),
        ({"model": TANK | {"derivatives": {"level": "-levl"}}}, "invalid_model", '"level"'),
        ({}, "invalid_request", "model"),
        ([], "invalid_request", "object"),
    ],
)
def test_a_bad_definition_is_explained_and_creates_nothing(http, path, body, code, hint):
    assert hint in problem(http.put(path, json=body), 422, code)["detail"]
    assert http.get(path).status_code == 404


def test_a_model_name_is_never_a_path(http, path, tmp_path):
    marker, model = tmp_path / "loaded", tmp_path / "model.py"
    model.write_text(f"open({str(marker)!r}, 'w').close()")
    problem(http.put(path, json={"model": str(model)}), 422, "unknown_model")
    assert not marker.exists()


@pytest.mark.parametrize(
    ("text", "status", "code", "hint"),
    [
        ("", 422, "invalid_json", "line 1"),
        ('{"values": ', 422, "invalid_json", "line 1"),
        ('{"values": {"T_R": NaN}}', 422, "invalid_json", "null"),
        ('{"values": {"T_R": 1e999}}', 422, "invalid_json", "finite"),
        ('{"value": {}}', 422, "invalid_sample", '"values"'),
        ('{"values": []}', 422, "invalid_sample", "values"),
        ('{"values": {"T_RR": 384}}', 422, "invalid_sample", '"T_R"'),
        ('{"values": {"T_R": "384"}}', 422, "invalid_sample", "T_R"),
        ('{"values": {"T_R": true}}', 422, "invalid_sample", "T_R"),
        ('{"restart": "yes"}', 422, "invalid_sample", "restart"),
        ('{"time": -1000}', 409, "too_late", ""),
        ('{"time": 1e9}', 409, "gap_too_long", ""),
    ],
)
def test_a_bad_sample_is_explained_and_changes_nothing(http, reactor, samples, text, status, code, hint):
    before = http.post(f"{reactor}/samples", json=samples[0]).json()
    assert hint in problem(http.post(f"{reactor}/samples", content=text), status, code)["detail"]
    assert http.get(f"{reactor}/estimate").json() == before


@pytest.mark.parametrize("bad", [{"values": {"nothing": 1}}, {"tim": 9}, 7])
def test_a_list_is_all_or_nothing(http, reactor, samples, bad):
    refused = http.post(f"{reactor}/samples", json=[*samples[:2], bad])
    assert problem(refused, 422, "invalid_sample")["index"] == 2
    assert sequences(http.post(f"{reactor}/samples", json=samples[:3]).json()) == [1, 2, 3]
    assert http.post(f"{reactor}/samples", json=[]).json() == []


def test_restart_crosses_a_long_gap(http, reactor, samples):
    http.post(f"{reactor}/samples", json=samples[0])
    estimate = http.post(f"{reactor}/samples", json=samples[1] | {"time": 1e9, "restart": True}).json()
    assert (estimate["sequence"], estimate["time"]) == (2, 1e9)


def test_a_repeat_is_answered_but_not_recorded(http, reactor, samples):
    first, again = (http.post(f"{reactor}/samples", json=samples[0]).json() for _ in range(2))
    assert http.get(f"{reactor}/history").json() == {"estimates": [first], "next": None}
    assert again == first


def test_simultaneous_samples_are_put_in_order(http, reactor):
    with ThreadPoolExecutor(4) as pool:
        answers = pool.map(
            lambda _: http.post(f"{reactor}/samples", json={"values": {"T_R": 384}}), range(20)
        )
    assert sorted(sequences(answer.json() for answer in answers)) == list(range(1, 21))
    assert sequences(http.get(f"{reactor}/history").json()["estimates"]) == list(range(1, 21))


def test_history_pages(http, reactor, samples):
    estimates = http.post(f"{reactor}/samples", json=samples).json()
    assert http.get(f"{reactor}/history?limit=3").json() == {"estimates": estimates[:3], "next": 3}
    assert http.get(f"{reactor}/history?after=3&limit=3").json() == {"estimates": estimates[3:], "next": None}
    assert http.get(f"{reactor}/history?after=99").json() == {"estimates": [], "next": None}
    assert '"after"' in problem(http.get(f"{reactor}/history?afer=1"), 422, "invalid_request")["detail"]
    assert "limit" in problem(http.get(f"{reactor}/history?limit=0"), 422, "invalid_request")["detail"]


def test_history_as_csv(http, reactor, samples):
    estimates = http.post(f"{reactor}/samples", json=samples).json()
    first = http.get(f"{reactor}/history?limit=4", headers={"Accept": "text/csv"})
    second = http.get(first.links["next"]["url"] + "&format=csv")
    rows = [row for page in (first, second) for row in csv.DictReader(io.StringIO(page.text))]
    assert [float(row["C_A"]) for row in rows] == [item["states"]["C_A"]["value"] for item in estimates]
    assert not second.links


def test_a_csv_with_no_limit_is_the_whole_history(http, path):
    http.put(path, json={"model": TANK, "settings": {"horizon": 2}})
    for start in range(0, 1025, 205):
        http.post(f"{path}/samples", json=[{"time": start + k, "values": {}} for k in range(205)])
    whole = http.get(f"{path}/history?format=csv")
    assert [float(row["time"]) for row in csv.DictReader(io.StringIO(whole.text))] == list(range(1025))
    assert whole.text == http.get(f"{path}/history?format=csv&limit=2000").text and not whole.links
    assert len(http.get(f"{path}/history?format=csv&after=10").text.splitlines()) == 1 + 1015
    assert len(http.get(f"{path}/history?format=csv&after=2000").text.splitlines()) == 1
    assert http.get(f"{path}/history").json()["next"] == 1000


def test_routing_errors_are_problems(http):
    problem(http.get("/v1/nothing"), 404, "not_found")
    problem(http.put("/v1/estimators/a b", json={"model": "cstr"}), 422, "invalid_request")
    wrong_method = http.post("/healthz")
    problem(wrong_method, 405, "method_not_allowed")
    assert "GET" in wrong_method.headers["allow"]


def test_the_service_describes_itself(http):
    assert [http.get(route).status_code for route in ("/healthz", "/readyz", "/docs")] == [200] * 3
    assert "/v1/estimators/{id}/samples" in http.get("/openapi.json").json()["paths"]
    models = {model["name"]: model for model in http.get("/v1/models").json()["models"]}
    assert models.keys() == {"cstr", "column", "tclab", "tennessee_eastman"}
    assert list(models["cstr"]["sensors"]) == ["T_R", "T_cw"]


@pytest.mark.parametrize(
    ("changes", "code", "hint"),
    [
        ({"horizn": 3}, "invalid_settings", "horizon"),
        ({"horizon": 2, "sensors_off": ["T_RR"]}, "invalid_settings", '"T_R"'),
        ({"workers": 2}, "invalid_settings", "workers"),
        ([], "invalid_request", "object"),
    ],
)
def test_a_bad_change_of_settings_changes_nothing(http, reactor, changes, code, hint):
    before = http.get(reactor).json()
    assert hint in problem(http.patch(f"{reactor}/settings", json=changes), 422, code)["detail"]
    assert http.get(reactor).json() == before


def test_too_long_a_list_is_refused(http, reactor):
    assert "10000" in problem(http.post(f"{reactor}/samples", json=[{}] * 10_001), 413, "too_large")["detail"]


@pytest.mark.parametrize("route", ["/healthz", "/readyz", "/v1/estimators", "/v1/estimators/absent", "/"])
def test_head_is_answered_as_get_is(http, route):
    head, get = http.head(route), http.get(route)
    assert (head.status_code, head.content) == (get.status_code, b"")
    assert head.headers["Content-Length"] == get.headers["Content-Length"]


@pytest.mark.parametrize(
    ("route", "allowed"),
    [
        ("/v1/estimators/a", "DELETE, GET, HEAD, PUT"),
        ("/v1/estimators/a/samples", "POST"),
        ("/healthz", "GET, HEAD"),
        ("/static/dashboard/main.js", "GET, HEAD"),
    ],
)
def test_a_wrong_method_is_told_all_of_the_right_ones(http, route, allowed):
    refused = http.patch(route)
    assert (refused.status_code, refused.headers["Allow"]) == (405, allowed)


def test_a_download_that_loses_its_next_row_is_broken_off(monkeypatch):
    pages = [[Entry(1, "")], [Entry(3, "")]]
    history = SimpleNamespace(sequence=3, record=None, page=AsyncMock(side_effect=pages))
    monkeypatch.setattr(download, "page_as_csv", lambda *_: "time\n0\n")

    async def read():
        return [piece async for piece in download.whole_csv(history, None, 0)]

    with pytest.raises(RuntimeError, match="after estimate 1"):
        asyncio.run(read())
