"""The commands, as a user types them."""

import io
import os
import re
import signal
import subprocess
import sys
import tomllib
import tracemalloc
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.signal
import scipy.stats
from numpy.testing import assert_allclose, assert_array_equal

import lmiobs
from lmiobs.cli import main

from .plants import ROOT, data_file

DESIGNS = sorted((ROOT / "designs").glob("*.toml"))
# The fault shows a sample late, so f lags by one.
PLANT = """
[system]
A = [[0.9, 0.1], [0, 0.8]]
B = [[0], [1]]
Bf = [[1], [0]]
states = ["level", "=flow"]
outputs = ["level", "meter"]
dt = 0.5
[noise]
Q = 1e-4
R = 1e-4
[estimator]
kind = "kalman"
"""


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs a command line in a folder that holds plant.toml, and checks its exit status."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("LMIOBS_DEBUG", "1")
    Path("plant.toml").write_text(PLANT)

    def run(line, *paths, status=0):
        with pytest.raises(SystemExit) as ending:
            main([*line.split(), *map(str, paths)])
        output = capsys.readouterr()
        assert ending.value.code == status, output.err
        return SimpleNamespace(out=output.out, err=output.err)

    return run


def table(source):
    return pd.read_csv(source, dtype=str, keep_default_na=False).map(float)


def started(line):
    """The command in a process of its own, with the buffering that it has by default."""
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONUNBUFFERED"}
    return subprocess.Popen([sys.executable, "-m", "lmiobs", *line.split()], text=True, env=environment, **pipes)


@pytest.mark.parametrize("design", DESIGNS, ids=lambda path: path.stem)
def test_every_design_file_runs(command, design):
    assert "An estimator exists" in command("check", design).out
    command("simulate --steps 60 -o log.csv", design)
    assert "warning" not in command("design -o e.json", design).err
    command("export e.json -o e.mat")
    first, second = (command(f"run {source} log.csv") for source in ("e.json", "e.mat"))
    assert first.out == second.out and "RMS error" in first.err
    estimator, estimates = lmiobs.load("e.json"), table(io.StringIO(first.out))
    log = lmiobs.read_log("log.csv", estimator.family or estimator.system)
    given = {"p": log.p} if estimator.system.dt else {"t": log.time}
    expected = estimator.run(log.y, log.u, **given).x
    assert_allclose(estimates[list(estimator.system.states)], expected, rtol=1e-9, atol=1e-12)
    if estimator.family or getattr(estimator, "is_scheduled", False):
        assert "certif" not in first.err
        command("export e.json -o e.c")
    elif isinstance(estimator, lmiobs.Observer):
        command("export e.json -o e.c -o folder")


def test_the_examples_are_listed_and_printed(command):
    assert [line.split()[0] for line in command("example").out.splitlines()] == [path.stem for path in DESIGNS]
    assert command("example car").out == (ROOT / "designs/car.toml").read_text(encoding="utf-8")
    assert "Did you mean 'circuit'" in command("example circus", status=2).err


def test_a_family_plots_its_gains_and_counts_what_is_uncertified(command):
    command("design -o e.json --plot p.svg --plot-gains g.svg --against delay", ROOT / "designs/lossy_network.toml")
    assert "<!-- delay -->" in Path("p.svg").read_text() and "<!-- speed -->" in Path("g.svg").read_text()
    Path("log.csv").write_text("drive,delay,packet\n0,0,1\n0,0,\n0,0,\n0,0,\n0,1,1\n")
    result = command("run e.json log.csv --status")
    flagged = np.count_nonzero(table(io.StringIO(result.out)).status.astype(int) & lmiobs.Status.UNCERTIFIED)
    assert flagged and f"3 with an output missing, {flagged} uncertified" in result.err


def test_the_battery(command):
    log = data_file("battery/cycle2.csv")
    truth = table(log)
    for name in ("mhe", "observer"):
        command("design -o e.json", data_file(f"battery/{name}.toml"))
        report = command("run e.json -o e.csv --settle 300", log).err
        estimates = table("e.csv")
        error = np.sqrt(np.mean((estimates.T_core - truth.T_core)[300:] ** 2))
        assert error <= 0.30 and f"after 300 s: T_core {error:.4g}" in report
        assert name != "mhe" or estimates.T_core.min() >= 8 - 1e-9
    command("export e.json -o e.mat")
    file = scipy.io.loadmat("e.mat")
    replayed = scipy.signal.dlsim((*(file[key] for key in "ABCD"), 1), truth[["heat", "T_coolant", "T_surface"]])[1]
    assert_allclose(replayed[2000:], estimates[["T_core", "T_skin"]][2000:], atol=1e-8)


def test_the_raw_battery_logs_are_merged_and_run_at_their_own_times(command):
    logs, text = (
        [data_file(f"battery/raw1_{part}.csv") for part in ("thermal", "electrical")],
        data_file("battery/mhe.toml").read_text(),
    )
    text = re.sub(r"(?m)^(discretize|\[bounds|x =|horizon).*", "", text).replace('"mhe"', '"kalman"')
    Path("cell.toml").write_text(text.replace("[noise]", "[noise]\ndensity = true"))
    report = command("run cell.toml -o e.csv --merge --settle 300 --plot e.png", *logs).err
    estimates = table("e.csv")
    assert list(estimates) == ["time", "T_core", "T_skin"] and len(estimates) == 14829
    assert_allclose(estimates.iloc[-1, 1:], [8.471935, 8.318249], atol=1e-6)
    assert "T_core 0.1925" in report


def test_rough_guesses_and_raw_logs_give_a_core_temperature(command):
    logs = [data_file(f"battery/raw1_{part}.csv") for part in ("thermal", "electrical")]
    assert "warning" not in command("fit -o cell.toml --merge", ROOT / "designs/battery_fit.toml", *logs).err
    report = command("run cell.toml -o e.csv --merge --settle 300", *logs).err
    assert float(re.search(r"T_core (\S+)", report)[1]) < 0.3


def test_a_continuous_design_writes_the_logs_dates(command):
    Path("d.toml").write_text('[system]\nA = -1\nB = 1\ndt = 0\n[noise]\nQ = 2\nR = 1\n[estimator]\nkind = "kalman"')
    rows = [("00:00", 1, 1), ("00:00.5", 0, 2), ("00:00.5", 0, 0), ("00:03", 0, 1)]
    Path("log.csv").write_text("time,u1,y1\n" + "".join(f"2031-01-01T12:{t},{u},{y}\n" for t, u, y in rows))
    for more in ("", "--merge"):
        result = command(f"run d.toml log.csv {more}")
        written = pd.read_csv(io.StringIO(result.out))
        assert_allclose(written.x1, [0.5, 1.282367, 0.884783, 0.535233], atol=1e-6)
        assert pd.Timestamp(written.time[1]) == pd.Timestamp("2031-01-01 12:00:00.5") and "as a density" in result.err


def test_run_writes_every_bit_with_the_times(command):
    command("simulate plant.toml --steps 30000 -o log.csv")
    report = command("run plant.toml log.csv -o e.csv --std --status --plot e.png --plot-innovations i.svg").err
    log, written = table("log.csv"), table("e.csv")
    estimate = lmiobs.design_from_file("plant.toml").run(log)
    assert list(written) == ["time", "level", "'=flow", "f1", "level_std", "'=flow_std", "status"]
    assert_array_equal(written, np.c_[log.time, estimate.x, estimate.f, estimate.std, estimate.status])
    assert f"level {np.sqrt(np.mean((written.level - log.level_true) ** 2)):.4g}, =flow" in report
    assert Path("e.png").read_bytes().startswith(b"\x89PNG") and "<svg" in Path("i.svg").read_text(encoding="utf-8")


def test_log_options(command):
    Path("log.csv").write_text("Zeit;a;b;c\n0,0;1;2;3\n0,5;1;2;3\n1,0;1;2;3\n2,0;1;2;3\n")
    line = "run plant.toml log.csv -c u1=a -c level=3 --column meter=c"
    plain, resampled = command(line), command(f"{line} --resample")
    assert "warning: log.csv: Line 5 has a gap" in plain.err and "1 with an output missing" in resampled.err
    assert [list(table(io.StringIO(run.out)).Zeit) for run in (plain, resampled)] == [
        [0, 0.5, 1, 2],
        [0, 0.5, 1, 1.5, 2],
    ]


def test_simulate_follows_its_table_and_its_seed(command):
    Path("u.csv").write_text("1\n2\n3\n")
    Path("plant.toml").write_text(PLANT + '[simulation]\nu = "u.csv"\nf = 0.5\nx0 = [7, 8]\n')
    first, again, other = (command(f"simulate plant.toml {more}").out for more in ("--plot s.png", "", "--seed 1"))
    log = table(io.StringIO(first))
    assert first == again != other and Path("s.png").exists()
    assert (list(log.u1), list(log.f1), log.level_true[0]) == ([1, 2, 3], [0.5] * 3, 7)


def test_simulate_reads_its_inputs_by_name(command):
    Path("u.csv").write_text("time (s);Valve;note;pump\n" + "".join(f"{k};0,5;x;{k}\n" for k in range(6000)))
    Path("d.toml").write_text('[system]\nA = 0\nB = [[1, 2]]\ninputs = ["pump", "valve"]\n[simulation]\nu = "u.csv"\n')
    log = table(io.StringIO(command("simulate d.toml").out))
    assert_allclose(log.x1[1:], np.arange(5999) + 1)


def test_simulate_keeps_to_the_bounds(command):
    plant = "[system]\nA = 0\nBf = 0\n[noise]\nQ = 4\nR = 1\n[bounds]\nw = [0, inf]\nv = [0, 1]\nf = [5, 5.5]\n"
    Path("d.toml").write_text(plant + "soft = { v = 1 }\n")
    log = table(io.StringIO(command("simulate d.toml --steps 3000").out))
    assert scipy.stats.kstest(log.x1[1:], scipy.stats.halfnorm(scale=2).cdf).pvalue > 0.01
    assert scipy.stats.kstest(log.y1 - log.x1, "norm").pvalue > 0.01
    assert 5 <= log.f1.min() < log.f1.max() <= 5.5
    Path("d.toml").write_text(plant.replace("Q = 4", "Q = 0").replace("[0, inf]", "[1, 2]"))
    assert "within the bounds" in command("simulate d.toml", status=2).err


def test_simulate_takes_a_delta(command):
    Path("d.toml").write_text("[system]\nA = 0.5\n[uncertainty]\nMx = 1\nNA = 0.25\n[simulation]\nx0 = 4\ndelta = 1\n")
    assert list(table(io.StringIO(command("simulate d.toml --steps 3").out)).x1) == [4, 3, 2.25]


def test_tune(command):
    Path("nile.toml").write_text('[system]\nA = 1\noutputs = ["volume"]\n')
    noise = tomllib.loads(command("tune nile.toml", data_file("logs/nile.csv")).out)["noise"]
    assert_allclose([noise["Q"], noise["R"]], [1469.1, 15099], rtol=0.01)


@pytest.mark.parametrize(
    "line, status, message",
    [
        ("design hidden.toml -o out.json", 1, "1.2"),
        ("design typo.toml -o out.json", 2, "Did you mean 'states'"),
        ("design absent.toml -o out.json", 2, "absent.toml: Cannot read"),
        ("design plant.toml -o out.json -o out", 2, "fixed-gain"),
        ("design plant.toml -o out.txt", 2, "End it in"),
        ("export log.csv -o out.mat", 2, "Only .json"),
        ("export plant.toml", 2, "Say what to write"),
        ("simulate plant.toml -o plant.toml", 2, "overwritten"),
        ("simulate plant.toml --steps 0 -o out.csv", 2, "steps"),
        ("simulate plant.toml --steps 100000000000 -o out.csv", 2, "limit"),
        ("check log.csv", 2, "A design file is needed"),
        ("run plant.toml log.csv -o out.mat", 2, "plain text"),
        ("run plant.toml log.csv -o ./log.csv", 2, "overwritten"),
        ("run plant.toml log.csv late.csv -o .", 2, "overwritten"),
        ("run plant.toml log.csv log.csv -o out", 2, "twice"),
        ("run plant.toml log.csv late.csv", 2, "folder"),
        ("run plant.toml late.csv -o out.csv", 2, "late.csv: Line 40002, column 3 (meter): 'oops'"),
        ("run hidden.toml log.csv -o out.csv", 1, "1.2"),
        ("run plant.toml log.csv -o out.csv -c meter=gauge", 2, "no column 'gauge'"),
        ("run plant.toml log.csv -o out.csv -c meter", 2, "--column takes"),
        ("run plant.toml log.csv -o out.csv --plot out.doc", 2, "suffix"),
        ("run plant.toml log.csv -o nowhere/out.csv", 2, "Cannot write"),
    ],
)
def test_a_failure_is_one_message_and_leaves_no_file(command, line, status, message):
    Path("hidden.toml").write_text('[system]\nA = [[1.2, 0], [0, 0.5]]\nC = [[0, 1]]\n[estimator]\nkind = "observer"\n')
    Path("typo.toml").write_text(PLANT.replace("states", "stats"))
    Path("log.csv").write_text("u1,level,meter\n0,0,0\n")
    Path("late.csv").write_text("u1,level,meter\n" + "0.0,0.0,0.0\n" * 40000 * ("late" in line) + "0,0,oops\n")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    error = command(line, status=status).err
    assert error.startswith("error: ") and message in error and len(error) < 500
    assert before == {path: path.read_bytes() for path in Path().iterdir()}


def test_check_says_no_with_status_1(command):
    Path("hidden.toml").write_text("[system]\nA = [[1.2, 0], [0, 0.5]]\nC = [[0, 1]]\n")
    assert "1.2" in command("check hidden.toml", status=1).out


@pytest.fixture
def cluster():
    from distributed import LocalCluster

    with LocalCluster(
        1, threads_per_worker=2, processes=False, host="127.0.0.1", protocol="tcp", dashboard_address=None
    ) as local:
        yield local.scheduler_address


@pytest.mark.parametrize("how", ["--jobs 1", "--jobs 2", "--dask"])
def test_one_bad_log_does_not_stop_the_others(command, how, request):
    for seed in "12":
        command(f"simulate plant.toml --seed {seed} -o {seed}.csv")
    Path("bad.csv").write_text("u1,level\n1,2\n")
    Path("2.csv").write_text(Path("2.csv").read_text().replace("\n3,", "\n2.5,"))
    address = [request.getfixturevalue("cluster")] if how == "--dask" else []
    report = command(f"run plant.toml 1.csv bad.csv 2.csv -o out {how}", *address, status=2).err
    assert "bad.csv: The header on line 1 has no column 'meter'" in report and "1 of 3 logs failed" in report
    assert report.count("has a repeated time") == 1 and "2.csv: Line 8 has a repeated time" in report
    assert sorted(path.name for path in Path("out").iterdir()) == ["1.csv", "2.csv"]
    for seed in "12":
        assert Path(f"out/{seed}.csv").read_text() == command(f"run plant.toml {seed}.csv").out


def test_a_live_log_is_answered_line_by_line(command):
    log = command("simulate plant.toml --steps 5 -o log.csv") and Path("log.csv").read_text().splitlines(keepends=True)
    expected = command("run plant.toml log.csv").out.splitlines(keepends=True)
    with started("run plant.toml -") as process:
        process.stdin.write(log[0] + log[1])
        for k in range(1, 5):
            print(log[k + 1], end="", file=process.stdin, flush=True)
            assert k > 1 or process.stdout.readline() == expected[0]
            assert process.stdout.readline() == expected[k]
        process.send_signal(signal.SIGINT)
        assert (process.wait(), process.stderr.read()) == (130, "interrupted\n")


def test_a_closed_pipe_ends_quietly(command):
    with started("simulate plant.toml --steps 20000") as process:
        assert process.stdout.readline().startswith("time,")
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == ("", 0)


def test_a_long_log_needs_no_more_memory(command, monkeypatch):
    monkeypatch.setattr("lmiobs.files.tables.lines._BLOCK_BYTES", 2**14)
    peaks = []
    for steps in (10, 2_000, 20_000):
        command(f"simulate plant.toml --steps {steps} -o log.csv")
        tracemalloc.start()
        command("run plant.toml log.csv -o e.csv")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.5 * peaks[1]
