"""The exported C compiles cleanly, needs no library, and gives Python's numbers."""

import ctypes
import shutil
import subprocess

import numpy as np
import pytest
from numpy.testing import assert_allclose

import lmiobs
from lmiobs import InputError, LmiobsWarning, Noise, System, save

from .estimators import designed, signals
from .plants import case

pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
STRICT = ["-std=c99", "-Wall", "-Wextra", "-Werror", "-pedantic", "-Wshadow", "-Wconversion", "-Wdouble-promotion"]
DRIVER = """
#include "my-observer.h"
static my_observer_state state;
void init(void) { my_observer_init(&state); }
int step(const my_observer_real *y, const my_observer_real *u, my_observer_real *out)
{
    return my_observer_step(&state, y, u, out, out + MY_OBSERVER_STATES);
}
"""


def compiled(observer, folder, precision="double"):
    """A function that takes one step of the C code, and returns `[x, f]` and the status."""
    save(observer, folder / "my-observer.c", precision=precision)
    (folder / "driver.c").write_text(DRIVER)
    alone = ["-ffreestanding", "-nostdinc", "-nostdlib", "-fno-stack-protector"]
    command = ["cc", *STRICT, *alone, "-O1", "-fPIC", "-shared", "my-observer.c", "driver.c", "-o", "observer.so"]
    subprocess.run(command, cwd=folder, check=True)
    library = ctypes.CDLL(str(folder / "observer.so"))
    library.init()
    dtype, size = {"double": "f8", "float": "f4"}[precision], len(observer.system.states + observer.system.unknowns)

    def step(y, u):
        arrays = np.array(y, dtype), np.array(u, dtype), np.zeros(size, dtype)
        return arrays[2], library.step(*(array.ctypes for array in arrays))

    return step


def assert_matches(observer, folder, precision="double", tolerance=1e-12):
    step = compiled(observer, folder, precision)
    observer.reset()
    for y, u in zip(*signals(observer.system, 200), strict=True):
        values, status = step(y, u)
        estimate = observer.step(y, u)
        assert_allclose(values, np.r_[estimate.x, estimate.f], rtol=tolerance, atol=tolerance)
        assert status == estimate.status


def steady(system, noise=None):
    return lmiobs.steady_state(lmiobs.design_kalman(system, noise or Noise(1, 1)))


@pytest.mark.parametrize("precision, tolerance", [("double", 1e-12), ("float", 1e-4)])
@pytest.mark.parametrize("name", ["observer", "observer_delay", "steady_filter", "steady_predictor"])
def test_c_equals_python(tmp_path, name, precision, tolerance):
    assert_matches(designed(name), tmp_path, precision, tolerance)


@pytest.mark.parametrize("name", ["ma_cheng", "descriptor_delay_unknown", "unknown_degree3", "index3"])
def test_recorded_plants(tmp_path, name):
    assert_matches(lmiobs.design_observer(case(name).system, decay=0.85), tmp_path)


@pytest.mark.parametrize(
    "system",
    [
        System(0.5, C=np.zeros((0, 1))),
        System(-1, 1, E=0),
        System(0.5 * np.eye(2), Bf=[[1, 2], [0, 0]]),
        System(0.5, 1, states=["*/ int x; /*"], inputs=["a\\\n#error ??/"], outputs=["$name \u202e \\"]),
    ],
    ids=["no outputs", "no dynamics", "undetermined f", "names"],
)
def test_odd_plants(tmp_path, system):
    assert_matches(steady(system), tmp_path)


def test_bad_data_change_nothing(tmp_path):
    observer = steady(System(0.5, 1))
    step = compiled(observer, tmp_path)
    assert [step(*data)[1] for data in (([np.inf], [0]), ([0], [np.nan]), ([0], [-np.inf]))] == [-1] * 3
    assert_allclose(step([1], [2])[0], observer.step(1, 2).x)


def test_float_warns_when_rounding_breaks_stability(tmp_path):
    slow = steady(System(1), Noise(4e-16, 1))
    with pytest.warns(LmiobsWarning, match="float makes the observer unstable"):
        save(slow, tmp_path / "slow.c", precision="float")
    with pytest.raises(InputError, match="too large for a float"):
        save(steady(System(0.5, 1e40)), tmp_path / "large.c", precision="float")
