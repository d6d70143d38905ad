"""A log's time column is checked against dt, and can put the rows on the plant's grid."""

import io
from datetime import datetime, timedelta

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from lmiobs import InputError, System
from lmiobs.files.logs.reader import LogReader
from lmiobs.files.logs.request import Request

from .test_logs_read_alike import Trickle


def read(times, dt=1.0, header="time", size=2**20, values=None, **options):
    """The log, and what was reported. Both signals hold `values`, by default the row's number."""
    values = range(len(times)) if values is None else values
    text = f"{header};u1;y1\n" + "".join(f"{time};{value};{value}\n" for time, value in zip(times, values, strict=True))
    reports = []
    request = Request(System(0.5, 1, dt=dt), report=reports.append, **options)
    return LogReader(Trickle(text.encode(), size), request).whole(), " ".join(reports)


def test_jitter_is_fine():
    times = 0.1 * (np.arange(500) + np.random.default_rng(0).uniform(-0.2, 0.2, 500))
    log, reports = read(times, 0.1)
    assert_array_equal(log.time, times)
    assert not reports


@pytest.mark.parametrize("size", [5, 2**20])
@pytest.mark.parametrize(
    "times, report",
    [
        ([0, 1, 2, 5, 6, 7], "Line 5 has a gap: it is 3 s"),
        ([0, 1, 1, 2, 3], "Line 4 has a repeated time"),
        ([0, 1, 2, 3, 0, 1, 2], "Line 6 has a step back"),
        ([0, 1, 3, 4, 5, 7, 8], "2 rows with a gap"),
        (1.04 * np.arange(200), "1.04 s apart"),
    ],
)
def test_irregular_times_are_reported(times, report, size):
    log, reports = read(times, size=size)
    assert len(log.y) == len(times) and report in reports


@pytest.mark.parametrize("step", [0.1, 0.5, 1.25, 2, 1000, -1, 0])
def test_another_rate_is_refused_unless_ignored(step):
    with pytest.raises(InputError, match=f"moves by {step:g} s a row.*{'--resample' if step >= 0 else 'Sort'}"):
        read(step * np.arange(30))
    assert_array_equal(read(step * np.arange(30), check_time=False)[0].time, np.arange(30))


@pytest.mark.parametrize(
    "header, step",
    [("Time (ms)", 500), ("t_us", 5e5), ("time [min]", 1 / 120), ("t/s", 0.5), ("millis", 500), ("Zeit in s", 0.5)],
)
def test_units_in_the_header(header, step):
    log, reports = read(7 * step + step * np.arange(5), 0.5, header)
    assert_allclose(log.time, 3.5 + 0.5 * np.arange(5))
    assert not reports


def test_the_unit_can_be_stated():
    assert_allclose(read([0, 500, 1000], 0.5, time_unit="ms")[0].time, [0, 0.5, 1])
    assert_allclose(read(["0 min", "0.5 min", "1 min"], 30)[0].time, [0, 30, 60])


@pytest.mark.parametrize("start", [datetime(2024, 2, 1, 23, 59, 57), datetime(2023, 12, 12, 23, 59, 57)])
@pytest.mark.parametrize(
    "header, form",
    [
        ("time", "%Y-%m-%dT%H:%M:%S.%fZ"),
        ("", "%Y-%m-%d %H:%M:%S+01:00"),
        ("Timestamp", "%d/%m/%Y %H:%M:%S"),
        ("time", "%m/%d/%y %I:%M:%S %p"),
        ("Zeit", "%d.%m.%Y %H:%M:%S,%f"),
        ("time", "%d-%b-%Y %H:%M:%S"),
        ("time", "%a %b %d %H:%M:%S %Y"),
        ("time", "%Y/%m/%d %H:%M:%S"),
        ("time", "%H:%M:%S"),
        ("time", "%M:%S.0"),
        ("Date;Time", "%d/%m/%Y;%H:%M:%S"),
    ],
)
def test_dates_across_midnight(start, header, form):
    log, reports = read(
        [(start + timedelta(seconds=k)).strftime(form) for k in (0, 1, 2, 3, 4, 6)], header=header, size=40
    )
    assert_array_equal(log.time, [0, 1, 2, 3, 4, 6])
    assert "Line 7 has a gap" in reports


def test_a_bad_time_names_its_line():
    for times in ([0, "", 2], ["12:00:00", "soon", "12:00:02"]):
        with pytest.raises(InputError, match="Line 3, column 1 .time.: .* is not a time"):
            read(times)


@pytest.mark.parametrize("size", [3, 2**20])
def test_resampling(size):
    def resampled(times, dt=1.0, **more):
        return read(times, dt, size=size, resample=True, **more)[0]

    clean = resampled(1.7e9 + 0.1 * np.arange(50), 0.1)
    assert_array_equal(np.c_[clean.u, clean.y].T, [np.arange(50)] * 2)
    gaps = resampled([0, 1, 1, 4, 5, 5])
    assert_array_equal(np.c_[gaps.time, gaps.u, gaps.y].T, [range(6), [0, 2, 2, 2, 3, 5], [0, 2, np.nan, np.nan, 3, 5]])
    fast = 0.3 * np.arange(21)
    assert_allclose(resampled(fast, values=2 * fast).y[:, 0], 2 * np.arange(7))
    assert len(resampled([0, 1.01, 1.98]).y) == 3 and len(resampled([3]).y) == 1
    with pytest.raises(InputError, match="Line 4: the time moves by -1"):
        resampled([0, 2, 1])


def test_resampling_needs_a_time():
    with pytest.raises(InputError, match="no time column"):
        LogReader(io.BytesIO(b"y1\n1\n"), Request(System(0.5), resample=True))


@pytest.mark.parametrize("step, remedy", [(1000, "--time-unit ms would fit"), (-1, "oldest row comes first")])
def test_another_rate_gets_the_remedy_that_fits(step, remedy):
    with pytest.raises(InputError, match=remedy):
        read(1_700_000_000_000 + step * np.arange(20))
