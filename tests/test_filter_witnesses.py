"""The filter against the papers' formulas, statsmodels, measured logs and known values."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from lmiobs import (
    InputError,
    LmiobsWarning,
    Noise,
    Status,
    System,
    design_kalman,
    design_mhe,
    design_predictor,
    smooth,
    steady_state,
    tune_noise,
)

from .plants import case, data_file, random_plant

UNIT = Noise(1, 1)


def test_darouachs_covariance_and_spectral_radius():
    c = case("darouach")
    estimator = design_kalman(c.system, c.noise, P0=c.P0, use_algebraic=False)
    printed = [
        [0.144, -0.028, 0.017, -0.077],  # the paper has 0.141 for the first entry, a misprint
        [-0.028, 0.216, 0.059, -0.008],
        [0.017, 0.059, 0.400, -0.005],
        [-0.077, -0.008, -0.005, 0.216],
    ]
    assert_allclose(estimator.run(np.zeros((60, 3)), np.zeros((60, 2))).cov[-1], printed, atol=1e-3)
    assert steady_state(estimator).spectral_radius == pytest.approx(0.4446, abs=5e-5)


def test_darouachs_recursion_is_the_filter_with_the_first_output_missing():
    c = case("darouach")
    E, A, B, C, inv = c.system.E, c.system.A, c.system.B, c.system.C, np.linalg.inv
    y = np.vstack([np.full(3, np.nan), c.y[1:]])
    result = design_kalman(c.system, c.noise, x0=c.x0, P0=c.P0, use_algebraic=False).run(y, c.u)
    x, P = c.x0, c.P0
    for k in range(1, len(y)):
        weight = E.T @ inv(c.noise.Q + A @ P @ A.T)
        P = inv(weight @ E + C.T @ inv(c.noise.R) @ C)
        x = P @ (weight @ (A @ x + B @ c.u[k - 1]) + C.T @ inv(c.noise.R) @ y[k])
        assert_allclose(result.x[k], x, atol=1e-12)
        assert_allclose(result.cov[k], P, atol=1e-12)


def test_the_nine_block_formula_of_ishihara_bianco_and_terra():
    c = case("ishihara2005")
    s, n = c.system, 2
    G, Ebar = np.block([[s.A, s.Bw, s.Bv], [s.C, s.Dw, s.Dv]]), np.vstack([-s.E, np.zeros((1, n))])
    (rows, size), zero = G.shape, np.zeros
    predicted, filtered = (d(s, c.noise, x0=c.x0, P0=c.P0).run(c.y) for d in (design_predictor, design_kalman))
    x, P = c.x0, c.P0
    for k in range(len(c.y) - 1):
        inverse = np.linalg.inv(np.block([
            [block_diag(P, c.noise.covariance(s)), zero((size, rows)), np.eye(size), zero((size, n))],
            [zero((rows, size)), zero((rows, rows)), G, Ebar],
            [np.eye(size), G.T, zero((size, size + n))],
            [zero((n, size)), Ebar.T, zero((n, size + n))],
        ]))  # fmt: skip
        solution = inverse @ np.r_[x, zero(size - n + len(s.E)), c.y[k], zero(size + n)]
        x, P = solution[-n:], -inverse[-n:, -n:]
        assert_allclose(filtered.x[k], solution[size + rows :][:n], atol=1e-11)
        assert_allclose(predicted.x[k + 1], x, atol=1e-11)
        assert_allclose(predicted.cov[k + 1], P, atol=1e-11)


def nile():
    return np.loadtxt(data_file("logs/nile.csv"), delimiter=",", skiprows=1)[:, 1]


@pytest.mark.parametrize("gaps", [False, True])
def test_the_nile_against_statsmodels(gaps):
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    y, system, noise = nile(), System(1), Noise(1469.1, 15099)
    if gaps:
        y[20:40] = y[60:80] = np.nan
    theirs = UnobservedComponents(y, "llevel", use_exact_diffuse=True).smooth([15099, 1469.1])
    filtered, smoothed = design_kalman(system, noise, P0=np.inf).run(y), smooth(system, noise, y, P0=np.inf)
    assert_allclose(filtered.x.T, theirs.filtered_state, rtol=1e-10)
    assert_allclose(filtered.cov.T, theirs.filtered_state_cov, rtol=1e-8)
    assert_allclose(smoothed.x.T, theirs.smoothed_state, rtol=1e-10)
    assert_allclose(smoothed.cov.T, theirs.smoothed_state_cov, rtol=1e-8)
    seen = np.flatnonzero(~np.isnan(y))[1:]
    assert_allclose(filtered.innovation[seen, 0], theirs.standardized_forecasts_error[0, seen], atol=1e-8)
    assert filtered.log_likelihood == pytest.approx(theirs.llf_obs[1:].sum(), abs=1e-7)


@pytest.mark.parametrize("start", [(1, 1), (1e-9, 1e9), (1e12, 1e-6)])
def test_tuning_finds_the_niles_variances_from_any_start(start):
    tuned = tune_noise(System(1), Noise(*start), nile())
    assert (tuned.Q.item(), tuned.R.item()) == pytest.approx((1469.1, 15099), rel=0.01)


def test_tuning_recovers_simulated_variances_and_keeps_zeros():
    system, true = (
        System([[0.9, 0.2, 0], [-0.2, 0.8, 0.1], [0, 0, 0.5]], C=[[1, 0, 0], [0, 1e3, 0]]),
        Noise([0.5, 2, 0], [0.3, 1e6]),
    )
    y = system.simulate(steps=6000, noise=true, seed=0).y
    y[::7, 0] = np.nan
    tuned = tune_noise(system, Noise([1, 1, 0], 1), y)
    assert_allclose(tuned.covariance(system), true.covariance(system), rtol=0.15)


def test_tuning_says_when_the_log_cannot_fix_a_variance():
    y = np.random.default_rng(0).normal(size=300)
    with pytest.warns(LmiobsWarning, match=r"Q\[1, 1\] at zero"):
        tune_noise(System(np.diag([0.9, 0.5]), C=[1, 0]), UNIT, y + np.convolve(y[::-1], np.ones(9), "same"))
    with pytest.raises(InputError, match="too few"):
        tune_noise(System(1), UNIT, [1.0, 2.0])
    with pytest.raises(InputError, match="Every variance"):
        tune_noise(System(1), Noise(0, 0), y)


def test_the_hair_dryer_with_its_input_delay():
    u, y = np.loadtxt(data_file("logs/dryer.dat")).T
    point = {"x": 4.8434, "u": 4.994, "y": 4.8434}
    system = System({0: 1.2765, 1: -0.3968}, {2: 0.0652, 3: 0.0454}, operating_point=point)
    predicted = design_predictor(system, Noise(0.041**2, 0)).run(y, u).x[:, 0]
    assert np.sqrt(np.mean((predicted - y)[500:] ** 2)) == pytest.approx(0.041, abs=0.001)


def test_innovations_are_white_on_a_simulated_plant():
    system, noise = random_plant("correlated", 1)
    log = system.simulate(np.zeros((20_000, 2)), noise=noise, seed=0)
    e = design_kalman(system, noise).run(log.y, log.u).innovation
    assert_allclose(np.cov(np.hstack([e[1:], e[:-1]]).T), np.eye(2 * e.shape[1]), atol=0.04)


def test_the_first_estimate_weighs_the_prior():
    for estimator in (design_kalman(System(1), UNIT, P0=0.01), design_mhe(System(1), UNIT, P0=0.01, horizon=3)):
        assert estimator.step(1).x == pytest.approx(0.009901, abs=1e-6)


def test_a_samples_system_holds_that_samples_equations():
    result = smooth(System(1), UNIT, [1, 2, 3], systems=[System(0.5), System(2), System(7)])
    assert_allclose(result.x[:, 0], [0.742857, 1.342857, 2.842857], atol=1e-6)


def test_correlated_noise():
    system, noise, y = System(0.9), Noise(1, 1, 0.5), np.r_[np.zeros(80), 1, 0]
    predicted = design_predictor(system, noise).run(y)
    assert predicted.cov[-1].item() == pytest.approx(0.822194, abs=1e-6)
    assert predicted.x[-1].item() == pytest.approx(0.680484, abs=1e-6)
    assert design_kalman(system, noise).run(y).x[-2].item() == pytest.approx(0.451211, abs=1e-6)


def test_nearly_alike_and_nearly_exact_sensors():
    system = System(0.5 * np.eye(3), C=[[1, 1, 1], [1, 1, 1 + 1e-9]])
    expected = [[0.625, -0.375, -0.25], [-0.375, 0.625, -0.25], [-0.25, -0.25, 0.5]]
    assert_allclose(design_kalman(system, Noise(1, 1e-18)).step([0, 0]).cov, expected, atol=1e-6)


def test_one_missing_channel_leaves_the_other_in_use():
    result = design_kalman(System(1, C=[[1], [1]]), UNIT).step([2, np.nan])
    assert (result.x.item(), result.cov.item(), result.status) == (pytest.approx(1), pytest.approx(0.5), Status.MISSING)


def test_an_output_delay():
    result = design_kalman(System(0.9, C={2: 1}), UNIT).run(np.zeros(100))
    assert result.cov[-1].item() == pytest.approx(2.201959, abs=1e-6)


def test_a_predictor_cannot_know_an_algebraic_state():
    system = System([[0.5, 0], [1, -1]], [[1], [1]], [0, 1], E=np.diag([1, 0]))
    y, u = np.ones(5), np.ones(5)
    assert np.isnan(design_predictor(system, UNIT).run(y, u).x[1:]).tolist() == 4 * [[False, True]]
    assert_allclose(design_mhe(system, UNIT, horizon=2).run(y, u).x, design_kalman(system, UNIT).run(y, u).x)


def test_unknown_inputs_that_act_alike_are_nan_and_the_state_is_not():
    system, y = System(0.5 * np.eye(2), Bf=[[1, 2], [0, 0]]), np.ones((6, 2))
    for result in (
        design_kalman(system, UNIT).run(y),
        design_mhe(system, UNIT, horizon=2).run(y),
        smooth(system, UNIT, y),
    ):
        assert np.isfinite(result.x).all() and np.isnan(result.f).all()


def test_a_default_prior_that_the_first_sample_contradicts_is_reported():
    designs = design_kalman(System(0.9), UNIT), design_mhe(System(0.9), UNIT, horizon=2)
    for call in (*(d.run for d in designs), *(d.step for d in designs), lambda y: smooth(System(0.9), UNIT, y)):
        with pytest.warns(LmiobsWarning, match="Give x0 and P0"):
            call([300.0])


def test_recursive_least_squares_needs_varying():
    rng, weights = np.random.default_rng(0), np.array([2.0, -1.0, 0.5])
    H = rng.normal(size=(30, 3))
    y, plant = H @ weights + rng.normal(size=30), System(np.eye(3), C=H[0])
    estimator = design_kalman(plant, Noise(0, 1), P0=np.inf, varying=True)
    result = estimator.run(y, systems=[plant.replace(C=row) for row in H])
    assert np.isnan(result.x[:2]).all()
    assert_allclose(result.x[-1], np.linalg.lstsq(H, y)[0])


def test_an_unstable_plant_recovers_from_a_gap_long_enough_to_overflow():
    y = np.r_[np.zeros(5), np.full(3000, np.nan), np.zeros(50)]
    result = design_kalman(System([[1.5, 1], [0, 0.5]], C=[1, 0]), UNIT).run(y)
    assert_allclose(result.cov[-1], design_kalman(System([[1.5, 1], [0, 0.5]], C=[1, 0]), UNIT).run(y[-50:]).cov[-1])
