"""A designed gain does what was asked, by measures that do not use its certificate."""

import json

import cvxpy as cp
import numpy as np
import pytest
from scipy.linalg import null_space, solve_discrete_are

from lmiobs import Noise, SolverError, System, design_kalman, design_observer, steady_state
from lmiobs.design import observer_lmi, observer_problem

from .plants import FAMILIES, case, data_file, in_other_units, random_plant

SOLVERS = [None, "CLARABEL"]


def poles(observer):
    return np.linalg.eigvals(observer.state_space()[0])


def norms(observer, noise, points=1000):
    """H2 and H∞, by a frequency sweep of a plant with a square `E` and of the observer's `state_space()`."""
    system, (A, B, C, D) = observer.system, observer.state_space()
    z = np.exp(1j * np.pi * (np.arange(points) + 0.5) / points)[:, None, None]
    values, vectors = np.linalg.eigh(noise.covariance(system))
    root, inputs = vectors * np.sqrt(values.clip(0)), len(system.inputs)
    As, Cs = (sum(matrix * z**-lag for lag, matrix in terms.items()) for terms in (system.lagged.A, system.lagged.C))
    x = np.linalg.solve(z * system.E - As, np.hstack([system.Bw, system.Bv]) @ root)
    y = Cs @ x + np.hstack([system.Dw, system.Dv]) @ root
    estimate = (C @ np.linalg.solve(z * np.eye(len(A)) - A, B[:, inputs:]) + D[:, inputs:]) @ y
    gains = np.linalg.svd(x - z**observer.lag * estimate[:, : len(system.states)], compute_uv=False)
    return {"h2": np.sqrt((gains**2).sum(axis=1).mean()), "hinf": gains.max()}


def impulse_norms(observer, noise, samples=40):
    """The same over some samples, for any `E`: the error on a basis of all solutions of the equations from rest."""
    system, n = observer.system, len(observer.system.states)
    A, C = (sum(np.kron(np.eye(samples, k=-i), M) for i, M in terms.items()) for terms in system.lagged[::2])
    root = np.linalg.cholesky(noise.covariance(system))
    on_state = np.hstack([system.Bw, system.Bv]) @ root, system.Bf
    on_output = np.hstack([system.Dw, system.Dv]) @ root, system.Df
    B, D = (np.hstack([np.kron(np.eye(samples), M) for M in pair]) for pair in (on_state, on_output))
    equations = np.hstack([A - np.kron(np.eye(samples, k=1), system.E), B])[: -len(system.E)]
    x, signals = np.split(null_space(equations[:, n:]), [(samples - 1) * n])
    x, u = np.vstack([0 * x[:n], x]), np.zeros((samples, len(system.inputs)))
    errors = x - np.column_stack([observer.run(y.reshape(samples, -1), u).x.ravel() for y in (C @ x + D @ signals).T])
    noises = signals[: samples * len(root)]
    response = errors[:-n] @ np.linalg.pinv(noises, 1e-9)
    assert np.abs(response @ noises - errors[:-n]).max() < 1e-8  # nothing but the noise causes an error
    return {"h2": np.linalg.norm(response[-n:]), "hinf": np.linalg.norm(response, 2)}


def test_every_real_plant_gets_a_gain_in_any_units():
    rng = np.random.default_rng(1)
    for name, plant in json.loads(data_file("plants.json").read_text()).items():
        A, C = np.array(plant["A"]), np.array(plant["C"])
        for spread in (0, 1):
            x, y = 10 ** (spread * rng.uniform(-3, 3, len(A))), 10 ** (spread * rng.uniform(-2, 2, len(C)))
            observer = design_observer(System(x[:, None] * A / x, C=y[:, None] * C / x), decay=plant["decay"])
            radius = np.abs(np.linalg.eigvals(A - observer.gain / x[:, None] * y @ C)).max()
            assert radius < plant["decay"] and observer.certificate.verify(), name


@pytest.mark.parametrize("solver", [*SOLVERS, "scs"])
@pytest.mark.parametrize("family", FAMILIES)
def test_the_decay_is_met_in_any_units(family, solver):
    observer = design_observer(in_other_units(random_plant(family, 0)[0], 0)[0], decay=0.6, solver=solver)
    assert observer.spectral_radius == pytest.approx(np.abs(poles(observer)).max())
    assert observer.spectral_radius < observer.certificate.decay == 0.6 and observer.certificate.verify()


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("with_noise", [False, True])
@pytest.mark.parametrize("family", ["ordinary", "index1", "fault"])
def test_specifications_combine(family, with_noise, solver):
    system, noise = random_plant(family, 2)
    region = {"discs": [(0.5, 0.45), (0.3, 0.5)], "damping": 0.8}
    observer = design_observer(system, decay=0.7, region=region, noise=noise if with_noise else None, solver=solver)
    own = np.linalg.eigvals(observer.state_space()[0][: observer.order, : observer.order])
    logs = np.log(own + 0j)
    assert (abs(own) < 0.7).all() and (abs(own - 0.5) < 0.45).all() and (abs(own - 0.3) < 0.5).all()
    assert (-logs.real / abs(logs) >= 0.8).all() and observer.certificate.verify()
    assert not with_noise or norms(observer, noise)["h2"] <= observer.certificate.bound


def test_a_fixed_mode_inside_the_region_is_no_obstacle():
    turn = 0.97 * np.array([[np.cos(0.02), np.sin(0.02)], [-np.sin(0.02), np.cos(0.02)]])
    A = np.block([[turn, np.zeros((2, 2))], [np.zeros((2, 2)), np.array([[0, 1], [-1, 0]])]])
    logs = np.log(poles(design_observer(System(A, C=[[0, 0, 1, 0]]), region={"damping": 0.8})) + 0j)
    assert (-logs.real / abs(logs) >= 0.8).all()


def test_theorem_1_takes_discs_about_the_origin():
    system = System({0: [[0.9, 1], [0, 0.5]], 3: [[0.02, 0], [0.01, 0]]})
    observer = design_observer(system, region={"discs": [(0.1, 0.7)]}, method="delay")
    assert (abs(poles(observer) - 0.1) < 0.7).all() and observer.certificate.verify()


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("family", [family for family in FAMILIES if family != "delays"])
def test_h2_is_the_steady_kalman_filter(family, solver):
    system, noise = random_plant(family, 1)
    observer, kalman = design_observer(system, noise=noise, solver=solver), steady_state(design_kalman(system, noise))
    assert observer.certificate.bound == pytest.approx(np.sqrt(np.trace(kalman.covariance)), rel=0.01)
    log = system.simulate(steps=30 if family in ("wide", "tall") else 60, noise=noise, seed=0)
    ours, theirs = observer.run(log.y, log.u), kalman.run(log.y, log.u)
    np.testing.assert_allclose(ours.x[20:], theirs.x[20:], atol=0.01 * observer.certificate.bound)
    np.testing.assert_allclose(ours.f[20:], theirs.f[20:], atol=0.01 * observer.certificate.bound)


@pytest.mark.parametrize("objective", ["h2", "hinf"])
@pytest.mark.parametrize("family", [family for family in FAMILIES if family not in ("wide", "tall")])
def test_the_bound_is_tight_when_stacked(family, objective):
    system, noise = random_plant(family, 0)
    observer = design_observer(in_other_units(system, 0, 1)[0], noise=noise, objective=objective, method="stacked")
    norm = norms(observer, noise)[objective]
    assert norm <= observer.certificate.bound <= 1.02 * norm and observer.certificate.verify()


@pytest.mark.parametrize("family", ["ordinary", "late_fault"])
def test_the_riccati_route_and_the_lmi_find_the_same_hinf_norm(family):
    system, noise = random_plant(family, 0)
    ours, theirs = (design_observer(system, noise=noise, objective="hinf", solver=solver) for solver in SOLVERS)
    assert ours.certificate.bound == pytest.approx(theirs.certificate.bound, rel=0.02)


@pytest.mark.parametrize("objective", ["h2", "hinf"])
@pytest.mark.parametrize("name", ["delays", "descriptor_delay_unknown"])
def test_the_bound_holds_with_delays(name, objective):
    given = case(name)
    observer = design_observer(given.system, noise=given.noise, objective=objective, method="delay")
    assert observer.certificate.verify()
    assert 0.1 < impulse_norms(observer, given.noise)[objective] / observer.certificate.bound <= 1


@pytest.mark.parametrize("objective", [None, "h2", "hinf"])
def test_a_large_plant_with_delays_needs_no_solver(objective, monkeypatch):
    monkeypatch.delattr(cp.Problem, "solve")
    rng, n = np.random.default_rng(0), 52
    K, C = rng.normal(size=(n, 13)), {lag: rng.normal(size=(13, n)) / 7 for lag in (0, 1)}
    A = {lag: 0.4 * np.linalg.qr(rng.normal(size=(n, n)))[0] + K @ C[lag] for lag in C}
    noise = objective and Noise(1, 1)
    observer = design_observer(System(A, C=C), objective=objective, noise=noise, decay=0.99)
    assert (observer.method, observer.order) == ("delay", n) and observer.spectral_radius < 0.99
    assert objective is None or norms(observer, noise, 40)[objective] <= observer.certificate.bound


def test_a_decay_costs_the_h2_norm_no_more_than_it_must():
    observer = design_observer(System([[0.99]]), noise=Noise(1e-6, 1), decay=0.9)
    assert observer.gain.item() == pytest.approx(0.09, rel=0.02)


def test_the_default_gain_is_moderate():
    A, C = np.array([[1.2, 0.1], [0, 0.5]]), np.array([[1.0, 0]])
    X = solve_discrete_are(A.T / 0.9, C.T / 0.9, 1e-12 * np.eye(2), np.eye(1))
    least_energy = np.linalg.norm(A @ X @ C.T / (C @ X @ C.T + 0.81))
    for solver in SOLVERS:
        assert np.linalg.norm(design_observer(System(A, C=C), decay=0.9, solver=solver).gain) < 1.2 * least_energy


def test_the_fastest_decay():
    system = case("ma_cheng").system
    observer = design_observer(system, objective="fastest")
    assert observer.method == "delay" and 1 <= observer.certificate.decay / 0.5 ** (1 / 3) <= 1.01
    assert design_observer(system, objective="fastest", method="stacked").certificate.decay == 0.01
    assert 0.9 < design_observer(System(np.diag([0.9, 1.2]), C=[[0, 1]]), objective="fastest").certificate.decay < 0.909


@pytest.mark.parametrize("seed", range(3))
def test_the_fastest_decay_of_an_observable_plant_is_the_least_that_is_tried(seed):
    observer = design_observer(in_other_units(random_plant("ordinary", seed)[0], seed)[0], objective="fastest")
    assert observer.certificate.decay == 0.01 and observer.certificate.verify()


def test_the_h2_bound_is_tight_on_a_rescaled_flexible_structure():
    plant = json.loads(data_file("plants.json").read_text())["dlr2_3"]
    A, C, rng = np.array(plant["A"]), np.array(plant["C"]), np.random.default_rng(0)
    for _ in range(3):
        x, y = 10 ** rng.uniform(-3, 3, len(A)), 10 ** rng.uniform(-2, 2, len(C))
        system, noise = System(x[:, None] * A / x, C=y[:, None] * C / x), Noise(1, 1)
        norm = np.sqrt(steady_state(design_kalman(system, noise)).covariance.trace())
        assert norm <= design_observer(system, noise=noise).certificate.bound <= 1.02 * norm


def test_the_example_of_ma_and_cheng():
    given = case("ma_cheng")
    observer = design_observer(given.system, decay=0.8, method="delay", x0=1.0)
    assert observer.order == 2 and observer.spectral_radius < 0.8 and np.abs(observer.gain).max() < 2
    result = observer.run(given.clean.y, given.clean.u)
    np.testing.assert_allclose(np.hstack([result.x, result.f])[-1], [*given.clean.x[-1], *given.clean.f[-1]], atol=1e-4)
    quick = design_observer(given.system, decay=0.5)
    assert quick.method == "stacked" and quick.spectral_radius < 0.5


def test_the_printed_solution_satisfies_our_lmi():
    A = {0: [[1, 0], [0.5, 0]], 1: [[0, 1], [0, -0.5]], 2: [[0.5, 0], [0.5, 0]]}
    C = {0: [[0.5, 0], [0.5, 0]], 1: [[0, 0.5], [0, 0.5]], 2: [[0.5, 0], [0.5, 0]]}
    P0 = np.array([[4.4612, 0.5939], [0.5939, 2.0465]])
    P1 = np.array([[2.7646, 0.3882], [0.3882, 1.7668]])
    P2 = np.array([[1.9920, 0.2154], [0.2154, 0.4666]])
    W = np.array([[413.8070, -405.9186], [109.3318, -107.9139]])
    matrix = observer_lmi(A, C, {0: P0 - P1, 1: P1 - P2, 2: P2}, W).value
    assert np.linalg.eigvalsh(matrix)[0] == pytest.approx(0.031, abs=5e-4)


def test_a_user_can_add_a_constraint():
    system = System([[1.1, 100], [0, 0.9]], C=[[1e-2, 0], [0, 5]])
    problem = observer_problem(system, decay=0.8)
    problem.constraints.append(problem.W[:, 1] == 0)
    observer = problem.solve()
    assert observer.certificate.verify() and np.abs(observer.gain[:, 1]).max() < 1e-5 * np.abs(observer.gain).max()
    np.testing.assert_allclose(problem.P.value @ observer.gain, problem.W.value, atol=1e-9)
    problem.problem.solve("CLARABEL")
    assert problem.observer().spectral_radius < 0.8
    problem.constraints.append(problem.W[:, 0] == 0)
    with pytest.raises(SolverError):
        problem.solve("CLARABEL")


DEGENERATE = {
    "no outputs": System(np.diag([0.5, 0.2]), C=np.zeros((0, 2))),
    "order 0": System([[0.5]], Bf=[[1.0]]),
    "no innovation": System([[0.5, 1], [0, 0.3]], C=[[1, 0]], Bf=[[1], [0]]),
    "a repeated sensor": System([[1.2]], C=[[1], [1]], Dv=[[1], [1]]),
    "a repeated equation": System([[0.5], [0.5]], E=[[1], [1]], Bw=[[1], [1]]),
    "an algebraic state": System([[0.5, 0], [1, -1]], [[1], [1]], [[0, 1]], E=np.diag([1, 0])),
    "a late measurement": System([[1.1]], C={3: [[1]]}),
}


@pytest.mark.parametrize("name", DEGENERATE)
@pytest.mark.filterwarnings("error")
def test_degenerate_plants_and_noises(name):
    for solver in SOLVERS:
        for objective, noise in ((None, None), ("h2", Noise(1, 0)), ("h2", Noise(0, 0)), ("hinf", Noise(1e-12, 1e-10))):
            assert design_observer(
                DEGENERATE[name], objective=objective, noise=noise, solver=solver
            ).certificate.verify()
