"""Sds, fresh starts, limits and replicates in a log, and several logs merged by time."""

import io
import json
from itertools import islice

import pytest

from plant_models import load_model
from service.errors import Refusal
from service.files.experiments import read_experiments
from service.files.reading.merging import read_logs
from service.files.reading.options import ReadOptions
from service.files.reading.source import Source
from service.sample import Sample

MODEL = load_model(
    {
        "states": {"c": {"unit": "g/L"}, "T": {}},
        "inputs": {"F": {}, "target": {"column": "T.set"}},
        "parameters": {"k": {"value": 1, "estimate": True}},
        "derivatives": {"c": "F - k * c", "T": "target - T"},
        "sensors": {"y": {"measures": "T"}, "lab": {"measures": "c", "column": "AI-7", "unit": "g/L"}},
    }
)


@pytest.fixture
def notices():
    return []


@pytest.fixture
def placed(notices):
    def source(name, text):
        return Source(name, lambda: io.BufferedReader(io.BytesIO(text.encode())), notices.append)

    def placed(*texts, max_late=10, **options):
        return read_logs(list(map(source, "abc", texts)), MODEL, ReadOptions(**options), 1.0, max_late)

    return placed


@pytest.fixture
def read(placed):
    return lambda *texts, **options: [sample for _, sample in placed(*texts, **options)]


@pytest.mark.parametrize(
    ("text", "chosen"),
    [
        ("time,lab,lab.sd,c.set,c.set_sd,k.set\n0,2,0.5,3,0.1,4\n1,,0.5,,0.1,\n", {}),
        ("time,AI-7,ai-7.SD (g/L),c.set,c.set_sd,k.set\n0,2,0.5,3,0.1,4\n1,,,,,\n", {}),
        ("time,X (g/L),X.sd,c.set,c.set_sd,k.set\n0,2,0.5,3,0.1,4\n1,,,,,\n", {"lab": "X (g/L)"}),
        ("time,lab,e,c0,3,k.set\n0,2,0.5,3,0.1,4\n1,,,,,\n", {"lab.sd": "e", "c.set": "c0", "c.set_sd": "5"}),
        ("time,X (g/L),X (g/L).sd,c.set,c.set_sd,k.set\n0,2,0.5,3,0.1,4\n1,,,,,\n", {"lab": "X (g/L)"}),
        ("tag,time,value\nlab,0,2\nlab,1,\nlab.sd,0,0.5\nc.set,0,3\nc.set_sd,0,0.1\nk.set,0,4\n", {}),
        (
            '{"time": 0, "values": {"lab": 2}, "sds": {"lab": 0.5}, '
            '"set": {"c": {"value": 3, "sd": 0.1}, "k": 4}}'
            '\n{"time": 1, "values": {}, "sds": null}\n',
            {},
        ),
    ],
)
def test_sds_and_fresh_starts(read, notices, text, chosen):
    starts = {"c": {"value": 3, "sd": 0.1}, "k": {"value": 4}}
    assert read(text, map=chosen) == [
        Sample(0, {"lab": 2}, sds={"lab": 0.5}, set=starts),
        Sample(1, {"lab": None}),
    ]
    assert not any("not use" in notice for notice in notices)


def test_an_sd_takes_the_time_of_its_reading(read):
    assert read("y Time,y,lab Time,lab,lab.sd\n0,1,5,2,0.5\n")[1] == Sample(5, {"lab": 2}, sds={"lab": 0.5})


def test_a_variable_keeps_a_column_that_looks_like_a_fresh_start(read):
    assert read("time,y,T.set\n0,1,50\n") == [Sample(0, {"y": 1, "target": 50})]


def test_an_sd_without_its_values_is_named(read, notices):
    read("time,y,c.set_sd\n0,1,2\n")
    assert any('no values to go with, and are not used: "c.set_sd"' in notice for notice in notices)


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        ("<1.0", "<1.0"),
        ("< 1,5", "<1.5"),
        ("<=1", "<1.0"),
        ("≥ 10 g/L", ">10.0"),
        (">-2e-7", ">-2e-07"),
        ("<LOD", None),
    ],
)
def test_a_result_beyond_a_limit(read, cell, value):
    assert read(f"time;lab\n0;{cell}\n") == [Sample(0, {"lab": value})]


def test_a_limit_may_open_a_log_without_times(read):
    assert [sample.values["lab"] for sample in read("lab\n<1\n2\n")] == ["<1.0", 2]


REPLICATES = "time,lab,y,F\n0,1,7,1\n0,<2,,\n0,3,,2\n1,4,,\n"


@pytest.mark.parametrize(
    ("rows", "warns"),
    [
        ("0,1,,\n0,,,2\n1,1,,\n1,,,3\n", False),
        ("0,1,,2\n0,,5,2\n", False),
        ("0,1,,2\n0,,5,\n0,,,3\n", True),
        ("0,1,,2\n0,,5,3\n", True),
        ("0,1,,2\n0,,,2\n", True),
    ],
)
def test_a_repeated_time_that_only_adds_values_gives_no_warning(read, notices, rows, warns):
    read("time,y,lab,F\n" + rows)
    assert any("repeats the time" in notice for notice in notices) == warns


def test_replicates_become_lists(read, notices):
    first, second = read(REPLICATES, replicates=True)
    assert first == Sample(0, {"lab": [1, "<2.0", 3], "y": 7, "F": 2})
    assert second.values["lab"] == 4
    assert not any("dropped" in notice or "repeats" in notice for notice in notices)
    assert read(json.dumps({"time": 0, "values": {"lab": [1, None, "<2"]}})) == [
        Sample(0, {"lab": [1, "<2.0"]})
    ]


def test_dropped_replicates_are_counted_but_a_fit_drops_none(read, notices, tmp_path, caplog):
    assert len(read(REPLICATES)) == 4
    assert (
        "dropped" in notices[-1] and "--replicates to use them all (2 in all, first on line 2)" in notices[-1]
    )
    (tmp_path / "run.csv").write_text(REPLICATES)
    assert len(read_experiments(MODEL, tmp_path / "run.csv")["run"]) == 4
    assert "is dropped" not in caplog.text


def test_max_late_tells_a_late_row_from_a_wrong_time(read):
    text = "time,y\n" + "".join(f"{time},1\n" for time in [*range(50), 5.5, *range(51, 70)])
    assert [len(read(text, max_late=limit)) for limit in (10, 60)] == [69, 70]


def test_logs_merge_by_time(placed, notices):
    rows = placed(
        "time,y\n0,1\n1,2\n0.5,3\n2,4\n",
        "Stamp (min);F;T.set\n0;5;6\n0,05;7;8\n",
        "tag,time,value\nlab,1,10\nlab.sd,1,0.1\nc.set,2,9\n",
        map={"time": "Stamp (min)"},
    )
    assert list(rows) == [
        ("a, line 2 and b, line 2", Sample(0, {"y": 1, "F": 5, "target": 6})),
        ("a, line 3 and c, line 2", Sample(1, {"y": 2, "lab": 10}, sds={"lab": 0.1})),
        ("a, line 4", Sample(0.5, {"y": 3})),
        ("a, line 5 and c, line 4", Sample(2, {"y": 4}, set={"c": {"value": 9}})),
        ("b, line 3", Sample(3, {"F": 7, "target": 8})),
    ]
    assert not notices


def test_merging_streams(placed):
    rows = "".join(f"{time},1\n" for time in range(100))
    assert len(list(islice(placed(f"time,y\n{rows}100,2x\n", f"time,lab\n{rows}"), 50))) == 50


def test_one_instant_in_two_zones_and_one_sensor_in_two_logs(read, notices):
    logs = "time,y\n2030-01-01T12:00:00Z,1\n", "time,y\n2030-01-01T13:00:00+01:00,2\n"
    assert [sample.values for sample in read(*logs, replicates=True)] == [{"y": [1, 2]}]
    assert [sample.values for sample in read(*logs)] == [{"y": 2}]
    assert 'no column in any of the logs, and so no readings: "AI-7"' in notices[0]
    assert notices[-1].startswith("a: a reading is dropped")


@pytest.mark.parametrize(
    ("texts", "options", "message"),
    [
        (["time,y,F\n0,1,<2\n"], {}, 'line 2, column "F": "<2" is a limit, which only a sensor'),
        (["time,y\n0,<2x\n"], {}, '"<2x" is not a finite number'),
        (['{"time": 0, "y": 1, "F": [1, 2]}'], {}, "only a sensor can have replicates"),
        (["time,y\n0,1\n"], {"map": {"F.sd": "y"}}, '--map has "F.sd", which is not a sensor\'s .sd'),
        (["time,y,y.sd\n0,1,1\n0,2,3\n"], {"replicates": True}, "line 3: the replicates of y .* differ"),
        (["time,y\n0,1\n", "lab\n1\n"], {}, "b has no times"),
        (["time,y\n0,1\n", "time,z\n0,1\n"], {}, "b, line 1: no column matches a sensor or an input"),
        (["time,y\n0,1\n", "time,F\n2030-01-01T00:00:00,1\n"], {}, "a, line 2: the time is a number, but b"),
        (["time,y\n0,1\n", "time,F\n0,1\n"], {"map": {"lab": "X"}}, "not here or in the other logs"),
        (["time,y\n0,1\n", "time,F\n0,1\n"], {"map": {"time": "X"}}, "not here or in the other logs"),
    ],
)
def test_refusals(read, texts, options, message):
    with pytest.raises(Refusal, match=message):
        read(*texts, **options)
