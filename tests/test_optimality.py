"""Filters, predictors and smoothers return the trajectory of least noise energy."""

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

from lmiobs import (
    LmiobsWarning,
    Noise,
    NotEstimableError,
    Status,
    System,
    design_kalman,
    design_mhe,
    design_predictor,
    smooth,
)
from lmiobs.runtime.kalman import smoother

from . import batch
from .plants import CASES, FAMILIES, case, in_other_units, random_covariance, random_plant


def assert_same(actual, expected, tolerance=1e-8):
    """Equal, NaN for NaN, beside the largest entry."""
    assert actual.shape == expected.shape
    assert_allclose(actual, expected, rtol=0, atol=tolerance * np.nanmax(np.abs(expected), initial=1))


def random_problem(family, seed, samples=9):
    """A plant, its noise, and data with gaps. The prior is regular, singular, partly unknown or unknown."""
    system, noise = random_plant(family, seed)
    rng, n = np.random.default_rng(seed), len(system.states)
    y = rng.normal(size=(samples, len(system.outputs)))
    y[rng.random(y.shape) < 0.2] = np.nan
    P0 = random_covariance(rng, n)
    if seed % 4 == 1 and not family.startswith("index"):
        P0[0], P0[:, 0] = 0, 0
    if seed % 4 > 1:
        unknown = np.arange(n) < (2 if seed % 4 == 2 else n)
        P0[unknown, unknown] = np.inf
    return system, noise, y, rng.normal(size=(samples, 2)), {"x0": rng.normal(size=n), "P0": P0}


@pytest.mark.parametrize("name", CASES)
def test_recorded_cases(name):
    c = case(name)
    estimator = design_kalman(c.system, c.noise, x0=c.x0, P0=c.P0)
    assert (estimator.lag, estimator.f_lag) == (c.expected.lag, c.expected.f_lag)
    result = estimator.run(c.y, c.u)
    for field in ("x", "f", "cov"):
        assert_allclose(getattr(result, field), getattr(c.expected, field), rtol=0, atol=1e-8)
    assert_allclose(estimator.run(c.y_with_gaps, c.u).x, c.expected.x_with_gaps, rtol=0, atol=1e-8)
    assert_allclose(smooth(c.system, c.noise, c.y, c.u, x0=c.x0, P0=c.P0).x, c.expected.smoothed, rtol=0, atol=1e-8)
    if hasattr(c.expected, "predicted"):
        predicted = design_predictor(c.system, c.noise, x0=c.x0, P0=c.P0).run(c.y, c.u)
        assert_allclose(predicted.x, c.expected.predicted, rtol=0, atol=1e-8)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("family", FAMILIES)
def test_random_plants_agree_with_a_batch_solve(family, seed):
    system, noise, y, u, prior = random_problem(family, seed)
    estimators = [design_kalman(system, noise, **prior, lag=lag) for lag in (None, 3)]
    for estimator in [*estimators, design_predictor(system, noise, **prior)]:
        result = estimator.run(y, u)
        expected = batch.lagged(system, noise, y, u, *prior.values(), estimator.lag, estimator.f_lag)
        first = int(estimator.lag < 0)
        assert_same(result.x[first:], expected.x[first:])
        assert_same(result.cov[first:], expected.cov[first:])
        assert_same(result.f, expected.f)
        assert ((result.status & Status.MISSING != 0) == np.isnan(y).any(axis=1)).all()
        assert ((result.status & Status.UNDETERMINED != 0) == np.isnan(np.hstack([result.x, result.f])).any(1)).all()
    smoothed, expected = smooth(system, noise, y, u, **prior), batch.solve(system, noise, y, u, *prior.values())
    assert_same(smoothed.x, expected.x[:-1])
    assert_same(smoothed.cov, expected.cov[:-1])
    assert_same(smoothed.f, expected.f)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("family", FAMILIES)
def test_results_do_not_depend_on_units(family, seed):
    system, noise, y, u, prior = random_problem(family, seed, samples=30)
    other, factors = in_other_units(system, seed)
    moved = {"x0": prior["x0"] * factors.x, "P0": prior["P0"] * np.outer(factors.x, factors.x)}
    for run in (smooth, lambda system, noise, y, u, **prior: design_kalman(system, noise, **prior).run(y, u)):
        expected, result = run(system, noise, y, u, **prior), run(other, noise, y * factors.y, u, **moved)
        assert_same(result.x / factors.x, expected.x)
        assert_same(result.f / factors.f, expected.f)
        assert_same(result.cov / np.outer(factors.x, factors.x), expected.cov)


@pytest.mark.parametrize("family", FAMILIES)
def test_matrices_may_vary_with_time(family):
    system, noise, y, u, prior = random_problem(family, 0)
    rng = np.random.default_rng(1)
    A = system.lagged.A
    systems = [system.replace(A={lag: M * rng.uniform(0.5, 1.5) for lag, M in A.items()}) for _ in y]
    systems[4] = system.replace(E=system.E * (np.arange(len(system.E)) > 0)[:, None])  # E loses rank for a sample
    noises = [Noise(noise.Q * rng.uniform(1, 2), noise.R * rng.uniform(1, 2), noise.S) for _ in y]
    estimator = design_kalman(system, noise, **prior)
    expected = batch.lagged(systems, noises, y, u, *prior.values(), estimator.lag, estimator.f_lag)
    assert_same(estimator.run(y, u, systems=systems, noises=noises).x, expected.x)
    steps = [estimator.step(y[k], u[k], system=systems[k], noise=noises[k]).x for k in range(len(y))]
    assert_same(np.array(steps[estimator.lag :]), expected.x[: len(y) - estimator.lag])
    smoothed = smooth(system, noise, y, u, **prior, systems=systems, noises=noises)
    assert_same(smoothed.x, batch.solve(systems, noises, y, u, *prior.values()).x[:-1])


@pytest.mark.parametrize("family", ["index1", "index2", "tall"])
def test_without_algebraic_rows_the_last_state_equation_is_left_out(family):
    system, noise, y, u, prior = random_problem(family, 0)
    estimator = design_kalman(system, noise, **prior, use_algebraic=False)
    expected = batch.lagged(system, noise, y, u, *prior.values(), estimator.lag, 0, last_state_equation=False)
    result = estimator.run(y, u)
    assert_same(result.x, expected.x)
    assert_same(result.cov, expected.cov)


@pytest.mark.parametrize("family", FAMILIES)
def test_reusing_a_settled_gain_changes_nothing(family):
    system, noise, y, u, prior = random_problem(family, 0, samples=400)
    y = np.nan_to_num(y)
    y[150, 0] = y[300:, 1] = np.nan
    estimator = design_kalman(system, noise, **prior)
    anew = estimator.run(y, u, noises=[Noise(noise.Q, noise.R, noise.S) for _ in y])
    assert_same(estimator.run(y, u).x, anew.x, 1e-10)


def test_a_smoother_in_blocks_equals_one_in_a_piece(monkeypatch):
    system, noise, y, u, prior = random_problem("delays", 2, samples=50)
    whole = smooth(system, noise, y, u, **prior)
    monkeypatch.setattr(smoother, "_BLOCK_NUMBERS", 1)
    blocks = smooth(system, noise, y, u, **prior)
    assert_same(blocks.x, whole.x, 1e-14)
    assert_same(blocks.cov, whole.cov, 1e-14)


@pytest.mark.parametrize("timed", [False, True])
def test_a_block_of_the_smoother_does_not_start_with_the_plant_of_another(monkeypatch, timed):
    y = np.random.default_rng(0).normal(size=400)
    plant, noise = System(-0.5, dt=1 - timed), Noise(1, 1, density=timed)
    steps, systems = np.repeat([0.25, 2.0], 200), [System(0.9)] * 200 + [System(0.2)] * 200
    given = {"t": steps.cumsum()} if timed else {"systems": systems}
    whole = smooth(plant, noise, y, **given)
    monkeypatch.setattr(smoother, "_BLOCK_NUMBERS", 1000)
    assert_same(smooth(plant, noise, y, **given).x, whole.x, 1e-14)


@pytest.mark.parametrize("family", ["ordinary", "correlated", "delays"])
def test_the_log_likelihood_is_the_density_of_the_outputs(family):
    from scipy.stats import multivariate_normal

    system, noise, y, u, prior = random_problem(family, 0)
    eq = batch.equations([system] * len(y), [noise] * len(y), y, u, *prior.values())
    # Subtract the log from its own equations, to find which rows are outputs; the others define the trajectory.
    outputs = batch.equations([system] * len(y), [noise] * len(y), y + 1, u, *prior.values()).b != eq.b
    through = eq.G[outputs] @ np.linalg.inv(eq.G[~outputs])
    loads = eq.H[outputs] - through @ eq.H[~outputs]
    expected = multivariate_normal(through @ eq.b[~outputs], loads @ loads.T).logpdf(eq.b[outputs])
    assert design_kalman(system, noise, **prior).run(y, u).log_likelihood == pytest.approx(expected, abs=1e-8)


def test_the_operating_point_is_subtracted_inside():
    system, noise, y, u, prior = random_problem("delays", 0)
    shifted = system.replace(operating_point={"x": 100.0, "u": [5, -7], "y": 30.0})
    expected = design_kalman(system, noise, **prior).run(y, u)
    result = design_kalman(shifted, noise, x0=prior["x0"] + 100, P0=prior["P0"]).run(y + 30, u + np.array([5, -7]))
    assert_same(result.x - 100, expected.x)


def test_repeated_exact_equations_add_nothing_and_a_contradiction_is_flagged():
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    A, C = rotation @ np.diag([1, 0.5, 0.3]) @ rotation.T, np.array([[1, 0, 0], [2, 0, 0], [0, 1, 1]]) @ rotation.T
    system, noise = System(A, C=C, Bw=rotation[:, 1:]), Noise(1, [0, 0, 1])
    y = np.column_stack([np.full(8, 3.0), np.full(8, 6.0), np.arange(8.0)])
    estimator = design_kalman(system, noise, P0=100)
    result, expected = estimator.run(y), batch.lagged(system, noise, y, None, np.zeros(3), 100 * np.eye(3), 0, 0)
    assert_same(result.x, expected.x)
    assert_same(result.cov, expected.cov)
    assert not result.status.any()
    y[5, 1] += 0.01
    assert np.flatnonzero(estimator.run(y).status & Status.INCONSISTENT).tolist() == [5]


def degenerate_problem(seed, samples=7):
    """A sparse plant with exact, repeated and empty equations, in disguise, and data that it can produce."""
    rng = np.random.default_rng(seed)
    n, p, nf, nw = rng.integers(1, 5), rng.integers(4), rng.choice([0, 0, 1, 2]), rng.integers(4)
    m = max(1, n + rng.choice([-1, 0, 0, 0, 1]))
    U, V = (np.linalg.qr(rng.normal(size=(size, size)))[0] if seed % 2 else np.eye(size) for size in (m, n))

    def draw(*shape):
        return rng.choice([-1, -0.5, 0.5, 1, 2], size=shape) * (rng.random(shape) < 0.45)

    A = {lag: U @ draw(m, n) @ V for lag in [0, 2][: 1 + (rng.random() < 0.3)]}
    E = U @ (draw(m, n) if rng.random() < 0.5 else np.eye(m, n)) @ V
    system = System(A, C=draw(p, n) @ V, E=E, Bf=U @ draw(m, nf), Df=draw(p, nf), Bw=U @ draw(m, nw))
    noise, P0 = Noise(1, rng.choice([0, 1, 1], size=p)), np.diag(rng.choice([0, 1, 1, np.inf], size=n))
    eq = batch.equations(
        [system] * samples, [noise] * samples, np.ones((samples, p)), np.zeros((samples, 0)), np.zeros(n), P0
    )
    both, outputs = np.hstack([eq.G, eq.H]), eq.b != 0
    solutions = scipy.linalg.null_space(both[~outputs], 1e-11)
    y = (both[outputs] @ solutions @ rng.normal(size=solutions.shape[1])).reshape(samples, p).round(14)
    return system, noise, np.where(rng.random(y.shape) < 0.15, np.nan, y), P0


def test_degenerate_plants_agree_with_a_batch_solve():
    for seed in [*range(120), 4915]:
        system, noise, y, P0 = degenerate_problem(seed)
        estimator, x0 = design_kalman(system, noise, P0=P0, varying=True), np.zeros(len(P0))
        expected = batch.lagged(system, noise, y, None, x0, P0, estimator.lag, estimator.f_lag)
        for result in (estimator.run(y), design_mhe(system, noise, P0=P0, horizon=2, varying=True).run(y)):
            assert_same(result.x, expected.x, 1e-7)
            assert_same(result.f, expected.f, 1e-7)
            assert not (result.status & Status.INCONSISTENT).any()
        smoothed = smooth(system, noise, y, P0=P0, systems=[None] * len(y))
        assert_same(smoothed.x, batch.solve(system, noise, y, None, x0, P0).x[:-1], 1e-7)


def test_rounding_that_grows_until_it_passes_for_information_is_flagged():
    system, noise, y, P0 = degenerate_problem(1151)
    status = design_kalman(system, noise, P0=P0, varying=True).run(y).status
    assert np.flatnonzero(status & Status.NOT_CONVERGED).tolist() == [6]
    with pytest.warns(LmiobsWarning, match="At sample 6, rounding"):
        assert (smooth(system, noise, y, P0=P0, systems=[None] * len(y)).status & Status.NOT_CONVERGED).all()


def test_a_finite_log_with_a_finite_prior_needs_no_detectability():
    plant = System(np.eye(2), C=[[1, 1]]), Noise([1, 0], 1)
    assert_allclose(smooth(*plant, [1, 2, 3], P0=[1, 0.01]).x[1], [1.761468, 0.009174], atol=1e-6)
    with pytest.raises(NotEstimableError, match="varying=True"):
        design_kalman(*plant, P0=[1, 0.01])


@pytest.mark.parametrize("design", [design_kalman, lambda *plant, **prior: design_mhe(*plant, horizon=2, **prior)])
def test_an_angle_that_wraps_gets_one_warning(design):
    estimator = design(System([[1, 1], [0, 1]], C=[1, 0]), Noise(0.01, 1), x0=[357, 0])
    with pytest.warns(LmiobsWarning, match="sample 3.*about 220 standard deviations.*angle that wraps") as caught:
        estimator.run([357, 358, 359, 0, 1, 2])
    assert len(caught) == 1


def test_a_hundred_exact_equations_leave_the_slow_part_its_variance():
    rng, slow, n = np.random.default_rng(0), 6, 106
    A, C, Bw = 0.3 * rng.normal(size=(slow, slow)), rng.normal(size=(2, n)), rng.normal(size=(slow, 2))
    follows, (U, V) = rng.normal(size=(n - slow, slow)), (np.linalg.qr(rng.normal(size=(n, n)))[0] for _ in range(2))
    whole = np.block([[A, np.zeros((slow, n - slow))], [follows, -np.eye(n - slow)]])
    system = System(U @ whole @ V, C=C @ V, E=U[:, :slow] @ V[:slow], Bw=U[:, :slow] @ Bw)
    spread, y = np.vstack([np.eye(slow), follows]), rng.normal(size=(12, 2))
    prior = np.linalg.inv(spread.T @ spread)  # of the slow states, given the algebraic equations
    expected = design_kalman(System(A, C=C @ spread, Bw=Bw), Noise(1, 1), P0=prior).run(y).x @ spread.T @ V
    assert_same(design_kalman(system, Noise(1, 1), P0=1).run(y).x, expected)
    assert_same(design_mhe(system, Noise(1, 1), P0=1, horizon=2).run(y).x, expected)
