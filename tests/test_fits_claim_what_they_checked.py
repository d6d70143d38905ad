"""A fit takes several runs, reports its filter's flags, and says of a constant only what it has tried."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import lmiobs
from lmiobs import Family, InputError, LmiobsWarning, Noise, NotEstimableError, Parameter, System, fit_model, tune_noise

from .test_command_line import command  # noqa: F401 (a fixture)

pytestmark = pytest.mark.filterwarnings("error::lmiobs.LmiobsWarning")
NOISE = Noise(1e-3, 1e-2)


def tank(pole, gain):
    return System(pole, gain, inputs=["pump"], outputs=["gauge"]), NOISE


def frames(starts):
    runs = [
        tank(0.9, 0.5)[0].simulate(np.repeat([k, 1 - k, 2], 20), x0=x0, noise=NOISE, seed=k)
        for k, x0 in enumerate(starts)
    ]
    return [pd.DataFrame({"time": np.arange(60), "pump": run.u[:, 0], "gauge": run.y[:, 0]}) for run in runs]


def test_separate_runs_each_start_afresh(tmp_path):
    runs, guess = frames([50, -30, 0]), {"pole": 0.5, "gain": 1}
    runs[1].to_csv(tmp_path / "run.csv", index=False)
    fit = fit_model(tank, guess, runs=[runs[0], lmiobs.read_log(tmp_path / "run.csv", tank(0, 1)[0]), runs[2]])
    assert abs(fit.values["pole"] - 0.9) < 3 * fit.std["pole"] < 0.005 and "in 3 runs" in repr(fit)

    def log_likelihood(**values):
        kalman = lmiobs.design_kalman(*tank(**values), P0=np.inf)
        return sum(kalman.run(run).log_likelihood for run in runs)

    assert fit.log_likelihood == pytest.approx(log_likelihood(**fit.values))
    for name, sign in [("pole", 1), ("pole", -1), ("gain", 1), ("gain", -1)]:
        assert log_likelihood(**fit.values | {name: fit.values[name] + sign * 1e-4}) < fit.log_likelihood
    assert len(fit.plot().axes) == len(fit.estimates) == 3
    assert tune_noise(fit.system, Noise(1, 1), runs=runs).R.item() == pytest.approx(1e-2, rel=0.3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "no log to fit"),
        ({"y": [1, 2], "runs": frames([0])}, "Both runs and y"),
        ({"runs": frames([0])[0]}, "must be a list"),
        ({"runs": [*frames([0]), frames([0])[0][["pump"]]]}, r"runs\[1\].*'gauge'"),
        ({"runs": [([1, 2], [1, 2])]}, "tuple does not say"),
    ],
)
def test_wrong_runs_are_named(arguments, message):
    with pytest.raises(InputError, match=message):
        fit_model(tank, {"pole": 0.5, "gain": 1}, **arguments)


def test_a_parameter_off_its_grid_is_reported():
    def model(c):
        return Family(lambda T: System(1 - c * T), parameters={"T": Parameter([10, 20])}), Noise(1, 0.01)

    T, x, rng = np.linspace(30, 60, 300), [0.0], np.random.default_rng(0)
    for value in T[:-1]:
        x.append((1 - 0.005 * value) * x[-1] + rng.normal())
    with pytest.warns(LmiobsWarning, match="flags 300 samples UNCERTIFIED.*left its range"):
        assert "300 UNCERTIFIED" in repr(fit_model(model, {"c": 0.003}, x, p=T))


@pytest.mark.parametrize(
    ("lag", "message"),
    [(round, "flat in d near this value, but differs further away"), (lambda d: d, "refuses the values of d")],
)
def test_a_whole_delay_is_not_said_to_have_no_effect(lag, message):
    def model(d):
        return System(0.8, {lag(d): 1}), NOISE

    u = np.random.default_rng(0).normal(size=200)
    y = model(5)[0].simulate(u, noise=NOISE, seed=0).y
    with pytest.warns(LmiobsWarning, match=message):
        fit = fit_model(model, {"d": 3}, y, u, bounds={"d": (0, 20)})
    assert not fit.converged and len(fit.remarks) == 1 and (lag is not round or round(fit.values["d"]) == 5)


def test_a_constant_that_is_not_used_has_no_effect():
    with pytest.warns(LmiobsWarning, match="spare at zero or at any other value tried.*no effect"):
        assert fit_model(lambda pole, spare: tank(pole, 0.5), {"pole": 0.5, "spare": 2}, runs=frames([0])).converged


def test_a_finite_prior_needs_no_detectability():
    plant = System(np.eye(2), C=[[1, 1]])
    y = plant.simulate(steps=2000, noise=Noise([0.5, 0], 2), seed=0).y
    noise = tune_noise(plant, Noise([1, 0], 1), y, P0=[1, 0.01])
    assert (noise.Q[0, 0], noise.R.item()) == pytest.approx((0.5, 2), rel=0.2)
    with pytest.raises(NotEstimableError, match="finite P0") as refusal:
        tune_noise(plant, Noise([1, 0], 1), y)
    assert "varying" not in str(refusal.value)


DESIGN = """
[parameters]
pole = { guess = 0.5 }
[system]
A = "pole"
B = 0.5
inputs = ["pump"]
outputs = ["gauge"]
[noise]
Q = 1e-3
R = 1e-2
[estimator]
kind = "observer"
"""


@pytest.fixture
def files(command):  # noqa: F811
    Path("tank.toml").write_text(DESIGN)
    for name, frame in zip("ab", frames([50, -30]), strict=True):
        frame.assign(time=1000 * frame.time).rename(columns={"time": "TimeMS"}).to_csv(f"{name}.csv", index=False)
    return command


def test_the_command_fits_separate_runs_and_names_their_clocks(files):
    assert "--separate" in files("fit tank.toml a.csv b.csv", status=2).err
    told = files("fit tank.toml a.csv b.csv --separate -o fitted.toml --plot fit.png").err
    assert "b.csv: the time is column 'TimeMS' in ms, usually 1 s apart" in told
    assert lmiobs.design_from_file("fitted.toml").system.A.item() == pytest.approx(0.9, abs=0.003)
    assert "R = 0.0" in files("tune fitted.toml a.csv b.csv --separate").out
    assert "a.csv: the time is column 'TimeMS' in ms" in files("run fitted.toml a.csv").err


@pytest.mark.parametrize(
    "words", ["fit tank.toml a.csv -o old.toml", "run tank.toml a.csv -o old.csv", "design tank.toml -o old.json"]
)
def test_all_outputs_are_written_or_none(files, words):
    old = Path(words.split()[-1])
    old.write_text("old")
    Path("plot.png").symlink_to("no/such/folder.png")
    assert "Cannot write" in files(f"{words} --plot plot.png", status=2).err
    assert old.read_text() == "old"
