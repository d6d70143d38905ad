"""No command replaces what it reads, nor, without --force, what it could not make again."""

import subprocess
import sys
from pathlib import Path

import pytest

from lmiobs import InputError, Noise, System, design_kalman, save
from tests.test_command_line import command  # noqa: F401

DESIGN = """
[system]
A = 0.9
B = 1
states = ["x"]
inputs = ["heat"]
outputs = ["T"]
[estimator]
kind = "observer"
"""
LOG = "time,heat,T\n0,1.5,8\n1,1.5,8.1\n2,1,8.3\n"


@pytest.fixture
def lmiobs(command):  # noqa: F811
    Path("plant.toml").write_text(DESIGN)
    Path("log.csv").write_text(LOG)
    Path("other.csv").write_text(LOG)
    return command


@pytest.mark.parametrize(
    "line",
    [
        "run plant.toml log.csv --force -o new/../log.csv",
        "run plant.toml log.csv --force -o log.csv/../log.csv",
        "run plant.toml log.csv --force -o link.csv",
        "run plant.toml log.csv --force -o new/../hard.csv",
        "run plant.toml log.csv other.csv --force -o new/..",
        "run plant.toml log.csv -o new/../plant.toml",
        "simulate plant.toml -o new/../plant.toml",
        "tune plant.toml log.csv --force -o new/../log.csv",
    ],
)
def test_an_input_is_kept_however_its_path_is_spelt(lmiobs, line):
    Path("link.csv").symlink_to("log.csv")
    Path("hard.csv").hardlink_to("log.csv")
    assert "is an input" in lmiobs(line, status=2).err
    assert (Path("log.csv").read_text(), Path("plant.toml").read_text()) == (LOG, DESIGN)


@pytest.mark.parametrize(
    ("line", "stream", "mode"), [("- -o new/../log.csv", "stdin", "r"), ("log.csv", "stdout", "a")]
)
def test_an_input_is_kept_from_the_standard_streams(lmiobs, line, stream, mode):
    with Path("log.csv").open(mode) as log:
        words = [sys.executable, "-m", "lmiobs", "run", "plant.toml", "--force", *line.split()]
        assert subprocess.run(words, **{stream: log}, stderr=subprocess.PIPE).returncode == 2
    assert Path("log.csv").read_text() == LOG


@pytest.mark.parametrize("text", [LOG, "0,1.5,8\n1,1.5,8\n", "heat,x,T\n1,2,3\n", "time,heat,T,x\n0,1,2,3\n"])
def test_a_log_is_replaced_only_by_force(lmiobs, text):
    Path("other.csv").write_text(text)
    assert "--force" in lmiobs("run plant.toml -o other.csv log.csv", status=2).err
    assert Path("other.csv").read_text() == text
    lmiobs("run plant.toml -o other.csv log.csv --force")
    lmiobs("run plant.toml -o other.csv log.csv --status")
    assert Path("other.csv").read_text().startswith("time,x,status\n")


def test_estimates_are_told_from_a_log_with_the_same_header(lmiobs):
    Path("plant.toml").write_text('[system]\nA = 0.9\nstates = ["T"]\noutputs = ["T"]\n[estimator]\nkind = "observer"')
    Path("other.csv").write_text("time,T\n0,8.0\n1,8.1\n")
    lmiobs("run plant.toml -o other.csv log.csv", status=2)
    lmiobs("run plant.toml -o out.csv log.csv")
    lmiobs("run plant.toml -o out.csv log.csv")


@pytest.mark.parametrize("verb", ["export", "design"])
def test_a_header_of_the_users_is_replaced_only_by_force(lmiobs, verb):
    Path("motor.h").write_text("int motor(void);\n")
    assert "motor.h was not written by lmiobs" in lmiobs(f"{verb} plant.toml -o motor.c", status=2).err
    assert Path("motor.h").read_text() == "int motor(void);\n" and not Path("motor.c").exists()
    lmiobs(f"{verb} plant.toml -o motor.c --force")
    lmiobs(f"{verb} plant.toml -o motor.c")


@pytest.mark.parametrize("name", ["Makefile", "fw.c", "fw.h", "fw_main.c"])
def test_save_replaces_the_users_own_file_only_by_force(tmp_path, name):
    estimator = design_kalman(System(0.9), Noise(1, 1))
    (tmp_path / name).write_text("mine")
    with pytest.raises(InputError, match=f"{name} was not written by lmiobs.*force=True"):
        save(estimator, tmp_path / "fw.c", example=True)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
    save(estimator, tmp_path / "fw.c", example=True, force=True)
    save(estimator, tmp_path / "fw.c", example=True)
