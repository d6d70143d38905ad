"""A window's samples are integrated side by side. Each gets what it would get alone."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from lmiobs import Bounds, Equations, InputError, Noise, design_mhe
from lmiobs.model.nonlinear import sample_map

pytestmark = pytest.mark.filterwarnings("ignore:.*standard deviations")
PLANTS = {
    "one substep": "der(a) = 0.1 * (u - a * b)\nder(b) = 0.1 * (a - b)",
    "uneven substeps": "der(a) = 4 * u * b\nder(b) = -4 * u * sin(a) - 0.2 * b",
    "stiff at times": "der(a) = u - a / (2 + b**2)\nder(b) = -exp(8 * u) * (b - tanh(a))",
    "pieces": "der(a) = delay(u, 0.7) - a * sqrt(1 + b**2)\nder(b) = delay(u, 0.2) * a - b",
    "a delayed state": "der(a) = u - a - 0.3 * sin(delay(b, 1.2))\nder(b) = a - b",
    "a table": "der(a) = u - table(b, [-1, 0, 2], [-2, 0, 1])\nder(b) = a - b",
    "a noise within": "der(a) = u - a * (1 + gust)\nder(b) = a * a - b + gust",
}
COUNT = 30


def window_and_log(name, horizon):
    noises = ["gust"] if "gust" in PLANTS[name] else []
    plant = Equations(PLANTS[name], states=["a", "b"], inputs=["u"], outputs=["b"], noises=noises).discretize(0.5)
    u, noise = np.sin(np.arange(COUNT) / 2), Noise(1e-3, 1e-3)
    y = plant.simulate(u, x0=[0.3, -0.2], noise=noise, seed=0).y
    return design_mhe(plant, noise, horizon=horizon, bounds=Bounds(x=(-3, 3)), P0=0.1, iterations=3), y, u


@pytest.mark.parametrize("horizon", [4, 15])  # some lanes stay idle; all are used twice
@pytest.mark.parametrize("name", PLANTS)
def test_the_estimates_are_those_of_one_sample_at_a_time(name, horizon, monkeypatch):
    abreast, y, u = window_and_log(name, horizon)
    monkeypatch.setattr(sample_map, "_MOST_SLOPES_ABREAST", 0)
    alone, *_ = window_and_log(name, horizon)
    result, expected = abreast.run(y, u), alone.run(y, u)
    # Other substeps would move them by some 1e-9.
    assert_allclose(result.x, expected.x, rtol=0, atol=1e-12)
    assert_array_equal(result.iterations, expected.iterations)

    for sample in zip(y, u, strict=True):
        abreast.step(*sample)
    lanes = abreast._state.c.plant.evaluator.lanes
    assert lanes.counts.lined_up > 0
    assert any(lanes.has_dropped[lane] for lane in range(lanes.counts.lined_up)) <= (name == "stiff at times")


def test_an_input_with_which_the_step_fails_is_refused_with_its_own_sample():
    plant = Equations("der(x) = sqrt(u) - x**3", states=["x"], inputs=["u"], outputs=["x"]).discretize(0.1)
    mhe = design_mhe(plant, Noise(1e-3, 1e-3), horizon=6, x0=1, iterations=1)
    for _ in range(10):
        mhe.step(1.0, 1.0)
    with pytest.raises(InputError, match=r"At sample 10, .* not finite"):
        mhe.step(1.0, -1.0)
    assert_allclose(mhe.step(1.0, 1.0).x, 1)
