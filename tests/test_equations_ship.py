"""Estimators of equations resume, run from the command line on measured logs, and give the same estimates as C."""

import json
import pickle
import re
import shutil
import subprocess
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lmiobs
from lmiobs import Bounds, Equations, InputError, LmiobsError, Noise, design_kalman, design_mhe
from scripts import microcontroller

from .exports import Export, assert_steps_match
from .plants import ROOT, data_file
from .test_command_line import command  # noqa: F401

pytestmark = pytest.mark.filterwarnings("ignore:.*standard deviations")
needs_cc = pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")

TANK = Equations(
    """
    outflow = 0.3 * sqrt(level)
    area * der(level) = delay(pump, 0.7) - outflow - leak * level
    0 = pressure + pressure**3 / 900 - 9.81 * level
    gauge = table(pressure, readings, [0, 1, 1.5])
    """,
    states=["level", "pressure"], inputs=["pump"], outputs=["gauge", "level"], unknowns=["leak"],
    constants={"area": 2.0, "readings": [0, 15, 40]}, ranges={"level": (0.1, 4), "pump": lmiobs.Parameter([0, 1])},
).discretize(0.5)  # fmt: skip
SWING = Equations(
    "der(θ) = speed\nder(speed) = push - sin(θ) + gust", states=["θ", "speed"], inputs=["push"], outputs=["θ"],
    noises=["gust"], angles=["θ"],
)  # fmt: skip
DENSITY = Noise(0.01, 0.01, density=True)
DESIGNS = {
    "filter": lambda: design_kalman(TANK, Noise(1e-4, 1e-3), P0=[1, np.inf]),
    "mhe": lambda: design_mhe(TANK, Noise(1e-4, 1e-3), horizon=3, bounds=Bounds(f=(0, None)), huber=2, P0=[1, np.inf]),
    "predictor": lambda: lmiobs.design_predictor(*lmiobs.discretize(SWING, DENSITY, 0.4)),
    "timed filter": lambda: design_kalman(SWING, DENSITY, hold="linear", lag=1),
    "timed mhe": lambda: design_mhe(SWING, DENSITY, horizon=2, iterations=2),
}


def samples(estimator, count=16):
    """The arguments of each step, over a simulated log with a gap."""
    plant, u = estimator.plant, 0.6 + 0.3 * np.sin(np.arange(count))
    y = (plant if plant.dt else plant.discretize(0.4)).simulate(u, noise=Noise(1e-4, 1e-3), seed=0).y
    y[5, 0] = np.nan
    times = [{} if plant.dt else {"t": 0.4 * k + 0.1 * (k % 2)} for k in range(count)]
    return [{"y": y[k], "u": u[k : k + 1]} | times[k] for k in range(count)]


def estimates(estimator, rows):
    return np.array([np.r_[result.x, result.f, result.residual] for result in (estimator.step(**row) for row in rows)])


@pytest.mark.parametrize("name", DESIGNS)
def test_it_resumes_from_a_state_a_pickle_and_a_file(name, tmp_path):
    estimator = DESIGNS[name]()
    rows = samples(estimator)
    estimates(estimator, rows[:8])
    estimator.step(**rows[8], changes={"R": 0.02})
    twins = [DESIGNS[name](), pickle.loads(pickle.dumps(estimator))]
    twins[0].set_state(json.loads(json.dumps(estimator.get_state())))
    for suffix in ("json", "npz", "mat"):
        lmiobs.save(estimator, tmp_path / f"saved.{suffix}")
        twins.append(lmiobs.load(tmp_path / f"saved.{suffix}"))
    if "mhe" in name:
        assert_allclose(twins[-1].window().x, estimator.window().x, rtol=1e-14)
    expected = estimates(estimator, rows[9:])
    for twin in twins:
        assert_allclose(estimates(twin, rows[9:]), expected, rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize("name", DESIGNS)
def test_a_damaged_file_is_refused_or_harmless(name, tmp_path):
    """Under the sanitizers too. A file holds the equations as text, so damage to its tape is damage to that text."""
    estimator, rng, path = DESIGNS[name](), np.random.default_rng(0), tmp_path / "saved.json"
    rows = samples(estimator, 8)
    estimates(estimator, rows[:5])
    lmiobs.save(estimator, path)
    text, outcomes = path.read_text(encoding="utf-8"), set()
    start = text.index('"equations"')
    places = [
        found.span()
        for found in re.finditer(r"-?\d[\d.e+-]*|[*/]+|\b(sin|sqrt|level|speed)\b", text)
        if found.start() > start
    ]
    words = ["0", "-1", "7", "1e300", "-1e300", "1e-300", "40000", "/", "**", "exp", "tan", "level", "sign", "floor"]
    for _ in range(40):
        first, stop = places[min(rng.integers(len(places)), rng.integers(len(places)))]
        path.write_text(text[:first] + rng.choice(words) + text[stop:], encoding="utf-8")
        try:
            with warnings.catch_warnings(action="ignore"):
                estimates(lmiobs.load(path), rows[5:])
            outcomes.add("ran")
        except LmiobsError:
            outcomes.add("refused")
    assert outcomes == {"ran", "refused"}


@pytest.mark.parametrize("name", DESIGNS)
def test_odd_data_are_refused_or_harmless_and_leave_it_usable(name):
    estimator, rng = DESIGNS[name](), np.random.default_rng(1)
    for row in samples(estimator, 10):
        try:
            estimator.step(**row | {"y": row["y"] * rng.choice([1, -1e3, 1e150, 0])})
        except LmiobsError as error:
            assert "sample" in str(error)
    estimator.reset()
    assert_allclose(estimates(estimator, samples(estimator)), estimates(DESIGNS[name](), samples(estimator)))


@needs_cc
@pytest.mark.parametrize(
    ("name", "precision"), [*((name, "double") for name in DESIGNS), ("filter", "float"), ("timed mhe", "float")]
)
def test_the_c_gives_pythons_estimates(name, precision, tmp_path):
    estimator = DESIGNS[name]()
    log = {key: np.array([row[key] for row in samples(estimator)]) for key in samples(estimator)[0]}
    export = Export(estimator, tmp_path, precision)
    expected = assert_steps_match(export, estimator, **log, tolerance=1e-9 if precision == "double" else 3e-3)[
        -1
    ].residual
    residual = np.zeros(len(expected), export.dtype)
    export.library.my_export_residual(export.state, residual.ctypes)
    assert_allclose(residual, expected, atol=1e-9 if precision == "double" else 3e-3)


@pytest.mark.parametrize("kind", ['"kalman"', '"mhe"\nhorizon = 3'])
def test_the_robots_log(command, kind):  # noqa: F811
    log = pd.read_csv(path := data_file("robot/run1.csv"))
    Path("robot.toml").write_text(
        (ROOT / "designs/robot.toml").read_text().replace('kind = "kalman"', f"kind = {kind}")
    )
    command("design robot.toml -o robot.json -o robot.c --example")
    report = command("run robot.json -o estimates.csv --status", path).err
    found = pd.read_csv("estimates.csv")
    assert np.sqrt(np.mean((found.east - log.east) ** 2 + (found.north - log.north) ** 2)) <= 0.067
    assert np.sqrt(np.mean(np.angle(np.exp(1j * (found.heading - log.heading).dropna())) ** 2)) <= 0.030
    assert float(re.search(r"heading\D+([\d.]+)", report)[1]) <= 0.030 and (found.status <= 1).all()

    if not shutil.which("cc"):
        pytest.skip("needs a C compiler")
    subprocess.run(["cc", "-std=c99", "robot.c", "robot_main.c", "-lm", "-o", "robot"], check=True)
    rows = log[[*log.columns[3:-3], "speed", "turn_rate"]][:1500].to_csv(index=False, na_rep="nan")
    printed = subprocess.check_output(["./robot"], input=rows, text=True)
    assert_allclose(np.loadtxt(printed.splitlines(), delimiter=","), found.iloc[:1500, 1:], rtol=0, atol=1e-9)


@pytest.mark.parametrize(("name", "degrees"), [("slow_rotation", 1.76), ("fast_translation", 1.13), ("magnet", 3.22)])
def test_the_attitudes_logs(command, name, degrees):  # noqa: F811
    path, parts = data_file(f"imu/{name}.csv.gz"), ["qw", "qx", "qy", "qz"]
    command("run -o estimates.csv", ROOT / "designs/attitude.toml", path)
    found, truth = (
        each / np.linalg.norm(each, axis=1)[:, None]
        for each in (pd.read_csv(p)[parts].to_numpy() for p in ("estimates.csv", path))
    )
    angles = 2 * np.arccos(np.abs(np.sum(found * truth, axis=1)).clip(max=1))
    assert np.degrees(np.sqrt(np.nanmean(angles**2))) == pytest.approx(degrees, rel=0.05)


@pytest.mark.skipif(not all(map(shutil.which, microcontroller.TOOLS)), reason="needs the compiler for ARM, and QEMU")
@pytest.mark.parametrize(
    ("processor", "precision", "tolerance"), [("cortex-m4", "float", 1e-3), ("cortex-m7", "double", 1e-8)]
)
def test_the_reactor_on_an_emulated_microcontroller(processor, precision, tolerance):
    estimator, y, u = microcontroller.reactor()
    run = microcontroller.emulate(estimator, y, u, processor, precision)
    assert_allclose(run.x, estimator.run(y, u).x, rtol=0, atol=tolerance)
    assert not run.status.any()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("der(a) = -r1", "der(a) = -r11", r"reactor.toml.*\[system\].*line 3.*Did you mean 'r1'"),
        ("discretize =", "A = 1\ndiscretize =", "both equations and A"),
        ("discretize =", "dt =", "discretize = 0.25 in a design file"),
        ("states =", "state =", "Did you mean 'states'"),
        ("k4 = 0.01", "k4 = 0.01\na = 2", "both constants and states"),
    ],
)
def test_a_mistake_in_a_design_file_is_named(tmp_path, old, new, message):
    (path := tmp_path / "reactor.toml").write_text((ROOT / "designs/reactor.toml").read_text().replace(old, new))
    with pytest.raises(InputError, match=message):
        lmiobs.design_from_file(path)
