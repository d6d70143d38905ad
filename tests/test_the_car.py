"""The car's design files find the sideslip of a real race, from the command line and as C."""

import re
import shutil
import subprocess
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from .plants import ROOT, data_file
from .test_command_line import command  # noqa: F401


@pytest.mark.parametrize(
    ("design", "degrees"), [("car", 0.33), ("car_equations", 0.33), ("car_kalman", 0.30), ("car_mhe", 0.30)]
)
def test_the_sideslip_of_a_race(command, design, degrees):  # noqa: F811
    log = pd.read_csv(path := data_file("car/stint1.csv"))
    command("design -o car.json -o car.c --example", ROOT / f"designs/{design}.toml")
    command("run car.json -o estimates.csv --status", path)
    estimates = pd.read_csv("estimates.csv")
    assert np.degrees(np.sqrt(np.mean((estimates.sideslip - log.sideslip).to_numpy() ** 2))) <= degrees
    assert not estimates.status.any()

    if not shutil.which("cc"):
        pytest.skip("needs a C compiler")
    subprocess.run(["cc", "-std=c99", "-O1", "car.c", "car_main.c", "-lm", "-o", "car"], check=True)
    samples = log[["lateral_acceleration", "yaw_rate", "steer", "speed"]].to_csv(index=False)
    printed = subprocess.check_output(["./car"], input=samples, text=True)
    assert_allclose(np.loadtxt(printed.splitlines(), delimiter=","), estimates.iloc[:, 1:], rtol=0, atol=1e-9)


def test_a_fit_of_the_tyres_converges_though_their_corners_roughen_the_likelihood(command):  # noqa: F811
    pd.read_csv(data_file("car/stint1.csv"))[:6000].to_csv("log.csv", index=False)
    text, found = (ROOT / "designs/car_kalman.toml").read_text(encoding="utf-8"), []
    for guess in (2e4, 3e5):
        Path("rough.toml").write_text(
            re.sub(r"(?m)^(\w+_stiffness) = .*", rf"\1 = {{ guess = {guess}, low = 0 }}", text)
        )
        report = command("fit rough.toml log.csv -o fitted.toml").err
        assert "warning" not in report
        found.append(tomllib.loads(Path("fitted.toml").read_text())["parameters"]["front_stiffness"]["guess"])
    assert abs(found[0] - found[1]) < float(re.search(r"front_stiffness.*± (\S+)", report)[1]) < 0.05 * found[0]
