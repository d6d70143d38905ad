"""A filter that has eliminated its algebraic states gives what the whole plant's does, and saves the same state."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import lmiobs
from lmiobs import Noise, System, design_kalman, smooth
from lmiobs.runtime.kalman.reduced import ReducedFilter
from lmiobs.runtime.recursion import elimination


def problem(seed):
    """Six states with memory among 24, in mixed coordinates for odd seeds, with a late input and correlated noise."""
    rng, n = np.random.default_rng(seed), 24
    A, E = (
        0.1 * rng.normal(size=(n, n)) + np.diag(np.r_[np.full(6, 0.5), np.ones(18)]),
        np.diag(np.r_[np.ones(6), np.zeros(18)]),
    )
    left, right = (np.linalg.qr(rng.normal(size=(n, n)))[0] if seed % 2 else np.eye(n) for _ in range(2))
    units, x = 10 ** rng.uniform(-3, 3, n), rng.normal(size=n)
    system = System(
        left @ A @ right / units, {0: rng.normal(size=(n, 1)), 2: rng.normal(size=(n, 1))},
        rng.normal(size=(3, n)) / units,
        E=left @ E @ right / units, operating_point={"x": x * units, "u": 1, "y": [1, 2, 3]},
    )  # fmt: skip
    noise = Noise(0.1, 0.2, 0.01 * rng.normal(size=(n, 3)))
    run = system.simulate(rng.normal(size=20), noise=noise, seed=seed)
    P0 = [units**2, np.inf, np.r_[units[:6] ** 2, np.full(18, np.inf)]][seed % 3]
    return system, noise, np.where(rng.random(run.y.shape) < 0.2, np.nan, run.y), run.u, P0, units


@pytest.fixture(params=range(6))
def both(request, monkeypatch):
    system, noise, y, u, P0, units = problem(request.param)
    reduced = design_kalman(system, noise, P0=P0)
    monkeypatch.setattr(elimination, "_WORTH_IT", 99)
    whole = design_kalman(system, noise, P0=P0)
    monkeypatch.undo()
    assert isinstance(reduced, ReducedFilter) and not isinstance(whole, ReducedFilter)
    return reduced, whole, y, u, units


def assert_same(result, expected, units):
    for name, unit in {"x": units, "std": units, "cov": np.outer(units, units), "status": 1}.items():
        assert_allclose(getattr(result, name) / unit, getattr(expected, name) / unit, rtol=1e-7, atol=1e-8)
    for name in ("residual", "innovation", "log_density"):
        assert_allclose(getattr(result, name), getattr(expected, name), rtol=1e-7, atol=1e-8)


def test_a_log_gives_the_same(both):
    reduced, whole, y, u, units = both
    assert_same(result := reduced.run(y, u), whole.run(y, u), units)
    assert_allclose(np.vstack([block.x for block in reduced.stream([(y[:1], u[:1]), (y[1:], u[1:])])]), result.x)
    last = smooth(whole.system, whole._design["noise"], y, u, P0=whole._design["P0"]).x[-1]
    assert_allclose(result.x[-1] / units, last / units, atol=1e-8)


def test_steps_give_the_same_through_changes_files_and_each_others_states(both, tmp_path):
    reduced, whole, y, u, units = both
    for k in range(20):
        more = {"changes": {"R": 0.7, "A": 0.9 * whole.system.A}} if k in (8, 9) else {}
        assert_same(reduced.step(y[k], u[k], **more), whole.step(y[k], u[k], **more), units)
        if k == 12:
            states = [json.loads(json.dumps(each.get_state())) for each in (reduced, whole)]
            whole.set_state(states[0])
            reduced.set_state(states[1])
        if k == 15:
            lmiobs.save(reduced, tmp_path / "saved.npz")
            reduced = lmiobs.load(tmp_path / "saved.npz")
    assert reduced._state.inner is not None
