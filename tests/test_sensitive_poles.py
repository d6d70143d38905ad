"""Designs at the edge of double precision, against FLINT's arithmetic of 400 bits."""

import json
import warnings
from dataclasses import replace

import flint
import numpy as np
import pytest

from lmiobs import LmiobsWarning, System, design_observer, load, save
from lmiobs.linalg.products import Long, closed_loop
from lmiobs.lmi.damping import is_damped
from lmiobs.lmi.rounding import Basis, Rounded

from .plants import data_file, in_other_units

flint.ctx.prec = 400


def exact(matrix):
    return flint.arb_mat(np.asarray(matrix, dtype=float).tolist())


def doubles(matrix):
    return np.array(matrix.tolist(), dtype=float)


def true_poles(A, K, C):
    return np.array([complex(z) for z in flint.acb_mat(exact(A) - exact(K) * exact(C)).eig(algorithm="approx")])


def least_damping(poles):
    logs = np.log(poles + 0j)
    return (-logs.real / abs(logs)).min()


def structure(name):
    plant = json.loads(data_file("plants.json").read_text())[name]
    return np.array(plant["A"]), np.array(plant["C"])


@pytest.mark.parametrize("seed", range(6))
def test_a_long_product_is_within_its_bound_and_that_is_far_below_rounding(seed):
    rng = np.random.default_rng(seed)
    A, B, C = rng.normal(size=(3, 9, 9)) * 10 ** rng.uniform(-3 * seed, 3 * seed, (3, 9, 9))
    product = Long.of(B).between(A, C)
    missed = doubles(exact(A) * exact(B) * exact(C) - exact(product.head) - exact(product.tail))
    assert (abs(missed) <= product.error).all() and (product.error < 1e-29 * abs(A) @ abs(B) @ abs(C)).all()


@pytest.mark.parametrize("digits", [2, 8, 13])
def test_a_change_of_basis_is_within_its_bound_however_ill_conditioned(digits):
    rng = np.random.default_rng(digits)
    left, right = np.linalg.qr(rng.normal(size=(2, 6, 6))).Q
    U = left * np.logspace(0, digits, 6) @ right
    F = np.linalg.solve(U, rng.normal(size=(6, 6)) @ U)
    G = Basis(U).similar(Rounded(F))
    missed = doubles(exact(U) * exact(F) * exact(U).inv() - exact(G.value))
    assert (abs(missed) <= G.error).all() and G.error.max() < 1e-4 * abs(G.value).max()


@pytest.mark.parametrize("seed", range(8))
def test_the_damping_that_is_proved_is_the_true_one_where_eig_is_wrong(seed):
    rng = np.random.default_rng(seed)
    poles = np.exp(np.linspace(0.17, 0.52, 8) * np.exp(1j * rng.uniform(2.2, 2.4)))
    A, C = np.eye(16, k=1), np.eye(1, 16)
    K = np.poly([*poles, *poles.conj()])[1:, None]
    true, F = least_damping(true_poles(A, K, C)), closed_loop(A, K, C)
    assert abs(least_damping(np.linalg.eigvals(A - K @ C)) - true) > 1e-6
    assert is_damped(F, np.eye(16), true - 1e-6, False) and not is_damped(F, np.eye(16), true + 1e-6, False)


@pytest.mark.parametrize("continuous", [False, True])
def test_poles_that_coincide_are_enclosed_too(continuous):
    pole = complex(-0.3, 0.4) if continuous else np.exp(complex(-0.3, 0.4))
    F = np.kron(np.eye(3), [[pole.real, pole.imag], [-pole.imag, pole.real]]) + np.eye(6, k=2)
    assert [is_damped(Long.of(F), np.eye(6), damping, continuous) for damping in (0.59, 0.601)] == [True, False]


@pytest.mark.parametrize(("name", "damping", "spread"), [("build", 0.4, 0), ("cm2", 0.5, 0), ("cm2", 0.5, 3)])
def test_many_lightly_damped_poles_are_moved_into_a_cone(name, damping, spread):
    A, C = structure(name)
    units = 10 ** np.random.default_rng(0).uniform(-spread, spread, len(A))
    A, C = units[:, None] * A / units, C / units
    observer = design_observer(System(A, C=C), region={"damping": damping})
    assert least_damping(np.linalg.eigvals(A - observer.gain @ C)) >= damping and observer.certificate.verify()
    assert (true := least_damping(true_poles(A, observer.gain, C))) >= damping
    assert not replace(observer.certificate, damping=true + 1e-4).verify()


def test_a_gain_whose_poles_eig_cannot_compute_is_proved_and_comes_with_a_warning(tmp_path):
    A, C = structure("build")
    with pytest.warns(LmiobsWarning, match="amplifies noise"):
        save(design_observer(System(A, C=C), region={"damping": 0.5}), tmp_path / "observer.npz")
    observer = load(tmp_path / "observer.npz")
    assert least_damping(true_poles(A, observer.gain, C)) >= 0.5 and observer.certificate.verify()
    running = true_poles(observer.state_space()[0], 0 * observer.gain, C)
    assert least_damping(observer.poles) == pytest.approx(least_damping(running), abs=1e-3)
    assert least_damping(running) >= 0.5


@pytest.mark.parametrize("seed", range(4))
def test_the_fastest_decay_of_seven_states_and_one_output_is_the_least_that_is_tried(seed):
    rng = np.random.default_rng([7, seed])
    system = in_other_units(System(rng.normal(size=(7, 7)) / 7**0.5, C=rng.normal(size=(1, 7))), seed)[0]
    A, C = np.linalg.solve(system.E, system.A), system.C
    with warnings.catch_warnings(action="error"):
        observer = design_observer(System(A, C=C), objective="fastest")
    assert observer.certificate.decay == 0.01 and observer.certificate.verify()
    assert abs(true_poles(A, observer.gain, C)).max() < 0.01 > abs(np.linalg.eigvals(A - observer.gain @ C)).max()
