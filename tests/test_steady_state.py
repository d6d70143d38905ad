"""`steady_state` is what the filter converges to, and its covariance solves the Riccati equation."""

import json

import numpy as np
import pytest

from lmiobs import (
    InfeasibleError,
    InputError,
    LmiobsWarning,
    Noise,
    System,
    design_kalman,
    design_predictor,
    steady_state,
)

from .plants import CASES, FAMILIES, case, data_file, in_other_units, random_plant


def assert_converges(estimator, y, u):
    observer = steady_state(estimator)
    moving, fixed, late = estimator.run(y, u), observer.run(y, u), slice(-30, -10)
    assert (observer.lag, observer.f_lag) == (estimator.lag, estimator.f_lag)
    for a, b in ((moving.x[late], fixed.x[late]), (moving.f[late], fixed.f[late])):
        assert (np.abs(a - b) <= 1e-7 * np.abs(a).max(axis=0)).all()
    deviations = moving.std[-20]
    assert (np.abs(observer.covariance - moving.cov[-20]) <= 1e-7 * np.outer(deviations, deviations) + 1e-20).all()


def random_log(system, units=1.0):
    rng = np.random.default_rng(0)
    return units * rng.normal(size=(400, len(system.outputs))), rng.normal(size=(400, len(system.inputs)))


@pytest.mark.parametrize("name", [*FAMILIES, *CASES])
@pytest.mark.parametrize("options", [{}, {"lag": 5}, {"use_algebraic": False}], ids=str)
def test_it_gives_the_estimates_of_the_converged_filter(name, options):
    system, noise = random_plant(name, 0) if name in FAMILIES else (case(name).system, case(name).noise)
    system, units = in_other_units(system, 1)
    assert_converges(design_kalman(system, noise, P0=100 * units.x**2, **options), *random_log(system, units.y))


@pytest.mark.parametrize("name", CASES)
def test_a_predictor_is_matched_or_refused(name):
    recorded = case(name)
    predictor = design_predictor(recorded.system, recorded.noise, P0=100)
    if hasattr(recorded.expected, "predicted"):
        assert_converges(predictor, *random_log(recorded.system))
    else:
        with pytest.raises(InfeasibleError, match="next value of x"):
            steady_state(predictor)


def test_hard_riccati_equations_meet_their_exact_solutions():
    for name, problem in json.loads(data_file("darex.json").read_text()).items():
        A, B, Q, R, X = (np.array(problem[key]) for key in "ABQRX")
        P = steady_state(design_predictor(System(A.T, C=B.T), Noise(Q, R))).covariance
        assert np.linalg.norm(P - X) < 1e-7 * np.linalg.norm(X), name


def test_correlated_noise():
    system, noise = System(0.9, C=1), Noise(1, 1, 0.5)
    predictor, filtered = steady_state(design_predictor(system, noise)), steady_state(design_kalman(system, noise))
    assert (predictor.covariance.item(), predictor.gain.item()) == pytest.approx((0.822194, 0.680484), abs=1e-6)
    assert filtered.step(1.0).x.item() == pytest.approx(0.451211, abs=1e-6)


def test_a_delayed_output():
    observer = steady_state(design_kalman(System(0.9, C={2: 1}), Noise(1, 1)))
    assert observer.covariance.item() == pytest.approx(2.201959, abs=1e-6)


@pytest.mark.parametrize("Q", [1e-14, 1e14])
def test_a_random_walk_with_very_unequal_noises(Q):
    observer = steady_state(design_predictor(System(1), Noise(Q, 1)))
    assert observer.covariance.item() == pytest.approx(Q / 2 + np.sqrt(Q * Q / 4 + Q), rel=1e-7)


@pytest.mark.parametrize(("noise", "P"), [(Noise(1, 0), [[1, 2], [2, 4]]), (Noise(0, 0), [[0, 0], [0, 0]])])
def test_exact_outputs_that_repeat_each_other_still_give_a_stable_gain(noise, P):
    system = System([[1.2, 1], [0, 1.1]], C=[[1, 0], [0, 1], [1, 1]], Bw=[1, 2])
    observer = steady_state(design_predictor(system, noise))
    assert observer.covariance == pytest.approx(np.array(P), abs=1e-9)
    assert np.abs(np.linalg.eigvals(system.A - observer.gain @ system.C)).max() < 1


def test_plants_with_no_outputs_or_no_dynamics():
    assert steady_state(design_kalman(System(0.5, C=np.zeros((0, 1))), Noise(3, 1))).covariance.item() == pytest.approx(
        4
    )
    static = steady_state(design_kalman(System(-1, 1, E=0), Noise(1, 1), P0=np.inf))
    assert (static.order, static.covariance.item(), static.step(4, 2).x.item()) == pytest.approx((0, 0.5, 3))


def test_what_has_no_fixed_gain_is_refused():
    with pytest.raises(InfeasibleError, match="No noise reaches the mode 1"):
        steady_state(design_kalman(System(1), Noise(0, 1)))
    with pytest.warns(LmiobsWarning), pytest.raises(InfeasibleError, match="lag of 1 or more"):
        steady_state(design_kalman(case("unknown_degree2").system, Noise(1, 1), lag=0))
    with pytest.raises(InputError, match="fixed gain already"):
        steady_state(steady_state(design_kalman(System(1), Noise(1, 1))))
