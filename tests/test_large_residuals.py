"""Where the data fit a nonlinear plant badly, the smoother takes Newton's steps, and ends at the same minimum."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

from lmiobs import Equations, Noise, design_mhe, smooth
from lmiobs.runtime.kalman import smoother
from lmiobs.runtime.kalman.newton import NewtonPlan

pytestmark = pytest.mark.filterwarnings("ignore:.*standard deviations")

TWO_SENSORS = Equations("next(x) = 0.8 * x\na = x\nb = x**2", states=["x"], outputs=["a", "b"])
READINGS = "a = p + 0.3 * sin(q)\nb = q + 0.2 * p * q"
KINDS = {
    "curved outputs": (f"next(p) = 0.7 * q\nnext(q) = -0.6 * p\n{READINGS}", {}),
    "curved dynamics": ("next(p) = 0.8 * sin(q)\nnext(q) = 0.6 * cos(p)\na = p\nb = q", {}),
    "a noise that acts through a state": (
        f"next(p) = 0.5 * q + w * (1.5 + sin(q))\nnext(q) = 0.6 * cos(p) + s\n{READINGS}",
        {"noises": ["w", "s"]},
    ),
    "an algebraic equation": (f"next(p) = 0.8 * sin(q)\n0 = q + 0.3 * q**3 - p\n{READINGS}", {}),
    "a full E": (f"next(p) + 0.5 * next(q) = 0.8 * sin(q)\nnext(q) - 0.3 * next(p) = 0.6 * cos(p)\n{READINGS}", {}),
    "an unknown input": (f"next(p) = 0.8 * sin(q) + f\nnext(q) = 0.6 * cos(p)\n{READINGS}", {"unknowns": ["f"]}),
    "a delay": (f"next(p) = 0.8 * sin(delay(q, 2))\nnext(q) = 0.6 * cos(p)\n{READINGS}", {}),
    "an integrated step": (f"der(p) = sin(2 * q) - p\nder(q) = cos(2 * p) - q\n{READINGS}", {}),
}


def smoothed(monkeypatch, pays, *arguments, **options):
    """The result, and the size of each pass's step. `pays` replaces the guess of whether Newton's method would."""
    sizes, jumps = [], NewtonPlan.jumps
    with monkeypatch.context() as patch:
        patch.setattr(NewtonPlan, "jumps", lambda plan, size, *more: sizes.append(size) or jumps(plan, size, *more))
        if pays is not None:
            patch.setattr(NewtonPlan, "_would_pay", lambda plan: pays)
        return smooth(*arguments, **options), sizes


def misfits(x, y):
    """Those of `TWO_SENSORS`, where every variance is 1."""
    return np.r_[x[0], x[1:] - 0.8 * x[:-1], x - y[:, 0], x**2 - y[:, 1]]


def slopes_of_misfits(x, y):
    """Central differences are exact for a square."""
    return np.array([(misfits(x + step, y) - misfits(x - step, y)) / 2 for step in np.eye(len(x))])


@pytest.mark.parametrize("block_numbers", [1, 2**25])
def test_two_sensors_that_disagree_take_few_passes(block_numbers, monkeypatch):
    y = np.random.default_rng(0).normal([0, 0.7], [0.2, 0.25], (200, 2))
    monkeypatch.setattr(smoother, "_NONLINEAR_BLOCK_NUMBERS", block_numbers)
    result, sizes = smoothed(monkeypatch, None, TWO_SENSORS, Noise(1, 1), y, x0=0, P0=1)
    x = result.x[:, 0]
    assert not result.status.any()
    assert_allclose(x, least_squares(misfits, x, "3-point", args=[y], xtol=1e-14, ftol=1e-15, gtol=1e-14).x, atol=1e-4)
    slopes = slopes_of_misfits(x, y)
    assert_allclose(result.cov[:, 0, 0], np.linalg.inv(slopes @ slopes.T).diagonal(), rtol=0, atol=1e-5)
    assert len(sizes) < 0.6 * len(smoothed(monkeypatch, False, TWO_SENSORS, Noise(1, 1), y, x0=0, P0=1)[1])


@pytest.mark.parametrize("kind", KINDS)
def test_newtons_steps_converge_quadratically_to_the_minimum_of_gauss_newton(kind, monkeypatch):
    text, names = KINDS[kind]
    plant = Equations(text, states=["p", "q"], outputs=["a", "b"], **names)
    plant = plant if plant.dt else plant.discretize(0.5)
    rng = np.random.default_rng(1)
    y = np.where(rng.random((80, 2)) < 0.1 * (not plant.unknowns), np.nan, rng.normal(0, 0.4, (80, 2)))
    (result, sizes), (expected, slow) = (
        smoothed(monkeypatch, pays, plant, Noise(0.01, 0.01), y, P0=0.1) for pays in (True, False)
    )
    assert_allclose(result.x, expected.x, rtol=0, atol=1e-6)
    assert_allclose(result.cov, expected.cov, rtol=0, atol=1e-7)
    assert (result.status == expected.status).all()
    # The last pass finds a step below 1e-6, and is not listed. A quadratic rate gets there from 1e-2 in two steps.
    assert sum(size < 1e-2 for size in sizes) <= 2
    assert len(sizes) < len(slow)


@pytest.mark.parametrize("pays", [None, True])
def test_a_saddle_does_not_attract_the_steps(pays, monkeypatch):
    """Near x = 0 the cost's slope all but vanishes, and along a constant x its curvature is a little below zero."""
    y = np.tile([1e-3, 0.6], (30, 1))
    result, _ = smoothed(monkeypatch, pays, TWO_SENSORS, Noise(1, 1), y, x0=0, P0=1)
    x = result.x[:, 0]
    slopes = slopes_of_misfits(x, y)
    assert not result.status.any()
    assert np.abs(slopes @ misfits(x, y)).max() < 1e-5
    assert np.linalg.eigvalsh(slopes @ slopes.T + np.diag(2 * (x**2 - y[:, 1]))).min() > 0


@pytest.mark.parametrize("kind", ["smoother", "mhe"])
@pytest.mark.parametrize("seed", range(3))
def test_steps_that_turn_back_but_still_gain_are_not_taken_for_rounding(kind, seed, monkeypatch):
    """No x has the square that the second sensor reads. Whole steps overshoot, and Gauss-Newton goes to and fro."""
    y = np.random.default_rng(seed).normal([0, -3], [0.5, 1], (40, 2)).clip(max=[np.inf, 0])
    if kind == "smoother":
        x = smoothed(monkeypatch, False, TWO_SENSORS, Noise(1, 1), y, x0=0, P0=1)[0].x[:, 0]
    else:
        mhe = design_mhe(TWO_SENSORS, Noise(1, 1), horizon=len(y), x0=0, P0=1)
        assert not any(mhe.step(reading).status for reading in y)
        x = mhe.window().x[:, 0]
    assert np.abs(slopes_of_misfits(x, y) @ misfits(x, y)).max() < 2e-5


def test_a_log_whose_links_would_not_fit_is_smoothed_without_them(monkeypatch):
    plant = Equations(KINDS["curved dynamics"][0], states=["p", "q"], outputs=["a", "b"])
    y = np.random.default_rng(1).normal(0, 0.4, (80, 2))
    expected, few = smoothed(monkeypatch, True, plant, Noise(0.01, 0.01), y, P0=0.1)
    monkeypatch.setattr(smoother, "_LINK_NUMBERS", 100)
    result, many = smoothed(monkeypatch, True, plant, Noise(0.01, 0.01), y, P0=0.1)
    assert len(many) > len(few)
    assert_allclose(result.x, expected.x, rtol=0, atol=1e-6)
