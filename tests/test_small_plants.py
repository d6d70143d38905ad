"""Up to 8 states, independent noises take a shorter way through the core. These plants lie at its edges."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from lmiobs import Bounds, Equations, Noise, Status, System, design_kalman, design_mhe

from . import batch
from .test_many_states import assert_estimators_agree_with_a_batch_solve

pytestmark = pytest.mark.filterwarnings("ignore:.*standard deviations")
KINDS = [
    "plain",
    "missing",
    "correlated sensors",
    "correlated with the plant",
    "a full Bw",
    "unknown start",
    "unknown input",
    "an open state",
]
COUNT = 6


def problem(kind, n):
    """The arguments of the batch solve."""
    rng, p = np.random.default_rng([KINDS.index(kind), n]), 2 + n % 4
    A, E, Bw, R, S = rng.normal(size=(n, n)) / n**0.5, np.eye(n), np.eye(n), 0.2 * np.eye(p), np.zeros((n, p))
    if kind == "correlated sensors":
        R += 0.05
    if kind == "correlated with the plant":
        S[0, 0] = 0.2
    if kind == "a full Bw":
        Bw = rng.normal(size=(n, n))
    if kind == "an open state":
        E, A, Bw = E[:-1], A[:-1], Bw[:-1]
    Bf = rng.normal(size=(len(A), int(kind == "unknown input")))
    system = System(A, rng.normal(size=(len(A), 1)), rng.normal(size=(p, n)), E=E, Bw=Bw, Bf=Bf)
    y = np.where(rng.random((COUNT, p)) < 0.4 * (kind == "missing"), np.nan, rng.normal(size=(COUNT, p)))
    P0 = np.diag(np.where(np.arange(n) % 2 == 0, np.inf if kind == "unknown start" else 2, 1))
    return system, Noise(0.5, R, S), y, rng.normal(size=(COUNT, 1)), rng.normal(size=n), P0


@pytest.mark.parametrize("n", range(2, 10))
@pytest.mark.parametrize("kind", KINDS)
def test_the_estimators_agree_with_a_batch_solve(kind, n):
    assert_estimators_agree_with_a_batch_solve(*problem(kind, n))


def test_the_noise_of_a_missing_output_can_still_meet_its_bound():
    mhe = design_mhe(System(0.5, C=[[1], [1]]), Noise(1, 1), horizon=3, bounds=Bounds(v=(0.25, None)), P0=1)
    assert mhe.step([1, np.nan]).status == Status.MISSING
    assert_allclose(mhe.window().v, [[0.5, 0.25]])


def test_the_extended_filter_keeps_a_sensors_correlation_with_the_plant():
    """One source drives both. The square is too small to count, but makes the plant nonlinear."""
    plant = Equations("next(x) = 0.5 * x + 1e-30 * x**2\ny = x", states=["x"], outputs=["y"])
    noise, y = Noise(1, 1, 1), np.random.default_rng(0).normal(size=(COUNT, 1))
    expected = batch.solve(System(0.5), noise, y, None, np.zeros(1), np.eye(1))
    assert_allclose(design_kalman(plant, noise, P0=1).run(y).x[-1], expected.x[COUNT - 1])


def test_a_deviation_that_has_grown_past_all_numbers_counts_as_unknown():
    """No sensor reads the second state, which doubles with every sample."""
    system, y = System(np.diag([0.5, 2]), C=[1, 0]), np.random.default_rng(0).normal(size=1200)
    result = design_mhe(system, Noise(1, 1), horizon=2, P0=1, varying=True).run(y)
    assert_allclose(result.x[-1, 0], design_kalman(System(0.5), Noise(1, 1), P0=1).run(y).x[-1, 0])
    assert np.isnan(result.x[-1, 1])
