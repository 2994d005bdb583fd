import io
import json
import os
from datetime import UTC, datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from openpyxl import Workbook

from estimator import SampleError, fit
from plant_models import load_model
from service import read_experiments
from service.errors import Refusal
from service.files.experiments import with_line
from service.files.reading.log import read_log
from service.files.reading.options import ReadOptions
from service.files.reading.source import Source

DATA = Path(__file__).parents[3] / "shared/data"
XLSX = "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet"
seeded = settings(derandomize=True, deadline=None, database=None, max_examples=150)


def model_of(*sensors):
    return load_model(
        {
            "states": {"x": {"initial": 20}},
            "inputs": {"Q": {"unit": "%"}},
            "parameters": {"k": {"value": 1, "estimate": True}},
            "derivatives": {"x": "Q - k * x"},
            "sensors": {name: {"measures": "x", "sd": 1, "unit": "degC"} for name in sensors},
            "estimator": {"sample_time": 60},
        }
    )


MODEL = model_of("T")


def read(content, model=MODEL, **options):
    """Each sample as its time and values, and the warnings."""
    data, warnings = content.encode() if isinstance(content, str) else content, []
    source = Source("log", lambda: io.BufferedReader(io.BytesIO(data)), warnings.append)
    samples = read_log(source, model, ReadOptions(**options))
    return [(sample.time, *sample.values.values()) for _, sample in samples], "\n".join(warnings)


def workbook(*rows):
    book, file = Workbook(), io.BytesIO()
    book.active.append(["About this export"])
    sheet = book.create_sheet("Data")
    for row in rows:
        sheet.append(row)
    book.save(file)
    return file.getvalue()


@pytest.mark.parametrize(
    "content",
    [
        "Run 7\nT,thermocouple\n\n Time , t (°C) ,q,\ns,°C,%,\n0,21.5,5,\n"
        ",,,\n# note\n60,Bad Input,6\nTotal,21.5,11",
        "sep=;\rtime_ms;T;Q\r0;21,500;5\rtime_ms;T;Q\r60000;#N/A;6,0\r",
        "# time T Q\n0 21.5 5\n60 I/O Timeout 6\n",
        "t|T|Q\nmin|degC|%\n1|NaN|6\n0|21.5|5\n",
        'Time (h),T,Q\n00:00:00,"21.5 °C",5%\n00:01:00,,6%\n',
        '{"time": 0, "values": {"T": 21.5, "Q": 5}}\n\n{"Q": 6, "T": NaN, "time": 60}\n',
        "Tag,Time,Value,Quality\nQ,60,6,192\nQ,0,5,192\nT,0,21.5,216\nT,60,99,0\n",
        "time,T,T_Quality,Q\n0,21.5,Good,5\n60,99,Uncertain,6\n",
        workbook(["Run 7"], [], [None, "time", "T", "Q"], [None, 0, 21.5, "5"], [None, 60, "#N/A", 6]),
    ],
    ids=range(9),
)
def test_a_log_reads_as_the_clean_one(content):
    assert [row[:1] + tuple(sorted(row[1:], key=lambda v: v in (5, 6))) for row in read(content)[0]] == [
        (0, 21.5, 5),
        (60, None, 6),
    ]


@pytest.mark.parametrize(
    ("content", "options", "message", "rows"),
    [
        ("t;T\n0;1,234", {"decimal": "comma"}, 'line 2, column "T": "1,234".*--decimal', [(0, 1.234)]),
        ("t;T\n0;1.234", {"decimal": "comma"}, '"1.234".*--decimal', [(0, 1234)]),
        ("t,T\n1/2/2030,1", {"date_order": "mdy"}, '"1/2/2030".*--date-order', [("2030-01-02T00:00:00", 1)]),
        ("t (ticks),T\n5,1", {"time_unit": "min"}, "--time-unit", [(300, 1)]),
        ("t,T,T\n0,1,2", {"map": {"T": "3"}}, "--map T=3", [(0, 2)]),
        ("t,a\n0,1", {"map": {"T": "a"}}, "--map NAME=COLUMN", [(0, 1)]),
        ("0 1\n2 3", {"map": {"T": "2", "time": "1"}}, "--map NAME=COLUMN", [(0, 1), (2, 3)]),
        ("tag,t,value,status\nT,0,1,0", {"good": "0"}, "--good", [(0, 1)]),
    ],
)
def test_what_is_ambiguous_names_the_option_that_settles_it(content, options, message, rows):
    with pytest.raises(Refusal, match=message):
        read(content)
    assert read(content, **options)[0] == rows


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("t;T\n0;1,5\n1;2.5", "line 3.*decimal comma"),
        ("t,T\n13/01/2030,1\n01/14/2030,2", "line 3.*order dmy"),
        ("t,T,Q\n0,1,2\nt,Q,T\n1,2,1", "line 3"),
        ("t,T\n0,1\nnoon,2\n2,3", "line 3"),
        ("t,T\n0,70 °F", "line 2"),
        ("t T Q\n0 1 2\n1 2", "line 3: 2 cells"),
        ('[\n{\n"T": 1\n}\n]', "line 1: not a JSON object"),
        ("T,Q\n1,2\nQ,T\n2,1", "line 3: a different header"),
        (b"PK\x03\x04 cut short", "not a readable .xlsx"),
    ],
)
def test_what_would_be_misread_is_refused(content, message):
    with pytest.raises(Refusal, match=message):
        read(content)


@pytest.mark.parametrize(
    "time",
    [
        *(
            "17/07/2013 13:05",
            "7/17/13 1:05 PM",
            "17-Jul-2013 13:05:00",
            "17. Juli 2013 13:05",
            "41472.545138889",
        ),
        *("Wed Jul 17 13:05:00 2013", "July 17, 2013 1:05:00 pm", "2013/07/17 15:05 CEST", "1374066300000"),
    ],
)
def test_the_spellings_of_a_time(time):
    [(stamp, _)], _ = read(f"Date;T\n{time};1", timezone="UTC")
    assert datetime.fromisoformat(stamp) == datetime(2013, 7, 17, 13, 5, tzinfo=UTC)


def test_a_clock_goes_past_midnight_and_a_date_column_joins_it():
    assert read("time,T\n23:59:59,1\n00:00:01,2")[0] == [(86399, 1), (86401, 2)]
    assert read("Date,Time,T\n13/1/2030,9:00:01,1")[0] == [("2030-01-13T09:00:01", 1)]


@pytest.mark.parametrize("minutes", [10, 30, 60])
@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize("night", [(3, 30), (10, 26)])
def test_daylight_saving(minutes, direction, night):
    times = [datetime(2030, *night, 21, tzinfo=UTC) + timedelta(minutes=k) for k in range(0, 420, minutes)]
    lines = [f"{time.astimezone(ZoneInfo('Europe/Berlin')):%F %T},1" for time in times[::direction]]
    content = "\n".join(["time,T", *lines])
    assert [datetime.fromisoformat(time) for time, _ in read(content, timezone="Europe/Berlin")[0]] == times
    try:
        _, said = read(content)
    except Refusal as refusal:
        said = str(refusal)
    assert "--timezone" in said


def test_the_spellings_of_a_number():
    cells = ["-1234,5", "\u22121\u00a0234,5", "(1.234,5)", "1'234,5-", "-1,2345D3", "-\uff11234,5"]
    assert read("\n".join(["T", *cells]))[0] == [(None, -1234.5)] * len(cells)


def test_a_log_with_no_times_gains_none_and_no_row_from_its_units():
    assert read('T,other\n-,-\n1,"1,234.25"')[0] == [(None, 1)]


def test_a_pi_export():
    rows, said = read("01/07/2013 11:39;12,3400001526\r\n17/07/2013 11:40;Bad Data\r\n  ;\r\n ; \r\n")
    assert rows == [("2013-07-01T11:39:00", 12.3400001526), ("2013-07-17T11:40:00", None)]
    assert '"Bad Data" is taken as no reading (1 in all, first on line 2)' in said
    assert read("03-déc.-2013 11:39;1,5".encode("cp1252"))[0] == [("2013-12-03T11:39:00", 1.5)]


def test_a_wincc_export():
    content = """"VarName";"TimeString";"VarValue";"Validity";"Time_ms"
"TI-1.PV";"17.07.2013 9:05:00";21,5;1;41472378472,2222
"Q";"17.07.2013 9:05:00";5;1;41472378472,2222
"$RT_OFF$";"17.07.2013 9:05:30";0;2;41472378819,4444
"TI-1.PV";"17.07.2013 9:06:00";0;0;41472379166,6667
"$RT_COUNT$";5;;;
"""
    rows, _ = read(content, map={"T": "TI-1.PV"})
    assert rows == [("2013-07-17T09:05:00", 21.5, 5), ("2013-07-17T09:06:00", None)]


def test_a_code_page_is_told_by_the_title_sought():
    assert read("t;Температура\n0;1".encode("cp1251"), map={"T": "Температура"})[0] == [(0, 1)]


def test_a_pipe_gives_samples_before_it_ends():
    out, into = os.pipe()
    os.write(into, b"t;T\n0;1,234\n1;2,5\n")
    try:
        samples = read_log(Source.of_file(Path(f"/dev/fd/{out}"), print), MODEL, ReadOptions())
        assert [next(samples)[1].values for _ in range(2)] == [{"T": 1.234}, {"T": 2.5}]
    finally:
        os.close(out)
        os.close(into)


@pytest.mark.skipif(not DATA.is_dir(), reason="../shared/data is absent")
@pytest.mark.parametrize(
    ("file", "columns", "count", "last"),
    [
        ("nist_strd/Misra1a.dat", {"T": "y", "time": "x"}, 14, (760, 81.78)),
        ("cascaded_tanks/dataBenchmark.csv", {"T": "yEst", "Q": "uEst"}, 1024, (None, 3.6831, 3.2615)),
        ("cops_pinene/pinene.csv", {"T": "dimer"}, 8, (36420, 25.7)),
        ("leaf_cell/Nissan*.csv", {"T": "Voltage", "Q": "Current"}, 13248, (58968.2, 3, -10)),
        ("*/short.lvm", {"T": "Response"}, 10, (3.515625e-4, 1.212775)),
        ("*/with_comments.lvm", {"T": "Pressão ABS."}, 9, (9.723275, 1.717152)),
        ("*/with_empty_fields.lvm", {"T": "Dev0/Ai2", "Q": "Untitled"}, 7, (0.006, 7.254639, None)),
        ("*/multi_time_column.lvm", {"T": "Acceleration"}, 3, (3.90625e-5, 0.467541)),
    ],
)
def test_published_files(file, columns, count, last):
    rows, _ = read(next(DATA.glob(file)).read_bytes(), map=columns)
    assert (len(rows), rows[-1]) == (count, last)


@seeded
@given(
    values=st.lists(st.none() | st.integers(-(10**7), 10**7).map(lambda n: n / 1000), min_size=1, max_size=6),
    start=st.datetimes(datetime(2001, 5, 1), datetime(2001, 8, 1)).map(lambda t: t.replace(microsecond=0)),
    spelling=st.sampled_from(["%FT%T", "%d/%m/%Y %T", "%m/%d/%Y %I:%M:%S %p", "%d-%b-%y %T"]),
    delimiter=st.sampled_from(",;\t|"),
    marks=st.sampled_from([{}, {44: ".", 46: ","}]),
    grouping=st.sampled_from(["", ","]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    ending=st.sampled_from(["\n", "\r\n", "\r", "\r\r\n"]),
    direction=st.sampled_from([1, -1]),
)
def test_a_log_is_read_rightly_or_the_option_is_named(
    values, start, spelling, delimiter, marks, grouping, encoding, ending, direction
):
    truth = [(start + timedelta(hours=7 * k), value) for k, value in enumerate(values)]
    rows = [(f"{t:{spelling}}", "Bad" if v is None else f"{v:{grouping}}".translate(marks)) for t, v in truth]
    lines = [delimiter.join(f'"{cell}"' for cell in row) for row in [("Time", "T [°C]"), *rows[::direction]]]
    content = ending.join(["Export", *lines]).encode(encoding)
    expected = [(time.isoformat(), value) for time, value in truth]
    options = {"decimal": "comma" if marks else "point", "date_order": "mdy" if "%I" in spelling else "dmy"}
    assert read(content, **options)[0] == expected
    try:
        assert read(content)[0] == expected
    except Refusal as refusal:
        assert "--decimal" in str(refusal) or "--date-order" in str(refusal)


PIECES = [
    *',;\t \n\n"#{}:./-',
    "time",
    "T",
    "tag",
    "value",
    "date",
    "1",
    "13",
    "2030",
    "1e999",
    "\0",
    "é",
    "²",
]


@seeded
@given(
    st.sampled_from(["", "time,T\n", "T\n", "tag;t;value\nT;"]),
    st.lists(st.sampled_from(PIECES), max_size=25),
)
def test_any_text_gives_finite_samples_or_a_refusal(header, pieces):
    try:
        rows, _ = read(header + "".join(pieces))
    except Refusal as refusal:
        assert str(refusal).startswith("log")
    else:
        assert json.loads(json.dumps(rows, allow_nan=False)) == [list(row) for row in rows]


def test_a_fit_keeps_replicates_and_names_a_line(tmp_path):
    log = tmp_path / "run.csv"
    log.write_text("Run 7\ntag,time,value\nT,1,20\nT,1,21\n")
    experiments = read_experiments(MODEL, log)
    assert experiments == {"run": [(1, {"T": 20}), (1, {"T": 21})]}
    with pytest.raises(SampleError) as caught:
        fit(MODEL, experiments, start_time=5)
    assert with_line(str(caught.value), experiments).startswith(f"{log}, line 3: time 1")


def test_an_upload_is_applied_whole_or_not_at_all(http, reactor):
    def post(content, query="", kind="text/csv"):
        return http.post(f"{reactor}/samples{query}", content=content, headers={"Content-Type": kind})

    assert post("t;TI\n0;384,125").json()["code"] == "invalid_file"
    assert 'Did you mean "decimal"' in post("t,T_R\n0,384", "?decimals=point").json()["detail"]
    assert "line 4" in post("t,T_R\n0,384\n1,384\n-9,384").json()["detail"]
    assert post("T_R\n" + "384\n" * 10_001).status_code == 413
    answer = post("[" * 40 + "\nt;TI\n0;384,125\n99999;Bad", "?map=T_R=TI&decimal=comma")
    assert [(each["sequence"], each["sensors"]["T_R"]["measured"]) for each in answer.json()] == [
        (1, 384.125),
        (2, None),
    ]
    assert "line 4: the gap" in json.loads(answer.headers["Asmhe-Warnings"])[-1]
    assert post(workbook(["t", "T_R"], [100_000, 384.2]), kind=XLSX).json()[0]["sequence"] == 3
