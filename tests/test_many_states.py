"""From 72 states on, the core works on strips of columns. The estimates are still those of the textbook."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from lmiobs import Bounds, Noise, System, design_kalman, design_mhe, smooth

from . import batch
from .exports import Export, assert_steps_match

pytestmark = pytest.mark.filterwarnings("ignore:.*standard deviations")
KINDS = ["plain", "few noises", "correlated", "singular prior", "unknown start", "unknown input", "idle states"]
COUNT = 4


def problem(kind):
    """The arguments of the batch solve. No size is a whole number of strips, and the sizes differ by kind."""
    rng = np.random.default_rng(number := KINDS.index(kind))
    n, p = 73 + number, 13 + number
    A, Bw, P0 = rng.normal(size=(n, n)) / n**0.5, np.eye(n), np.eye(n)
    if kind in ("few noises", "singular prior"):
        Bw = rng.normal(size=(n, 3))
    if kind == "singular prior":
        P0 = np.diag(1.0 * (np.arange(n) % 5 == 0))
    if kind == "unknown start":
        P0 = np.diag(np.where(np.arange(n) % 4 == 0, np.inf, 1))
    if kind == "idle states":  # they are zero from the second sample on, and so their columns have nothing to gather
        A[::7] = Bw[::7] = 0
    S = 0.01 * rng.normal(size=(Bw.shape[1], p)) * (kind == "correlated")
    Bf = rng.normal(size=(n, int(kind == "unknown input")))
    system = System(A, rng.normal(size=(n, 1)), rng.normal(size=(p, n)), Bw=Bw, Bf=Bf)
    y = np.where(rng.random((COUNT, p)) < 0.2, np.nan, rng.normal(size=(COUNT, p)))
    return system, Noise(0.5, 0.2, S), y, rng.normal(size=(COUNT, 1)), rng.normal(size=n), P0


def assert_estimators_agree_with_a_batch_solve(system, noise, y, u, x0, P0):
    """The smoother, the filter's last estimate, and an MHE whose window holds the whole log."""
    count, expected = len(y), batch.solve(system, noise, y, u, x0, P0)
    smoothed = smooth(system, noise, y, u, x0=x0, P0=P0)
    assert_allclose(smoothed.x, expected.x[:count], atol=1e-8)
    assert_allclose(smoothed.cov, expected.cov[:count], atol=1e-8)

    filtered = design_kalman(system, noise, x0=x0, P0=P0).run(y, u)
    assert_allclose(filtered.x[-1], expected.x[count - 1], atol=1e-8)
    assert_allclose(filtered.cov[-1], expected.cov[count - 1], atol=1e-8)

    mhe = design_mhe(system, noise, horizon=count, bounds=Bounds(x=(-1e3, 1e3)), x0=x0, P0=P0)
    for sample in zip(y, u, strict=True):
        mhe.step(*sample)
    assert_allclose(mhe.window().x, expected.x[:count], atol=1e-8)


@pytest.mark.parametrize("kind", KINDS)
def test_the_estimators_agree_with_a_batch_solve(kind):
    assert_estimators_agree_with_a_batch_solve(*problem(kind))


def test_a_vast_prior_does_not_round_the_readings_away():
    """Each reflection is on to the largest entry of its column, so small rows keep their digits beside large ones."""
    system, noise, y, u, x0, _ = problem("plain")
    is_vast = np.arange(len(x0)) % 8 == 7
    results = [design_kalman(system, noise, x0=x0, P0=np.where(is_vast, size, 1)).run(y, u) for size in (1e24, np.inf)]
    assert_allclose(results[0].x, results[1].x, atol=1e-8)


def test_the_export_gives_the_same(tmp_path):
    system, noise, y, u, x0, P0 = problem("plain")
    kalman = design_kalman(system, noise, x0=x0, P0=P0)
    assert_steps_match(Export(kalman, tmp_path), kalman, y, u)
