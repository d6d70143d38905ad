"""A simulation satisfies the plant's equations, or says why none can."""

import numpy as np
import pytest
from scipy.signal import dlsim

from lmiobs import InputError, Noise, System
from lmiobs.linalg.truncation import truncated_normal

from .plants import CASES, FAMILIES, case, in_other_units, random_plant


def assert_equations_hold(system, run):
    k, (A, B, C, D) = np.arange(4, len(run.x) - 1), system.lagged

    def holds(left, on_x, on_u, *others):
        terms = [run.x[k - i] @ M.T for i, M in on_x.items()] + [run.u[k - j] @ M.T for j, M in on_u.items()]
        terms += [signal[k] @ M.T for signal, M in zip((run.f, run.w, run.v), others, strict=True)]
        return (np.abs(sum(terms) - left) <= 1e-9 * np.abs(terms).max(axis=(0, 1))).all()

    assert holds(run.x[k + 1] @ system.E.T, A, B, system.Bf, system.Bw, system.Bv)
    assert holds(run.y[k], C, D, system.Df, system.Dw, system.Dv)


@pytest.mark.parametrize("name", [*FAMILIES, *CASES])
@pytest.mark.parametrize("with_inputs", [True, False])
def test_both_equations_hold(name, with_inputs):
    system, noise = random_plant(name, 2) if name in FAMILIES else (case(name).system, case(name).noise)
    system, units = in_other_units(system, 0)
    u = np.random.default_rng(0).normal(size=(30, len(system.inputs))) if with_inputs else None
    run = system.simulate(u, steps=30, x0=units.x, noise=noise, seed=0)
    assert_equations_hold(system, run)
    assert u is None or np.array_equal(run.u, u)


@pytest.mark.parametrize("samples", [1, 100, 20_011])
def test_an_ordinary_plant_agrees_with_scipy(samples):
    rng = np.random.default_rng(0)
    A, B, C, D = 0.999 * np.linalg.qr(rng.normal(size=(3, 3)))[0], *rng.normal(size=(3, 3, 3))
    u, point = rng.normal(size=(samples, 3)), {"x": 10.0, "u": -2.0, "y": 7.0}
    _, y, x = dlsim((A, B, C, D, 1), u, x0=[1, 2, 3])
    run = System(A, B, C, D, operating_point=point).simulate(u - 2, x0=[11, 12, 13])
    np.testing.assert_allclose(run.x, x + 10, atol=1e-9)
    np.testing.assert_allclose(run.y, y + 7, atol=1e-9)


def test_earlier_states_are_x0_and_earlier_inputs_are_at_rest():
    run = System({0: 0, 2: 0.5}, {1: 1}, {3: 1}).simulate([1, 0, 0, 0, 0], x0=8)
    assert run.x.ravel().tolist() == [8, 4, 5, 4, 2]
    assert run.y.ravel().tolist() == [8, 8, 8, 8, 4]


def test_the_start_keeps_its_slow_part_and_is_made_consistent():
    run = System([[0.5, 0], [1, -1]], [1, 1], E=np.diag([1, 0])).simulate([2, 0], x0=[1, 99])
    assert run.x == pytest.approx(np.array([[1, 3], [2.5, 2.5]]))


def test_a_plant_of_higher_index_reads_ahead_and_holds_the_last_input():
    run = System(np.eye(2), [0, -1], E=np.eye(2, k=1)).simulate([1, 2, 3])
    assert run.x == pytest.approx(np.array([[2, 1], [3, 2], [3, 3]]))


def test_a_plant_with_free_states_starts_at_x0():
    assert case("darouach").system.simulate(steps=5, x0=[1, 2, 3, 4]).x[0] == pytest.approx([1, 2, 3, 4])


def test_the_noise_has_its_covariance_and_follows_the_seed():
    system, noise = random_plant("correlated", 0)
    system = system.replace(A=0 * system.A)
    run = system.simulate(steps=100_000, noise=noise, seed=3)
    assert np.cov(np.hstack([run.w, run.v]).T) == pytest.approx(noise.covariance(system), abs=0.04)
    assert system.simulate(steps=10, noise=noise, seed=3).y == pytest.approx(run.y[:10])


@pytest.mark.parametrize("name", CASES)
def test_no_samples(name):
    system = case(name).system
    assert system.simulate(steps=0).x.shape == (0, len(system.states))


@pytest.mark.parametrize(
    ("system", "arguments", "message"),
    [
        (System(0.5), {}, "how long"),
        (System(0.5, 1), {"u": [1, 2], "steps": 3}, "u gives 2 and steps gives 3"),
        (System(0.5, 1), {"u": [1, np.nan]}, "u is nan"),
        (System(0.5, [[1, 1]]), {"u": np.zeros((2, 50))}, "transposed"),
        (System(0.5), {"steps": 3, "seed": -1}, "seed"),
        (System(0.5), {"steps": 3, "noise": 0.1}, "Noise"),
        (System(0.5), {"steps": 10**12}, "GiB"),
        (System(0.5, dt=0), {"steps": 3}, "continuous"),
        (System(2), {"steps": 2000, "noise": Noise(0, 1), "x0": 1}, "overflows at sample 1024"),
        (System([[0.5], [1]], [0, 1], E=[[1], [0]]), {"u": [1, 1, 1]}, "Leave out u"),
    ],
)
def test_bad_requests_are_refused(system, arguments, message):
    with pytest.raises(InputError, match=message):
        system.simulate(**arguments)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_correlated_noise_within_limits_is_what_rejection_would_leave(unit):
    rng, M = np.random.default_rng(0), np.linalg.cholesky([[1, 0.9, 0], [0.9, 1, -0.3], [0, -0.3, 2]])
    low, high = np.array([0, -np.inf, -1]), np.array([np.inf, 1, 0.5])
    drawn = truncated_normal(rng, 4000, unit * M, unit * low, unit * high) @ M.T
    free = rng.standard_normal((100_000, 3)) @ M.T
    kept = free[((low <= free) & (free <= high)).all(axis=1)]
    assert ((low - 1e-12 <= drawn) & (drawn <= high + 1e-12)).all()
    assert drawn.mean(axis=0) == pytest.approx(kept.mean(axis=0), abs=0.03)
    assert np.cov(drawn.T) == pytest.approx(np.cov(kept.T), abs=0.02)


def test_limits_far_in_a_tail_or_without_room():
    rng = np.random.default_rng(0)
    drawn = truncated_normal(rng, 500, np.eye(3), np.array([50, -np.inf, 2]), np.array([np.inf, -50, 2]))
    assert drawn.mean(axis=0) == pytest.approx([50.02, -50.02, 2], abs=0.005)
    assert truncated_normal(rng, 1, np.ones((2, 1)), np.array([0, 2]), np.array([1, 3])) is None
