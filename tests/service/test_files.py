import io
import logging
import os
from pathlib import Path

import pytest

from plant_models import load_model
from service.errors import Refusal
from service.files.output import open_output
from service.files.reading.log import read_log
from service.files.reading.options import ReadOptions
from service.files.reading.source import Source
from service.files.tables import SimulationTable
from service.sample import Sample
from service.simulation import Truth

TCLAB_LOGS = Path(__file__).parents[3] / "shared/data/tclab_notre_dame"


def heater(column="Heater 1"):
    return load_model(
        {
            "states": {"x": {"initial": 20}},
            "inputs": {"Q": {"column": column}},
            "derivatives": {"x": "Q - x"},
            "sensors": {"T": {"measures": "x", "sd": 1}, "flux": {"measures": "2 * x", "sd": 1}},
        }
    )


def samples_of(log, model):
    return [sample for _, sample in read_log(Source.of_file(log, logging.warning), model, ReadOptions())]


@pytest.fixture
def read(tmp_path):
    def read(content, model=None):
        log = tmp_path / "log.csv"
        log.write_bytes(content.encode() if isinstance(content, str) else content)
        return samples_of(log, model or heater())

    return read


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r\r\n"])
@pytest.mark.parametrize(
    "header", ["time,T,flux,Heater 1,x.true", '\ufeffTIME, T, flux, "Q",', "t,T,flux,Q,"]
)
def test_an_ordinary_log_reads_without_a_warning(read, caplog, header, ending):
    assert read(ending.join([header, "0,20,1,5,", "", "1.5,,2,,", ",,,,", ""])) == [
        Sample(0.0, {"T": 20.0, "flux": 1.0, "Q": 5.0}),
        Sample(1.5, {"T": None, "flux": 2.0, "Q": None}),
    ]
    assert not caplog.messages


def test_a_sensor_called_t_is_not_the_time(read):
    assert read("T,flux\n20,1\n,\n") == [
        Sample(None, {"T": 20.0, "flux": 1.0}),
        Sample(None, {"T": None, "flux": None}),
    ]


def test_timestamps_stay_text(read):
    assert read("time,T\n2030-01-31T12:00:00Z,20\n")[0].time == "2030-01-31T12:00:00Z"


def test_whatever_is_left_unmatched_is_named(read, caplog):
    read("stamp,T\n0,20\n")
    for name, message in zip(["time", "flux", "Heater 1", "stamp"], caplog.messages, strict=True):
        assert f'"{name}"' in message


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("time;U\n0;20\n", "line 1: no column matches a sensor"),
        ("time,T,T\n0,1,2\n", 'more than one column is called "T"'),
        ("time,T\r\r\n0,20\r\r\n1,2x\r\r\n", 'line 3, column "T": "2x" is not a finite number'),
        ("time,T\nnoon,20\n", 'line 2, column "time": "noon" is not a time'),
        ("time,T\n,20\n", 'line 2, column "time"'),
        ("time,T\n0,20,5\n", "line 2: 3 cells"),
        ('time,T\n0,"20\n', "line 2: not valid CSV"),
    ],
)
def test_a_bad_log_is_refused_with_the_place(read, content, message):
    with pytest.raises(Refusal, match=f"log.csv.*{message}"):
        read(content)


@pytest.mark.skipif(not TCLAB_LOGS.is_dir(), reason="../shared/data is absent")
def test_the_published_tclab_logs_read_whole(caplog):
    logs = sorted(TCLAB_LOGS.glob("*.csv"))
    assert [len(samples_of(log, load_model("tclab"))) for log in logs] == [901, 901, 900]
    assert not caplog.messages


def test_a_formula_is_written_as_text_and_read_back(read):
    model, text = heater(column="=1+1"), io.StringIO()
    sample = Sample(0.1 + 0.2, {"T": -1 / 3, "flux": 1e-300, "Q": 5.0})
    SimulationTable(model, text, marks_bad=False).write(sample, Truth({"x": 20.0}, set()))
    assert text.getvalue().startswith("time,T,flux,'=1+1,x.true\n")
    assert read(text.getvalue(), model) == [sample]


def test_output_goes_through_a_link_and_into_a_pipe(tmp_path):
    link, pipe = tmp_path / "link", tmp_path / "pipe"
    link.symlink_to(tmp_path / "target")
    os.mkfifo(pipe)
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)) as reader:
        for path in (link, pipe):
            with open_output(path) as output:
                output.write("rows")
        assert reader.read() == (tmp_path / "target").read_text() == "rows"
