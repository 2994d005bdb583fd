"""Ranges of the history, its events, and its download."""

import csv
import sqlite3
import time
from contextlib import closing

import httpx
import numpy as np
import pytest

from plant_models import load_model
from service.api.requests import EventsQuery, TrendQuery
from service.api.trends import read_events, read_trend
from service.json_text import as_json
from service.sample import Sample
from service.store.index import BLOCK, MOST_IN_TAIL
from service.store.record import Checkpoint, Definition, Entry
from service.store.store import Store
from tests.service.tank import CONTROL, TANK
from tests.service.vat import VAT

MODEL = load_model(TANK)


def estimate(step, level=1.0, health="ok", late=()):
    """As the first release stored one, unless it has late readings."""
    reading = {"measured": level, "predicted": 1.0, "health": health}
    fields = {"sequence": step + 1, "time": step, "status": "ok", "sensors": {"gauge": reading}}
    return fields | {"states": {"level": {"value": level, "sd": 0.1}}} | ({"late": late} if late else {})


def stored(store, estimates):
    record = store.add("tank", Definition(TANK, {}), None, Checkpoint(0, {}, {}))
    record.append([(Sample(each["time"], {}), Entry(each["sequence"], as_json(each))) for each in estimates])
    return record


def indexed(store, estimates):
    """With no checkpoint, the housekeeper is not asked to do it."""
    record = stored(store, estimates)
    while not record.index.extend():
        pass
    return record


def trend(record, *variables, **ends):
    return read_trend(record, MODEL, None, TrendQuery(variable=list(variables), **ends))


def wait_until(condition):
    deadline = time.monotonic() + 240
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def told(events):
    return [(each["time"], each["kind"], each["name"], each["before"], each["after"]) for each in events]


@pytest.fixture
def store():
    with closing(Store()) as store:
        yield store


def test_thinning_keeps_every_spike_and_a_rejected_reading_that_is_none(store):
    levels = np.random.default_rng(0).normal(1, 0.01, 9000)
    spikes = {17: 9.0, 18: -7.0, 4000: 1.5, 8990: 0.5}
    levels[list(spikes)] = list(spikes.values())
    levels[5000] = 1
    estimates = [estimate(step, level) for step, level in enumerate(levels.tolist())]
    estimates[5000]["sensors"]["gauge"]["health"] = "rejected"
    answer = trend(indexed(store, estimates), "states.level", "sensors.gauge")
    assert (answer["samples"], answer["first"], answer["last"], answer["thinned"]) == (9000, 0, 8999, True)
    for key, field in ("states.level", "value"), ("sensors.gauge", "measured"):
        points = {point["time"]: point[field] for point in answer["variables"][key]}
        assert spikes.items() <= points.items() <= dict(enumerate(levels)).items()
        assert len(points) < 2000
    readings = answer["variables"]["sensors.gauge"]
    assert [point["time"] for point in readings if point["health"] == "rejected"] == [5000]


def test_a_short_range_is_whole_and_has_a_late_reading_from_a_later_block(store):
    assay = {"sensor": "gauge", "time": 255.5, "measured": 3.0, "predicted": 1.0, "health": "suspect"}
    estimates = [estimate(step, step, late=[assay] * (step == 700)) for step in range(1100)]
    answer = trend(indexed(store, estimates), "sensors.gauge", "inputs.inflow", start=254, end=257)
    readings = [
        (each["time"], each["measured"], each["late"]) for each in answer["variables"]["sensors.gauge"]
    ]
    assert readings == [(254, 254, 0), (255, 255, 0), (255.5, 3, 1), (256, 256, 0), (257, 257, 0)]
    assert (answer["samples"], answer["sequence"], answer["thinned"]) == (4, 258, False)
    assert answer["variables"]["inputs.inflow"] == []


def test_the_last_at_one_time_counts_but_no_computing_time_is_lost(store):
    first = estimate(0, level=1.0) | {"timing": {"update_seconds": 9.0}}
    second = estimate(1, level=2.0) | {"timing": {"update_seconds": 0.1}, "time": 0}
    variables = trend(stored(store, [first, second]), "states.level", "timing.update_seconds")["variables"]
    assert [[point["value"] for point in points] for points in variables.values()] == [[2], [9, 0.1]]


def test_a_fault_across_blocks_is_one_event_at_each_end(store):
    healths = ["ok"] * 250 + ["rejected", "suspect", "missing"] * 100 + ["ok"] * 10
    record = indexed(store, [estimate(step, health=health) for step, health in enumerate(healths)])
    events = [(550, "sensor", "gauge", "rejected", "ok"), (250, "sensor", "gauge", "ok", "rejected")]
    assert told(read_events(record, EventsQuery())["events"]) == events
    assert told(read_events(record, EventsQuery(limit=1))["events"]) == events[:1]


def test_a_database_of_schema_version_4_says_what_is_pending_until_it_is_indexed(tmp_path):
    with closing(Store(tmp_path)) as store:
        record = stored(store, map(estimate, range(3000)))
        assert (
            trend(record)["pending"] == read_events(record, EventsQuery())["pending"] == 3000 - MOST_IN_TAIL
        )
    with closing(sqlite3.connect(tmp_path / "asmhe.sqlite3")) as database:
        database.executescript(
            "DROP TABLE traces; DROP TABLE blocks; DROP TABLE events; UPDATE schema_version SET version = 4"
        )
    with closing(Store(tmp_path)) as store:
        record = store.records()["tank"]
        wait_until(lambda: not trend(record)["pending"])
        assert trend(record)["samples"] == 3000


def test_the_index_goes_with_the_history(tmp_path):
    def count(table):
        return database.execute(f"SELECT count(*) FROM {table}").fetchone()[0]

    healths = ["rejected", "ok"] * (2 * BLOCK)
    with (
        closing(Store(tmp_path, retention=100)) as store,
        closing(sqlite3.connect(tmp_path / "asmhe.sqlite3")) as database,
    ):
        record = indexed(store, [estimate(step, health=health) for step, health in enumerate(healths)])
        assert (trend(record)["samples"], count("blocks")) == (100, 4)
        record.save(Checkpoint(len(healths), {}, {}))
        wait_until(lambda: count("samples") == 100)
        assert (count("blocks"), count("traces"), count("events")) == (1, 3, 101)
        record.delete()
        wait_until(lambda: not count("estimators"))
        assert (count("blocks"), count("traces"), count("events")) == (0, 0, 0)


def test_a_damaged_estimate_is_left_out_with_a_warning(store, caplog):
    estimates = [estimate(step) for step in range(300)]
    estimates[7]["states"] = "garbled"
    assert len(trend(indexed(store, estimates), "states.level")["variables"]["states.level"]) == 299
    assert "estimate 8 is damaged" in caplog.text


def test_events_and_trends_follow_requests_and_outlive_a_kill(start, tmp_path):
    def send(*times, gauge=1.0):
        samples = [{"time": each, "values": {"gauge": gauge}} for each in times]
        return http.post("/samples", json=samples).raise_for_status().json()

    process, url = start("serve", "--port", "0", "--data", str(tmp_path))
    with httpx.Client(base_url=f"{url}/v1/estimators/tank", timeout=240, trust_env=False) as http:
        body = {"model": TANK, "control": CONTROL, "settings": {"loss": "redescending"}}
        http.put(f"{url}/v1/estimators/tank", json=body).raise_for_status()
        http.patch("/settings", json={"horizon": 4})
        kept = send(0, 1, 2) + send(3, gauge=50) + send(4)
        http.patch("/control", json={"targets": {"level": 1.5}})
        send(5, 6)
        http.post("/rewind", json={"time": 4})
        http.patch("/settings", json={"horizon": 4, "sensors_off": ["gauge"]})
        kept += send(9)  # Later than those that were taken back, so the times alone do not show the rewind.
    process.kill()
    process.wait()
    _, url = start("serve", "--port", "0", "--data", str(tmp_path))
    with httpx.Client(base_url=f"{url}/v1/estimators/tank", timeout=240, trust_env=False) as http:
        assert told(http.get("/events").json()["events"]) == [
            (9, "sensor", "gauge", "ok", "rejected"),
            (4, "setting", "sensors_off", [], ["gauge"]),
            (4, "rewind", None, 6, 4),
            (4, "target", "level", 2, 1.5),
            (4, "sensor", "gauge", "rejected", "ok"),
            (3, "sensor", "gauge", "ok", "rejected"),
            (None, "setting", "horizon", 3, 4),
        ]
        assert len(http.get("/events?kind=target&kind=rewind").json()["events"]) == 2
        variables = http.get("/trend?variable=states.level&variable=moves.inflow").json()["variables"]
        assert variables["states.level"] == [
            {"time": each["time"], **each["states"]["level"]} for each in kept
        ]
        assert [point["value"] for point in variables["moves.inflow"]] == [e["moves"]["inflow"] for e in kept]
        [summary] = http.get(f"{url}/v1/estimators").json()["estimators"]
        assert summary["age_seconds"] > 0


def test_timestamps_are_unix_seconds_and_a_delayed_reading_has_its_own_time(http, path):
    model = TANK | {"sensors": {"gauge": TANK["sensors"]["gauge"] | {"delay": 1.5}}}
    assert http.put(path, json={"model": model}).json()["age_seconds"] is None
    samples = [{"time": f"1970-01-01T01:01:0{step}+01:00", "values": {}} for step in range(4)]
    samples[3]["values"]["gauge"] = 1.01
    http.post(f"{path}/samples", json=samples).raise_for_status()
    readings = http.get(f"{path}/trend?variable=sensors.gauge&start=61").json()["variables"]["sensors.gauge"]
    assert [(each["time"], each["measured"]) for each in readings] == [(61, None), (61.5, 1.01), (62, None)]
    assert http.get(path).json()["time_origin"] == samples[0]["time"]


@pytest.mark.parametrize(
    ("query", "remedy"),
    [
        ("trend?variable=states.TR", 'Did you mean "states.T_R"?'),
        ("trend?start=2&end=1", "Swap them"),
        ("trend?start=nan", "finite"),
        ("trend?varable=states.T_R", 'Did you mean "variable"?'),
        ("events?kind=alarm", "'sensor'"),
    ],
)
def test_a_bad_query_is_refused(http, reactor, query, remedy):
    problem = http.get(f"{reactor}/{query}").json()
    assert problem["code"] == "invalid_request"
    assert remedy in problem["detail"]


def test_replay_reads_the_download_back(http, path, asmhe, tmp_path):
    """One sensor has a state's name, as in the reactor, and the model reads it from another column."""
    model = VAT | {"sensors": VAT["sensors"] | {"c": {"measures": "c", "sd": 0.2, "column": "AI-7"}}}
    before = [
        {"values": {"probe": 2.1, "c": 1.9, "ambient": 1, "flow": 0.01}},
        {"values": {"probe": [2.0, 2.1, None], "feed": 0.3}},
        {"time": 2, "values": {"probe": 2.3, "dose": 1}, "sds": {"probe": 0.5}},
        {"time": 3, "values": {"probe": ">2.9", "ambient": 3}},
        {"time": 4, "values": {"probe": 5.1}, "set": {"c": {"value": 5, "sd": 0.2}}},
        {"time": 2, "values": {"assay": 2.2}},
        {"time": 5, "values": {"c": 4.9}},
        {"time": 60, "values": {"c": 3.3}},
    ]
    http.put(path, json={"model": model}).raise_for_status()
    http.post(f"{path}/samples", json=before).raise_for_status()
    http.post(f"{path}/rewind", json={"time": 5}).raise_for_status()
    http.post(f"{path}/samples", json={"time": 6, "values": {"c": 4.7}}).raise_for_status()
    download = http.get(f"{path}/history?format=csv").text
    (tmp_path / "vat.csv").write_text(download)
    (tmp_path / "vat.json").write_text(as_json(model))
    result = asmhe("replay", tmp_path / "vat.json", tmp_path / "vat.csv")
    served = list(csv.DictReader(download.splitlines()))
    assert [row["feed"] for row in served] == ["0.2"] + ["0.3"] * 8
    assert [row["sample.c"] for row in served] == ["1.9", "", "", "", "", "", "4.9", "", "4.7"]
    del served[7]
    replayed = list(csv.DictReader(result.stdout.splitlines()))
    for column in "time", "c", "c.sd", "bias":
        expected = [float(row[column]) for row in served]
        assert [float(row[column]) for row in replayed] == pytest.approx(expected, rel=1e-6, abs=1e-9)
    assert "does not use" not in result.stderr


def test_a_download_whose_start_has_expired_starts_with_the_inputs_in_force(start):
    _, url = start("serve", "--port", "0", "--retention", "2")
    with httpx.Client(base_url=f"{url}/v1/estimators", timeout=240, trust_env=False) as http:
        http.put("/tank", json={"model": TANK}).raise_for_status()
        http.post("/tank/samples", json=[{"values": {"inflow": 0.4}}, {}, {}]).raise_for_status()
        rows = csv.DictReader(http.get("/tank/history?format=csv").text.splitlines())
        assert [row["sample.inflow"] for row in rows] == ["0.4", ""]
