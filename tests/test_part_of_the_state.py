"""`estimate=` weighs the states, or asks for only some of them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import lmiobs
from lmiobs import Family, InputError, Noise, NotEstimableError, Parameter, System, design_observer

from .families import KINDS, random_family
from .plants import random_plant

NOISE = Noise(0.3, 2.0)


def cart(friction=0.1, dt=0.1, delay=0, units=(1, 1, 1)):
    """Only its speed is read, so its position is hidden, and drifts."""
    A, x = np.array([[0, 1, 0], [0, -friction, 1], [0, 0, -0.5]]), np.array(units, dtype=float)
    terms = {0: np.eye(3) + dt * A if dt else A} | ({delay: np.diag([0, -0.01, 0])} if delay else {})
    terms = {lag: x[:, None] * M / x for lag, M in terms.items()}
    return System(
        terms, [[0], [0], [x[2]]], [[0, 1 / x[1], 0]], Bw=np.diag(x), dt=dt, states=["position", "speed", "force"]
    )


@pytest.mark.parametrize("family", ["ordinary", "index1", "late_fault"])
def test_the_h2_bound_is_the_kalman_filters_for_that_combination(family):
    system, noise = random_plant(family, 1)
    L = np.random.default_rng(0).normal(size=(2, len(system.states)))
    covariance = lmiobs.steady_state(lmiobs.design_kalman(system, noise)).covariance
    observer = design_observer(system, noise=noise, estimate=L)
    assert observer.certificate.verify()
    assert observer.certificate.bound == pytest.approx(np.sqrt(np.trace(L @ covariance @ L.T)), rel=0.01)


@pytest.mark.parametrize("solver", [None, "CLARABEL"])
def test_the_hinf_norm_of_a_part_is_tight_and_less_than_a_design_for_the_whole_gives_it(solver):
    rng, L = np.random.default_rng(2), np.array([[0, 0, 1.0]])
    system = System(0.4 * rng.normal(size=(3, 3)), C=rng.normal(size=(1, 3)))
    z = np.exp(1j * np.linspace(0, np.pi, 400))[:, None, None]

    def swept(observer):
        K, M = observer.gain, observer.correction
        B, D = np.sqrt(0.3) * np.eye(3, 4), np.sqrt(2) * np.eye(1, 4, 3)
        error = (np.eye(3) - M @ system.C) @ np.linalg.solve(z * np.eye(3) - system.A + K @ system.C, B - K @ D) - M @ D
        return np.linalg.norm(L @ error, axis=(1, 2)).max()

    part, whole = (design_observer(system, noise=NOISE, objective="hinf", estimate=e, solver=solver) for e in (L, None))
    assert swept(part) <= part.certificate.bound <= 1.02 * swept(part) and swept(part) < swept(whole)


def test_weights_act_as_other_units_do_for_a_family():
    family, weights = random_family(0, **KINDS["interpolated"]), np.array([1, 8.0, 0.25])
    members = [
        m.replace(A=weights[:, None] * m.A / weights, C=m.C / weights, Bw=np.diag(weights)) for m in family.members
    ]
    weighed = design_observer(family, noise=NOISE, estimate=np.diag(weights)).certificate
    rescaled = design_observer(Family(members, parameters=family.parameters), noise=NOISE).certificate
    assert weighed.verify() and weighed.bound == pytest.approx(rescaled.bound, rel=2e-3)


CARTS = {
    "plain": cart(),
    "odd units": cart(units=(1e6, 1e-3, 1e3)),
    "delay": cart(delay=30),
    "family": Family(cart, parameters={"friction": Parameter([0.1, 0.5])}),
}


@pytest.mark.parametrize("objective", [None, "h2", "hinf"])
@pytest.mark.parametrize("name", CARTS)
def test_a_hidden_mode_that_does_not_count_is_no_obstacle(name, objective, tmp_path):
    plant, p = CARTS[name], {"p": np.linspace(0.1, 0.5, 600)} if name == "family" else {}
    with pytest.raises(NotEstimableError):
        design_observer(plant)
    with pytest.raises(NotEstimableError if name != "delay" else lmiobs.LmiobsError):
        design_observer(plant, estimate=["position"])
    options = {"objective": objective, "noise": NOISE} if objective else {}
    lmiobs.save(design_observer(plant, decay=0.97, estimate=["speed", "force"], **options), tmp_path / "observer.mat")
    observer = lmiobs.load(tmp_path / "observer.mat")
    truth = plant.simulate(np.ones(600), x0=np.diag(observer.system.Bw), **p)
    estimate = observer.run(truth.y, truth.u, **p)
    assert observer.certificate.verify() and np.isnan(estimate.x[:, 0]).all()
    assert_allclose(estimate.x[-1, 1:], truth.x[-1, 1:], rtol=1e-5)


def test_a_continuous_plant_and_one_with_a_free_state():
    observer = design_observer(cart(dt=0), rate=2, estimate="force", noise=NOISE)
    assert observer.certificate.verify() and observer.order == 2 and observer.poles.real.max() < -2
    loose = System([[0.9, 0, 0], [1, 0.5, 1]], C=[[1, 0, 0]], E=np.eye(2, 3))
    observer = design_observer(loose, decay=0.4, estimate=["x1"])
    estimate = observer.run(0.9 ** np.arange(40)).x[-1]
    assert observer.certificate.verify() and np.isnan(estimate[1:]).all() and estimate[0] == pytest.approx(0.9**39)
    with pytest.raises(NotEstimableError, match="free"):
        design_observer(loose, estimate=["x2"])


def test_a_hidden_mode_that_is_no_obstacle_is_still_estimated():
    observer = design_observer(System(np.diag([1.1, 0.5]), C=[[1, 0]]), decay=0.8, estimate=["x1"])
    assert np.isfinite(observer.run([1.0, 2.0]).x).all()


@pytest.mark.parametrize("name", ["plain", "family"])
def test_a_certificate_does_not_cover_a_hidden_state(name):
    observer = design_observer(CARTS[name], noise=NOISE, estimate=["speed"])
    record = observer.record()
    record["estimate"]["weights"] = np.array([[1.0, 1, 0]])
    assert not lmiobs.Observer.from_record(CARTS[name], record).certificate.verify()


@pytest.mark.parametrize(
    "estimate, message",
    [
        (["sped"], "Did you mean 'speed'"),
        ([1, 2], "3 states"),
        ([], "3 states"),
        (["speed"] * 2, "twice"),
        ({"speed": 2}, "L"),
    ],
)
def test_a_wrong_estimate_is_named(estimate, message):
    with pytest.raises(InputError, match=message):
        design_observer(cart(), estimate=estimate)
