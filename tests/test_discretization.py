"""Sampling is exact, for any index and in any units."""

import json

import numpy as np
import pytest
from scipy.io import loadmat
from scipy.linalg import block_diag, expm
from scipy.signal import cont2discrete

from lmiobs import InputError, Noise, System, design_kalman

from .plants import data_file, in_other_units


def test_an_invertible_E_gives_the_ordinary_result():
    rng = np.random.default_rng(0)
    E, A, B = rng.normal(size=(4, 4)), rng.normal(size=(4, 4)), rng.normal(size=(4, 5))
    Ad, Bd, *_ = cont2discrete((np.linalg.solve(E, A), np.linalg.solve(E, B), np.eye(4), np.zeros((4, 5))), 0.1)
    system, units = in_other_units(System(A, B[:, :2], E=E, Bf=B[:, 2], Bw=B[:, 3:], dt=0), 1)
    sampled, x = system.discretize(0.1), units.x[:, None]
    assert np.array_equal(sampled.E, np.eye(4))
    assert sampled.A / x * x.T == pytest.approx(Ad)
    assert np.hstack([sampled.B, sampled.Bf * units.f, sampled.Bw]) / x == pytest.approx(Bd)


@pytest.mark.parametrize("index", [1, 2, 3, 4, 5])
@pytest.mark.parametrize("dt", [1e-5, 0.1, 10])
def test_a_disguised_weierstrass_form_follows_its_exact_solution(index, dt):
    rng = np.random.default_rng(index)
    J, n = rng.normal(size=(3, 3)) - 2 * np.eye(3), 3 + index
    (L, R), B, u = rng.normal(size=(2, n, n)), rng.normal(size=(n, 2)), rng.normal(size=(8, 2))
    E, A = block_diag(np.eye(3), np.eye(index, k=1)), block_diag(J, np.eye(index))
    slow = [rng.normal(size=3)]
    for row in u[:-1]:
        rest = -np.linalg.solve(J, B[:3] @ row)
        slow.append(rest + expm(J * dt) @ (slow[-1] - rest))
    x = np.linalg.solve(R, np.hstack([slow, -u @ B[3:].T]).T).T
    system, units = in_other_units(System(L @ A @ R, L @ B, E=L @ E @ R, dt=0), index)
    sampled = system.discretize(dt)
    assert sampled.simulate(u, x0=units.x * x[0]).x / units.x == pytest.approx(x, abs=1e-8 * np.abs(x).max())
    projector = sampled.E / units.x[:, None] * units.x
    assert projector == pytest.approx(np.linalg.inv(R)[:, :3] @ R[:3], abs=1e-7)


def test_a_tiny_capacitance_is_still_a_state():
    assert np.array_equal(System([[-1, 1], [1, -2]], E=np.diag([1, 1e-13]), dt=0).discretize(1).E, np.eye(2))


def test_names_point_and_default_noise_are_kept_and_delays_become_samples():
    names = {"states": ("level",), "inputs": ("valve",), "outputs": ("gauge",)}
    sampled = System(-1, {0.3: 1}, {0.7: 2}, {0.1: 3}, dt=0, operating_point={"x": 5, "y": 10}, **names).discretize(0.1)
    assert [list(terms) for terms in sampled.lagged] == [[0], [0, 3], [0, 7], [0, 1]]
    assert sampled.B[3].item() == pytest.approx(1 - np.exp(-0.1))
    assert (sampled.Bw.item(), sampled.dt, sampled.operating_point["x"].item()) == (1, 0.1, 5)
    assert {key: getattr(sampled, key) for key in names} == names


@pytest.mark.parametrize(
    ("system", "dt", "message"),
    [
        (System(0.5), 0.1, "already discrete"),
        (System(-1, dt=0), 0, "above zero"),
        (System(-1, dt=0), np.nan, "dt"),
        (System([[1, 2]], E=[[1, 0]], dt=0), 0.1, "as many equations"),
        (System(np.ones((2, 2)), E=np.ones((2, 2)), dt=0), 0.1, "not regular"),
        (System(1e4, dt=0), 1, "Reduce dt"),
    ],
)
def test_what_cannot_be_sampled_is_refused_with_the_reason(system, dt, message):
    with pytest.raises(InputError, match=message):
        system.discretize(dt)


@pytest.mark.parametrize("number", range(6))
def test_each_real_descriptor_plant_gets_a_filter_that_tracks_it(number):
    plant = list(json.loads(data_file("descriptor_plants.json").read_text()).values())[number]
    sampled = System(plant["A"], plant["B"], plant["C"], E=plant["E"], Bw=plant["B"], dt=0).discretize(0.05)
    assert np.trace(sampled.E) == pytest.approx(plant["n_finite_modes"])
    rng, noise = np.random.default_rng(0), Noise(1e-4, 1e-6)
    u = rng.normal(size=(60, len(sampled.inputs)))
    run = sampled.simulate(u, noise=noise, seed=1)
    estimate = design_kalman(sampled, noise, x0=run.x[0], P0=1e-4).run(run.y, u)
    error = np.abs(estimate.x - run.x)[10:]
    assert (error <= 5 * estimate.std[10:] + 1e-9).all()
    assert error.max() < 0.05 * np.abs(run.x).max()


def test_a_circuit_of_578_states_keeps_its_step_response_at_rest():
    model = loadmat(data_file("matfiles/MNA_1.mat"))
    system = System(model["A"], model["B"], model["B"].T, E=model["E"], dt=0)
    sampled, exact = system.discretize(1e-3), -system.C @ np.linalg.solve(system.A, system.B)
    assert system.C @ np.linalg.solve(sampled.E - sampled.A, sampled.B) == pytest.approx(exact, abs=1e-8 * exact.max())


@pytest.mark.parametrize("dt", [5e-9, 1e-5])
def test_a_circuit_of_578_states_gets_a_filter_that_knows_its_errors(dt):
    model, noise = loadmat(data_file("matfiles/MNA_1.mat")), Noise(1e-2, 1e-4)
    sampled = System(model["A"], model["B"], model["B"].T, E=model["E"], Bw=model["B"], dt=0).discretize(dt)
    log = sampled.simulate(np.zeros((4, 9)), noise=noise, seed=0)
    estimate = design_kalman(sampled, noise, P0=1e10).run(log.y, log.u)
    assert (np.abs(estimate.x - log.x) < 5 * estimate.std + 1e-9 * np.abs(log.x).max()).all()
    assert not estimate.status.any()
