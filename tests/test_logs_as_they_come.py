"""Logs as instruments, databases and spreadsheets write them, alone or several to a run."""

import bz2
import gzip
import io
import lzma
import sys
import zipfile
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from lmiobs import Family, InputError, LmiobsWarning, Parameter, System, read_log
from lmiobs.files.logs.reader import LogReader
from lmiobs.files.logs.request import Request
from lmiobs.files.tables.cells import format_names

from .plants import data_file
from .test_logs_read_alike import Trickle

PLANT = System(0.5, 1, 1, states=["core"], inputs=["heat"], outputs=["T"])
FAST, CONTINUOUS = PLANT.replace(dt=0.1), PLANT.replace(dt=0)
TWO = System(np.eye(2) / 2, outputs=["a", "b"], dt=0.1)
pytestmark = pytest.mark.filterwarnings("error::lmiobs.LmiobsWarning")
nan = np.nan


@pytest.fixture
def read(tmp_path):
    def read(texts, system=PLANT, **options):
        paths = [tmp_path / f"{i}.csv" for i in range(len(texts))] if isinstance(texts, list) else [tmp_path / "log"]
        for path, text in zip(paths, texts if isinstance(texts, list) else [texts], strict=True):
            path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return read_log(paths if isinstance(texts, list) else paths[0], system, **options)

    return read


@pytest.mark.parametrize(
    ("text", "system", "columns"),
    [
        ("tag,time,value\nT,0,8.0\nheat,0,1.5\nT,1,8.1\nheat,1,1.5", PLANT, None),
        ("tag,time,value\nT,0,8.0\nheat,0,1.5\nT,1,8.1\nheat,1,1.5", PLANT, {"T": "value", "heat": "value"}),
        ("Timestamp;Point;Value\n1;TI7;8,1\n0;TI7;8\n0;mode;AUTO\n0;heat;1,5", PLANT, {"T": "TI7"}),
        (
            ",_time,_value,_field\n,2031-01-01T00:00:00Z,8,T\n,2031-01-01T00:00:01Z,8.1,T\n,2031-01-01T00:00:00Z,1.5,heat",
            PLANT,
            None,
        ),
        ("Range,10,10\n0,1.5,8\n0.1,1.5,8.1", FAST, {"heat": 2, "T": 3}),
        ("Model,DS1\nRange,10,10\nOffset,0,0\n0,1.5,8\n0.1,1.5,8.1", FAST, {"time": 1, "heat": 2, "T": 3}),
        (
            "X,CH1,CH2,Start,Increment,\nSequence,Volt,Volt,-0.1,0.1\n0,1.5,8,\n1,1.5,8.1,",
            FAST,
            {"heat": "CH1", "T": "CH2"},
        ),
        ("LabVIEW Measurement\t\nChannels\t2\t\nX_Value\theat\tT\tComment\n0\t1.5\t8\n1\t1.5\t8.1\tdone", PLANT, None),
        ("time,heat,T\n0 days,1.5,8\n1 day,1.5,8.1", PLANT.replace(dt=86400), None),
        ("time,heat,T\n59 s,1.5,8\n1 min,1.5,8.1", PLANT, None),
        ("Dead time (s),heat,T\n5,1.5,8\n5,1.5,8.1", FAST, None),
        ("time;heat;T\n0;1.500;8.0\n1;1.500;8.1", PLANT, None),
    ],
)
def test_ordinary_logs_are_read(read, text, system, columns):
    log = read(text, system, columns=columns)
    assert_array_equal(np.c_[log.u, log.y], [[1.5, 8], [1.5, 8.1]])


def test_switches_are_read_in_other_languages(read):
    assert read("heat;T\nWAHR;8\nFALSCH;9").u.tolist() == [[1], [0]]


@pytest.mark.parametrize(
    ("text", "system", "message"),
    [
        ("time;heat;T\n0;1.500;8\n1;1.250;9\n2;950;10", PLANT, "ambiguous.*decimal"),
        ("time\theat\tT\n0\t1.500\t8\n1\t950\t10", PLANT, "ambiguous.*decimal"),
        ("Test Time (s),heat,T\n0,1.5,8\n5,1.5,8", FAST, "moves by 5 s a row"),
        ("heat,T,RunTime_ms\n1.5,8,0\n1.5,8,500", FAST, "moves by 0.5 s a row"),
        ("tag,time,value\nT,0,8\nhaet,0,1.5", PLANT, "none tagged 'heat'.*'haet'"),
        ("time,heat,T\n#DIV/0!,1,2\n1,1,2", PLANT, "Line 2.*not a time"),
        ("tag,time,value\nT,,8\nT,1,8\nheat,1,2", PLANT, "Line 2.*not a time"),
        ("date,heat,T\n47911.41667,1,2\n47911.41668,1,2", CONTINUOUS, "date in days.*--time-unit"),
        ("time,heat,T\n1930000000000,1,2", CONTINUOUS, "too large to be seconds"),
        ("heat,T\n1,2", CONTINUOUS, "no time column"),
        ("time,heat,T\n0,1,2\n2,1,2\n1,1,2", CONTINUOUS, "Line 4: the time moves by -1"),
        (["time,heat\n0,1", "time,T\n2031-01-01 00:00,2"], CONTINUOUS, "dates and another numbers"),
        (["time,heat\n0,1", "time,core\n0,2"], CONTINUOUS, "No log has T"),
        (["time,heat\n0,1", "T\n2"], CONTINUOUS, "1.csv: The log has no time column"),
        (gzip.compress(b"heat,T\n" + b"1,2\n" * 99, mtime=0)[:-12], PLANT, "damaged"),
    ],
)
def test_doubtful_logs_are_refused(read, text, system, message):
    with pytest.raises(InputError, match=message):
        read(text, system)


def test_a_tag_that_is_nearly_a_signals_is_reported(read):
    with pytest.warns(LmiobsWarning, match="'HEAT.' are left out"):
        read("tag,time,value\nT,0,8\nheat,0,1\nT,1,8\nHEAT.,1,2")


def test_each_column_is_resampled_from_its_own_readings(read):
    log = read("time,a,b\n0,1,\n0.02,,2\n0.1,1.1,\n0.2,1.2,\n0.22,,2.2", TWO, resample=True)
    assert_array_equal(log.y.T, [[1, 1.1, 1.2], [2, nan, 2.2]])
    with pytest.warns(LmiobsWarning, match="unused: 2 of a\\."):
        read("time,a,b\n0,1,2\n0.03,1,\n0.06,1,\n0.1,1,2", TWO, resample=True)


@given(st.integers(0, 10**6))
def test_resampling_does_not_depend_on_how_the_bytes_arrive(seed):
    rng = np.random.default_rng(seed)
    table = np.c_[rng.choice([0, 0.2, 0.5, 1, 1.5, 4], 30).cumsum(), rng.normal(size=(30, 2))]
    table[1:, 1:][rng.random((29, 2)) < 0.5] = nan
    data = pd.DataFrame(table, columns=["time", "heat", "T"]).to_csv(index=False).encode()
    reports = [], []
    slow, fast = (
        LogReader(Trickle(data, size), Request(PLANT, resample=True, report=told.append)).whole()
        for size, told in zip((9, 10**6), reports, strict=True)
    )
    assert_array_equal(np.c_[slow.u, slow.y], np.c_[fast.u, fast.y])
    assert reports[0] == reports[1] and np.isfinite(fast.u).all()


def test_files_are_merged_by_time(read):
    texts = ["time (ms),heat\n0,1\n300,2\n300,4\n1000,0", "t,T,core\n0.1,8,9\n0.3,7,6\n2,5,4"]
    log = read(texts, CONTINUOUS)
    assert_array_equal(log.time, [0, 0.1, 0.3, 0.3, 1, 2])
    assert_array_equal(np.c_[log.u, log.y].T, [[1, 1, 2, 4, 0, 0], [nan, 8, 7, nan, nan, 5]])
    assert_array_equal(log.truth["core"], [nan, 9, 6, nan, nan, 4])
    assert read(texts, CONTINUOUS, hold="linear").u[1] == pytest.approx(4 / 3)
    dated = ["time,T\n01/02/2031 00:00:01,8", "time,heat\n31/01/2031 23:59:59,1\n01/02/2031 00:00:01,2"]
    log = read(dated, CONTINUOUS)
    assert_array_equal(np.c_[log.time, log.u, log.y], [[0, 1, nan], [2, 2, 8]])


def test_the_raw_battery_logs_merge():
    system = System(0, [[0, 0]], dt=0, inputs=["heat", "T_coolant"], outputs=["T_surface"])
    assert (
        len(read_log([data_file(f"battery/raw1_{part}.csv") for part in ("thermal", "electrical")], system).y) == 14829
    )


def test_a_family_reads_its_parameters(read):
    family = Family(lambda speed: PLANT.replace(A=speed / 9), parameters={"speed": Parameter([1, 5])})
    log = read("T,Speed (m/s),heat\n8,2,1\n9,3,1", family)
    y, u, time, truth = log
    assert (log.p.tolist(), y.tolist(), u.tolist(), time.tolist(), truth) == (
        [[2], [3]],
        [[8], [9]],
        [[1], [1]],
        [0, 1],
        {},
    )


FRAME = pd.DataFrame({"time": [0, 0.1, 0.2], "heat": [1.234, 950, 1e-7], "T": [8.125, nan, 1 / 3]})
START = datetime(2031, 1, 1, 23, 59, 59, 900000)
DATED = FRAME.assign(time=[START + timedelta(seconds=time) for time in FRAME.time])
TEXT = FRAME.to_csv(index=False).encode()


def workbook(path, **sheets):
    with pd.ExcelWriter(path, engine="openpyxl") as book:
        for name, frame in sheets.items():
            frame.to_excel(book, sheet_name=name, index=False, startrow=2, startcol=1)


def zipped(path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("run/log.csv", TEXT)


def matlab(path, frame, version):
    import matio

    matio.save_to_mat(path, {"run": frame, "gain": np.ones((1, 1))}, version=version)


WRITERS = {
    "gzip": lambda path: path.write_bytes(gzip.compress(TEXT)),
    "bzip2": lambda path: path.write_bytes(bz2.compress(TEXT)),
    "xz": lambda path: path.write_bytes(lzma.compress(TEXT)),
    "zip": zipped,
    "workbook": lambda path: workbook(path, Notes=pd.DataFrame({"a": [1], "b": [2]}), Data=FRAME),
    "workbook with dates": lambda path: workbook(path, Data=DATED),
    "parquet": lambda path: FRAME.assign(note='a\t"b').to_parquet(path),
    "parquet with an index": lambda path: DATED.set_index("time").rename_axis(None).tz_localize("UTC").to_parquet(path),
    "parquet with durations": lambda path: FRAME.assign(time=pd.to_timedelta(FRAME.time, unit="s")).to_parquet(path),
    "vectors": lambda path: scipy.io.savemat(
        path, FRAME.to_dict("list") | {"dt": 0.1, "K": np.eye(2)}, appendmat=False
    ),
    "struct": lambda path: scipy.io.savemat(path, {"run": FRAME.to_dict("list")}, appendmat=False),
    "table": lambda path: matlab(path, FRAME, "v7"),
    "timetable": lambda path: matlab(path, DATED.set_index("time"), "v7.3"),
}


@pytest.mark.parametrize("kind", WRITERS)
@pytest.mark.parametrize("decimal", [None, "."])
def test_every_container_gives_the_same_bits(tmp_path, kind, decimal):
    WRITERS[kind](tmp_path / "log.xlsx")
    log = read_log(tmp_path / "log.xlsx", FAST, decimal=decimal)
    assert_array_equal(np.c_[log.u, log.y], FRAME[["heat", "T"]])
    assert_allclose(log.time, FRAME.time, atol=1e-6)


def test_a_workbook_with_two_runs_needs_a_choice(tmp_path):
    workbook(path := tmp_path / "runs.xlsx", Monday=FRAME, Tuesday=FRAME.assign(heat=2.0))
    with pytest.raises(InputError, match="'Monday' and 'Tuesday'.*--sheet"):
        read_log(path, FAST)
    assert read_log(path, FAST, sheet="Tuesday").u.tolist() == [[2]] * 3


def test_a_far_cell_is_refused_before_it_is_read(tmp_path):
    import openpyxl

    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1048576"] = 1
    book.save(tmp_path / "far.xlsx")
    with pytest.raises(InputError, match="stray cells"):
        read_log(tmp_path / "far.xlsx", FAST)


@pytest.mark.parametrize(
    ("kind", "module", "extra"),
    [("workbook", "python_calamine", "excel"), ("parquet", "pyarrow.parquet", "parquet"), ("table", "matio", "matlab")],
)
def test_a_missing_library_names_its_extra(tmp_path, monkeypatch, kind, module, extra):
    WRITERS[kind](tmp_path / "log.xlsx")
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=rf"lmiobs\[{extra}\]"):
        read_log(tmp_path / "log.xlsx", FAST)


def test_a_name_is_never_a_formula():
    assert format_names(["+1+2", "-1", "-2/3", "=a"]) == b"'+1+2,-1,'-2/3,'=a\n"
    assert LogReader(io.BytesIO(b"'+1+2\n7\n"), Request(System(0.5, outputs=["+1+2"]))).whole().y == [[7]]
