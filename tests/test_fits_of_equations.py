"""Fits, the tuning of noise and their commands take nonlinear equations."""

import tomllib
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from lmiobs import Equations, Noise, fit_model, tune_noise
from lmiobs.model.outputs import outputs_of

from .test_command_line import command  # noqa: F401 (a fixture)

TEXT = "der(level) = pump - drain * sqrt(level)\ngauge = level + 0.1 * level**2"
NAMES = {"states": ["level"], "inputs": ["pump"], "outputs": ["gauge"]}
TANK = Equations(TEXT, **NAMES, constants={"drain": 0.5}, ranges={"level": (0.01, 10)})
DESIGN = f"""
[parameters]
drain = DRAIN
[system]
equations = '''{TEXT}'''
states = ["level"]
inputs = ["pump"]
outputs = ["gauge"]
ranges = {{ level = [0.01, 10] }}
discretize = 0.5
[noise]
Q = 1e-4
R = 1e-3
[estimator]
kind = "kalman"
x0 = 1
[simulation]
x0 = 1
u = "0.6 + 0.3 * sin(time / 10)"
"""


@pytest.fixture(scope="module")
def log():
    pump = 0.6 + 0.3 * np.sin(np.arange(600) / 20)
    return TANK.discretize(0.5).simulate(pump, x0=1, noise=Noise(1e-4, 1e-3), seed=0)


@pytest.mark.parametrize("is_timed", [False, True])
def test_a_constant_is_recovered_and_the_fit_is_drawn(log, is_timed):
    def model(drain):
        tank = TANK.replace(constants={"drain": drain})
        return (tank, Noise(2e-4, 1e-3, density=True)) if is_timed else (tank.discretize(0.5), Noise(1e-4, 1e-3))

    fit = fit_model(model, {"drain": 2}, log.y, log.u, t=0.5 * np.arange(600) if is_timed else None, x0=1)
    assert fit.converged and abs(fit.values["drain"] - 0.5) < 4 * fit.std["drain"] < 0.01
    for line in fit.plot().axes[0].lines[1:]:
        assert np.std(line.get_ydata() - log.y[:, 0]) < 0.1


def test_the_outputs_along_a_trajectory_are_those_of_the_simulation():
    plant = Equations(
        "next(x) = 0.5 * sin(x) + u\ny = delay(x, 2) * x + delay(u, 1)", states=["x"], inputs=["u"], outputs=["y"], dt=1
    )
    log = plant.simulate(np.cos(np.arange(20)), x0=1)
    assert_allclose(outputs_of(plant, log.x, log.u, log.f, None), log.y)


def test_the_noise_is_tuned(log):
    noise = tune_noise(TANK.discretize(0.5), Noise(1, 1), log.y, log.u)
    assert_allclose([noise.Q.item(), noise.R.item()], [1e-4, 1e-3], rtol=0.5)


def test_the_commands_simulate_fit_tune_and_run(command):  # noqa: F811
    Path("true.toml").write_text(DESIGN.replace("DRAIN", "0.5"))
    Path("guess.toml").write_text(DESIGN.replace("DRAIN", "{ guess = 2 }"))
    command("simulate true.toml --steps 600 -o log.csv")
    command("fit guess.toml log.csv -o fitted.toml --plot fit.png")
    assert tomllib.loads(Path("fitted.toml").read_text())["parameters"]["drain"]["guess"] == pytest.approx(
        0.5, rel=0.01
    )
    assert tomllib.loads(command("tune fitted.toml log.csv").out)["noise"]["R"] == pytest.approx(1e-3, rel=0.3)
    assert "RMS error" in command("run fitted.toml log.csv -o estimates.csv").err
