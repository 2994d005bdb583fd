"""`replay` and `smooth` in Python."""

from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import pandas as pd
import polars as pl
import pytest

from estimator import Estimator, SampleError, SettingsError
from plant_models import load_model
from service.errors import Refusal
from service.files.experiments import read_experiments
from service.offline import replay, smooth

MODEL = load_model(
    {
        "states": {"level": {"initial": 1, "process_sd": 0.05}},
        "inputs": {"flow": {}},
        "derivatives": {"level": "flow - 0.1 * level"},
        "sensors": {"gauge": {"measures": "level", "sd": 0.1, "column": "LI-1"}},
        "estimator": {"sample_time": 1},
    }
)
GAUGE = [1.001, 1.234, None, 1.5]
FLOW = [0.3, None, 0.2, None]
SAMPLES = [(float(time), {"gauge": GAUGE[time], "flow": FLOW[time]}) for time in range(4)]
COLUMNS = {"LI-1": GAUGE, "flow": FLOW}


def levels(estimates):
    return [estimate.states["level"].value for estimate in estimates]


def test_replay_is_an_update_for_each_sample():
    mhe = Estimator(MODEL, horizon=2)
    assert levels(replay(MODEL, SAMPLES, horizon=2)) == levels([mhe.update(*each) for each in SAMPLES])


@pytest.mark.parametrize("method", [replay, smooth])
@pytest.mark.parametrize("library", [pd, pl])
def test_a_frame_gives_one_of_its_kind_with_the_same_numbers(library, method):
    result = method(MODEL, library.DataFrame({"time": [0, 1, 2, 3], **COLUMNS}), loss="huber")
    assert isinstance(result, library.DataFrame)
    assert list(result.columns)[:4] == ["time", "status", "level", "level.sd"]
    assert list(result["level"]) == levels(method(MODEL, SAMPLES, loss="huber"))
    assert list(result["gauge.health"]) == ["ok", "ok", "missing", "ok"]


def test_times_keep_their_place_and_zone_across_a_change_of_the_clocks():
    index = pd.date_range("2030-03-31 01:59:58", periods=4, freq="s", tz="Europe/Berlin")
    result = replay(MODEL, pd.DataFrame(COLUMNS, index=index))
    assert list(result.index) == list(index)
    assert str(result.index.tz) == "Europe/Berlin"
    assert list(result["level"]) == pytest.approx(levels(replay(MODEL, SAMPLES)))


@pytest.mark.parametrize("zone", [None, ZoneInfo("Asia/Tokyo")])
def test_polars_timestamps_join_back(zone):
    times = [datetime(2030, 1, 1, tzinfo=zone) + timedelta(seconds=second) for second in range(4)]
    frame = pl.DataFrame({"time": times, **COLUMNS})
    assert len(frame.join(smooth(MODEL, frame), on="time")) == 4


def test_a_file_with_options(tmp_path):
    log = tmp_path / "log.csv"
    log.write_text("time;a;flow\n0;1,001;0,3\n1;1,234;\n")
    assert levels(replay(MODEL, log, map={"gauge": "a"})) == levels(replay(MODEL, SAMPLES[:2]))


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (pd.DataFrame({"time": [0], "other": [1]}), "no column matches"),
        (pl.DataFrame({"time": [], "gauge": []}), "no rows"),
        (pd.DataFrame([[1, 2]], columns=["gauge", "gauge"]), 'more than one column called "gauge"'),
        (pl.DataFrame({"time": [0, 1], "gauge": [1, 1], "gauge.sd": [1, -1]}), "the frame, row 2"),
    ],
)
def test_a_bad_frame(frame, message):
    with pytest.raises(Refusal, match=message):
        replay(MODEL, frame)


def test_frames_are_experiments_too():
    columns = {"time": [0, 1, 2, 3], **COLUMNS}
    experiments = read_experiments(MODEL, pd.DataFrame(columns), pl.DataFrame(columns))
    assert experiments == {"frame": SAMPLES, "frame-2": SAMPLES}


@pytest.mark.parametrize("log", [pd.Series(GAUGE), COLUMNS, [{"time": 0, "gauge": 1}]])
def test_what_is_no_log(log):
    with pytest.raises(TypeError, match=r"Item 0 .* Give a DataFrame"):
        smooth(MODEL, log)


def test_a_bad_sample_or_setting():
    with pytest.raises(SampleError) as caught:
        replay(MODEL, [*SAMPLES, (4, {"gage": 1})])
    assert caught.value.index == 4
    with pytest.raises(SettingsError, match='Did you mean "horizon"'):
        smooth(MODEL, pl.DataFrame(COLUMNS), horizn=3)
