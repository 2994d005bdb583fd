"""`replay --plot`."""

import json
import sys

import numpy as np
import pytest

from service.api.examples import DEFINITIONS
from service.errors import Refusal
from service.plots.envelope import MOST_BUCKETS, Envelope
from service.plots.figure_file import FigureFile


def test_replay_draws_rejections_and_keeps_text_as_text(asmhe, tmp_path):
    tank = DEFINITIONS["Your own model"]["model"]
    model, log, picture = tmp_path / "tank.json", tmp_path / "log.csv", tmp_path / "plot.svg"
    model.write_text(json.dumps(tank | {"name": r"$\broken{$"}))
    rows = (f"2030-01-01T00:00:{k:02}Z,{9 if k == 20 else 1},0.1\n" for k in range(30))
    log.write_text("time,gauge,inflow\n" + "".join(rows))
    result = asmhe("replay", model, log, "--set", "loss=redescending", "--plot", picture)
    assert len(result.stdout.splitlines()) == 31
    for text in r"$\broken{$ over log.csv", "level (m)", "leak", "gauge (m): 1 rejected", "from 2030-01-01":
        assert text in picture.read_text()


def test_a_rejected_reading_counts_once_though_later_rows_repeat_it(asmhe, tmp_path):
    model, log, picture = tmp_path / "tank.json", tmp_path / "log.csv", tmp_path / "plot.svg"
    model.write_text(json.dumps(DEFINITIONS["Your own model"]["model"]))
    rows = [f"{k},{9 if k in (20, 25) else 1},0.1\n" for k in range(30)]
    rows[21:21] = ["18.5,,0.11\n", "20,,0.12\n"]
    log.write_text("time,gauge,inflow\n" + "".join(rows))
    result = asmhe("replay", model, log, "--set", "loss=redescending", "--plot", picture)
    assert result.stdout.count("rejected") == 4
    assert "gauge (m): 2 rejected" in picture.read_text()


def test_a_large_model_is_drawn_in_part(asmhe, tmp_path):
    log, picture = tmp_path / "log.csv", tmp_path / "plot.svg"
    log.write_text(asmhe("simulate", "column", "--scenario", "steps", "--steps", 12).stdout)
    asmhe("replay", "column", log, "--plot", picture)
    assert "States (12 of 84)" in picture.read_text() and "All rejected readings" in picture.read_text()


@pytest.mark.parametrize(("name", "hint"), [("plot.bmp", ".png"), ("absent/plot.png", "Cannot write")])
def test_a_bad_file_is_refused_before_the_log_is_read(asmhe, tmp_path, name, hint):
    assert hint in asmhe("replay", "cstr", "absent.csv", "--plot", tmp_path / name, status=2).stderr


def test_a_missing_matplotlib_is_explained(monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(Refusal, match="extra `plot`"):
        FigureFile(tmp_path / "plot.png")


def test_an_envelope_is_bounded_and_keeps_a_spike():
    envelope, rows = Envelope(), 5 * MOST_BUCKETS + 1
    for step in range(rows):
        envelope.add([step, 7.0 if step == 1001 else None])
    steps, spikes = envelope.extremes().T
    assert MOST_BUCKETS / 2 <= steps.shape[1] <= MOST_BUCKETS
    assert (steps[0, 0], steps[1, -1]) == (0, rows - 1) and all(steps[0, 1:] == steps[1, :-1] + 1)
    assert spikes[~np.isnan(spikes)].tolist() == [7, 7]
