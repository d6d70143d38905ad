"""However a log was saved, it gives the same numbers or a message that names the cause."""

import io
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from lmiobs import InputError, LmiobsWarning, System, read_log
from lmiobs.files.logs.reader import LogReader
from lmiobs.files.logs.request import Request
from lmiobs.files.tables.cells import format_names

from .plants import data_file

PLANT = System(0.5, 1, 1, states=["core"], inputs=["heat_in"], outputs=["Temp"])
ONE_OUTPUT, TWO_OUTPUTS = System(0.5), System(0.5 * np.eye(2))
pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def read(tmp_path):
    def read(content, system=PLANT, **options):
        (tmp_path / "log.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_log(tmp_path / "log.csv", system, **options)

    return read


class Trickle(io.BytesIO):
    """A pipe that delivers a few bytes at a time."""

    def __init__(self, data, size):
        super().__init__(data)
        self.size = size

    def read1(self, _=-1):
        return super().read1(self.size)


@st.composite
def saved_logs(draw):
    """A table of time, input, output and truth, and its bytes in some mixture of habits."""

    def pick(*choices):
        return draw(st.sampled_from(choices))

    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    count = draw(st.integers(1, 12))
    table = np.c_[np.arange(count), rng.normal(size=(count, 3)) * 10.0 ** rng.integers(-6, 7, (count, 3))]
    table[rng.random(count) < 0.2, 2] = np.nan
    separator, quote = pick(",", ";", "\t", "|", ", ", "   "), pick("", '"')
    spaced = separator == "   "
    mark = pick(".", ",") if "," not in separator or quote else "."
    missing = pick("NaN", "nan", "NA", "n/a", "#N/A", "null", "-", *(() if spaced else ("",)))
    form, case, unit = pick("{!r}", "{:.17e}", "{:+.17E}"), pick(str, str.upper, str.lower), pick("", " (°C)", "[K]")
    rows = [[case(name) + (unit if name != "time" else "") for name in ("time", "heat_in", "Temp", "core")]]
    rows += [["s", "W", "°C", "-"]] * pick(0, 1)
    rows += [[missing if v != v else form.format(v).replace(".", mark) for v in row] for row in table.tolist()]
    if pick(False, True):
        rows = [[*row, "note" if i == 0 else "ok"] for i, row in enumerate(rows)]
    order, trailing = rng.permutation(len(rows[0])), pick("", separator)
    lines = [separator.join(quote + row[i] + quote for i in order) + trailing for row in rows]
    for _ in range(pick(0, 2)):
        lines.insert(rng.integers(1, len(lines) + 1), pick("", "  ", "# paused", separator * 3))
    lines = [*pick([], ["Rig 3, run 7", ""], ["Exported;2024-01-05 12:00", "Rows;12"], ["# Temp of the core"]), *lines]
    end = pick("\n", "\r\n", "\r", "\r\r\n")
    encoding = pick("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "mac_roman")
    return table, (end.join(lines) + pick("", end)).encode(encoding)


@settings(max_examples=300)
@given(saved_logs(), st.sampled_from([1, 7, 2**20]), st.booleans())
def test_any_mixture_of_habits_gives_the_same_bits(saved, size, live):
    table, data = saved
    log = LogReader(Trickle(data, size), Request(PLANT), live=live).whole()
    assert_array_equal(np.c_[log.time, log.u, log.y, log.truth["core"]], table)


@settings(max_examples=200)
@given(saved_logs(), st.integers(0, 10**6), st.booleans())
def test_damage_never_crashes_the_reader(saved, seed, resample):
    rng, data = np.random.default_rng(seed), bytearray(saved[1])
    for at in rng.integers(len(data), size=3):
        data[at : at + rng.integers(4)] = rng.choice(list(b'\n\r,;" -.:/e#\x00\xff09'), rng.integers(3)).tolist()
    try:
        log = LogReader(io.BytesIO(data), Request(PLANT, resample=resample, report=str)).whole()
    except InputError:
        return
    assert np.isfinite(log.u).all() and not np.isinf(log.y).any() and len(log.y) == len(log.time)


@pytest.mark.parametrize(
    "text",
    [
        "# heat_in,Temp\n1.5 1234.5\n3 4\n",
        'heat_in,Temp\n1.5,"1,234.5"\n3,4\n',
        "heat_in;Temp\n1,5;1.234,5\n3;4\n",
        "heat_in;Temp\n1,500;1 234,5\n3;4\n",
        'note,"heat_in\n(W)",Temp\n"two\nlines",1.5,1234.5\n5" pipe,3,4\n',
        "Log of heat_in and Temp\nRate,100\nheat_in,Temp\n1.5,1234.5\n3,4",
        "2024-01-05 12:00\n\nheat in,TEMP / degC\n1.5D0,1234.5\n3,4\n\x1a",
        "time,heat_in,Temp\nRange,10,10\ntime,heat_in,Temp\n0,1.5,1234.5\n1,3,4",
        "'heat_in','Temp (C)'\n1.5,1234.5\n3,4\n",
        "heat_in,Temp,temp\n1.5,1234.5,0\n3,4,0\n",
        "heat_in,Temp,note\n1.5,1234.5,started\n3,4,\n",
    ],
)
def test_awkward_but_clear_logs(read, text):
    log = read(text)
    assert_array_equal(np.c_[log.u, log.y], [[1.5, 1234.5], [3, 4]])


@pytest.mark.parametrize(
    "encoding, name", [("cp1251", "Нагрев"), ("gbk", "温度"), ("cp932", "温度計"), ("cp1252", "Außen")]
)
def test_names_in_a_code_page(read, encoding, name):
    assert read(f"other,{name}\n1,2\n".encode(encoding), System(0.5, outputs=[name])).y == [[2]]


@pytest.mark.parametrize(
    "text, message",
    [
        ("", "empty"),
        ("heat_in,Temp\n", "no rows"),
        ("heat_in,Tmep\n1,2\n", "no column 'Temp'.*Did you mean 'Tmep'"),
        ("a b\n1 2\n", "no column 'heat_in'"),
        ("a,b\n1,2\n", "no column 'heat_in'"),
        ("heat_in,Temp,Temp\n1,2,3\n", "both fit 'Temp'"),
        ("heat_in,Temp (C),Temp (F)\n1,2,3\n", "both fit 'Temp'"),
        ("heat_in,Temp\n1,5,2,5\n", "Line 2 has 4 cells.*decimal comma"),
        ("heat_in,Temp,\n1,2,\n3,4,5\n", "Line 3 has 3 cells"),
        ("k,heat_in,Temp\n0,1,2\nTotal,1,2\n", "Line 3.*sums up"),
        ("heat_in,Temp\n1,2\n3\n", "Line 3 has 1 cell"),
        ("heat_in Temp x\n1 2 3\n4 5\n", "Line 3 has 2 cells"),
        ("heat_in,Temp\n1,ERR\n3,4\n", "Line 2, column 2 .Temp.: 'ERR' is not a number"),
        ("heat_in,Temp\n#REF!,2\n3,4\n", "Line 2.*not a number"),
        ("heat_in,Temp\n1,2\n#DIV/0!,4\n", "Line 3.*not a number"),
        ("heat_in,Temp\n1,2_0\n", "not a number"),
        ("heat_in,Temp\n1,2\n,4\n", "Line 3.*missing input"),
        ("heat_in,Temp\n1,1e999\n", "infinite"),
        ("heat_in\tTemp\n1\t1,234\n", "ambiguous.*--decimal"),
        ("heat_in;Temp\n0,5;1.234\n", "ambiguous"),
        ("heat_in;Temp\n1;2,5\n1;2.5\n", "Line 3.*decimal mark"),
        ('heat_in,Temp\n1,"2\n3,4\n', "Line 2 opens a quotation"),
        ("1,2,3,4\n", "no header.*--column"),
        ("heat_in,Temp\n1,2\n\0\0\0", "Line 3.*damaged"),
        (b"PK\x03\x04....", "workbook"),
    ],
)
def test_unclear_logs_name_the_cause(read, text, message):
    with pytest.raises(InputError, match=rf"log\.csv: .*{message}"):
        read(text)


def test_the_decimal_mark_can_be_stated(read):
    text = "heat_in\tTemp\n1\t1,234\n"
    assert [read(text, decimal=mark).y.item() for mark in ".,"] == [1234, 1.234]


def test_columns_can_be_mapped_by_name_or_number(read):
    log = read(
        "clock,Temp,b,c\n5,1,2,3\n6,4,5,6\n", columns={"Temp": "C", "heat_in": 3, "core": "Temp", "time": "clock"}
    )
    assert_array_equal(np.c_[log.time, log.u, log.y, log.truth["core"]], [[5, 2, 3, 1], [6, 5, 6, 4]])
    for header in ("", "A title\n", "a,b,c\n"):
        assert read(f"{header}ok,1,2\n", columns={"Temp": 2, "heat_in": 3}).y == [[1]]
    for columns, message in [({"Tmp": 1}, "Did you mean 'Temp'"), ({"Temp": 9}, "column 9"), ({"time": "z"}, "'z'")]:
        with pytest.raises(InputError, match=message):
            read("heat_in,Temp\n1,2\n", columns=columns)


def test_a_guess_at_the_columns_is_announced(read):
    with pytest.warns(LmiobsWarning, match="taken as time, heat_in, Temp"):
        assert_array_equal(read("0,1,2\n1,3,4\n").y, [[2], [4]])
    assert_array_equal(read("1\n2\n", ONE_OUTPUT).y, [[1], [2]])


def test_part_of_a_name_is_not_the_name(read):
    with pytest.raises(InputError, match="no column 'y1'"):
        read("other,Target y1\n1,2\n", ONE_OUTPUT)


def test_a_damaged_first_row_is_not_a_header(read):
    with pytest.raises(InputError, match="Line 1 is neither"):
        read("1,ERR\n3,4\n", columns={"heat_in": 1, "Temp": 2})


def test_a_time_called_t_is_not_a_temperature_called_T(read):
    with pytest.raises(InputError, match="no column 'T'"):
        read("t,other\n0,5\n", System(0.5, outputs=["T"]))
    assert read("time,t\n0,5\n", System(0.5, outputs=["T"])).y == [[5]]


@pytest.mark.parametrize("name", ["time", "%O2", "-dp", "a (b)", 'say "x", y'])
def test_names_that_look_like_something_else(read, name):
    system = System(0.5, outputs=[name])
    assert read(format_names([name, "timestamp"]) + b"7,0\n", system).y == [[7]]
    with pytest.raises(InputError, match="no column"):
        read("other,timestamp\n7,0\n", system)


def test_a_measured_state_is_not_its_own_truth(read):
    system = System(0.5, states=["T"], outputs=["T"])
    assert read("T\n1\n", system).truth == {}
    assert read("T,T_true\n1,2\n", system).truth == {"T": [2]}


@pytest.mark.parametrize("text, system", [("y1\n1\n\n3\n\n", ONE_OUTPUT), ("y1,y2\n1,1\n,\n\n3,3\n,\n", TWO_OUTPUTS)])
def test_an_empty_row_keeps_its_place_where_nothing_else_could(read, text, system):
    with pytest.warns(LmiobsWarning, match="Line 3 is empty"):
        assert_array_equal(read(text, system).y[:, 0], [1, np.nan, 3])


def test_a_short_row_and_a_second_header_are_reported(read):
    with pytest.warns(LmiobsWarning, match="cut short"):
        read("heat_in,Temp,z\n1,2,3\n1,2")
    with pytest.warns(LmiobsWarning, match="repeats the header"):
        assert len(read("heat_in,Temp\n1,2\nheat_in,Temp\n1,2").y) == 2


HEATER = {"inputs": ["Heater 1", "Heater 2"], "outputs": ["Temperature 1", "Temperature 2"]}


@pytest.mark.parametrize(
    "name, signals, layout, report",
    [
        ("nile.csv", {"inputs": [], "outputs": ["volume"]}, (",", 1, [1]), None),
        ("dryer.dat", {"inputs": ["u"], "outputs": ["y"]}, (None, 0, [0, 1]), "no header"),
        ("dataBenchmark.csv", {"inputs": ["uVal"], "outputs": ["yVal"]}, (",", 1, [1, 3]), None),
        (
            "Step_Test_Data.csv",
            {"inputs": ["Q1"], "outputs": ["T1", "T2"]},
            (",", 1, [7, 5, 6]),
            "Line 3 has a repeated",
        ),
        ("energy_balance_data.txt", HEATER, (",", 1, [1, 2, 3, 4]), None),
        ("data_no_headers.csv", HEATER, (",", 0, [1, 2, 3, 4]), "Line 448 has a gap"),
    ],
)
def test_real_logs(name, signals, layout, report):
    path = data_file(f"logs/{name}")
    system = System(0.5, np.ones((1, len(signals["inputs"]))), np.ones((len(signals["outputs"]), 1)), **signals)
    with warnings.catch_warnings(record=True, action="always") as caught:
        log = read_log(path, system)
    expected = np.loadtxt(path, delimiter=layout[0], skiprows=layout[1], usecols=layout[2], ndmin=2)
    assert_allclose(np.c_[log.u, log.y], expected, rtol=0)
    assert report in str(caught[-1].message) if report else not caught


@pytest.mark.parametrize(
    "rows, message",
    [
        ('"open,1\n,2\n3" pipe,3\n', "Line 2 opens a quotation mark"),
        ("1,1\n2,2\nTotal: ,3\n", "Line 4.* sums up"),
        ("1,1\n2,2\n\nStd Dev,0.5\n", "Line 5.*'Std Dev' stands among numbers"),
        ("idle,1\n#7,2\nidle,3\n", "Line 3 looks like a sample"),
        ("#7,1\nidle,2\n", "Line 2 looks like a sample"),
    ],
)
def test_no_row_is_lost_or_gained_in_silence(tmp_path, rows, message):
    (tmp_path / "log.csv").write_text("batch,y1\n" + rows)
    with pytest.raises((InputError, LmiobsWarning), match=message), warnings.catch_warnings(action="error"):
        read_log(tmp_path / "log.csv", System(0.5))
