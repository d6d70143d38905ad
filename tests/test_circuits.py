"""Circuits by modified nodal analysis, in which currents cancel exactly and rounding must not pass for a coupling."""

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

from lmiobs import Noise, System, design_kalman, smooth
from lmiobs.linalg import sampling
from lmiobs.structure import scaling

from .test_large_descriptor_plants import whole

pytestmark = pytest.mark.filterwarnings("ignore:.*standard deviations")
NODES, DT, NOISE = 24, 1e-4, Noise(1e-2, 1e-4)


def circuit(seed):
    """A tree of resistors with three capacitors and noisy currents: `E v' = A v + Bw w`, with four nodes read."""
    rng, nodes = np.random.default_rng(seed), np.eye(NODES)
    resistors = np.array([nodes[i] - (nodes[rng.integers(i)] if i else 0) for i in range(NODES)])
    capacitors = np.subtract(*nodes[rng.choice(NODES, (2, 3), replace=False)])
    A = -resistors.T * 10 ** rng.uniform(-4, -1, NODES) @ resistors
    E = capacitors.T * 10 ** rng.uniform(-7, -5, 3) @ capacitors
    plant = System(A, C=nodes[rng.choice(NODES, 4, replace=False)], E=E, Bw=1e-3 * nodes[:, ::2], dt=0)
    return plant, capacitors, 0.1 * rng.normal(size=(12, 4))


def by_hand(plant, capacitors, y):
    """The textbook's filter on the capacitors' voltages `s`. With the other voltages solved for, `v = T s + N w`."""
    others = scipy.linalg.null_space(capacitors)
    solve = others @ np.linalg.solve(others.T @ plant.A @ others, -others.T)
    T = np.linalg.pinv(capacitors) + solve @ plant.A @ np.linalg.pinv(capacitors)
    readout = np.hstack([T, solve @ plant.Bw])
    rates = capacitors @ np.linalg.pinv(plant.E, 1e-10) @ (plant.A @ readout + np.c_[0 * T, plant.Bw])
    step = scipy.linalg.expm(DT * np.pad(rates, [(0, plant.Bw.shape[1]), (0, 0)]))[:3]

    # The prior, P0 = I, is on every node. What it says beyond s is a further reading of the first sample.
    s, P, estimates = np.zeros(3), capacitors @ capacitors.T, []
    for k, reading in enumerate(y):
        mean, P = np.r_[s, np.zeros(plant.Bw.shape[1])], scipy.linalg.block_diag(P, NOISE.Q * np.eye(plant.Bw.shape[1]))
        H, R = plant.C @ readout, NOISE.R * np.eye(4)
        if k == 0:
            H, R = np.vstack([H, others.T @ readout]), scipy.linalg.block_diag(R, np.eye(NODES - 3))
            reading = np.r_[reading, np.zeros(NODES - 3)]
        gain = np.linalg.solve(H @ P @ H.T + R, H @ P).T
        mean, P = mean + gain @ (reading - H @ mean), P - gain @ H @ P
        estimates.append(readout @ mean)
        s, P = step @ mean, step @ P @ step.T
    return np.array(estimates)


@pytest.mark.parametrize("seed", [1, 5, 59, 60, 79])
def test_the_estimates_are_those_of_the_circuit_reduced_by_hand(seed):
    plant, capacitors, y = circuit(seed)
    sampled, expected = plant.discretize(DT), by_hand(plant, capacitors, y)
    assert_allclose(whole(design_kalman, sampled, NOISE).run(y).x, expected, atol=1e-6)
    assert_allclose(design_kalman(sampled, NOISE).run(y).x, expected, atol=1e-6)
    assert_allclose(smooth(sampled, NOISE, y).x[-1], expected[-1], atol=1e-6)


@pytest.mark.parametrize("seed", [1, 5, 57, 78])
def test_rounding_errors_in_place_of_zeros_do_no_harm(seed, monkeypatch):
    """As for a plant that an earlier release has sampled and saved."""
    monkeypatch.setattr(sampling, "_MARGIN", 0)
    plant, capacitors, y = circuit(seed)
    sampled, expected = plant.discretize(DT), by_hand(plant, capacitors, y)
    assert_allclose(whole(design_kalman, sampled, NOISE).run(y).x, expected, atol=1e-6)
    assert_allclose(design_kalman(sampled, NOISE).run(y).x, expected, atol=1e-6)


@pytest.mark.parametrize("seed", [1, 2, 4])
def test_an_elimination_keeps_what_is_tiny_in_scaled_units(seed, monkeypatch):
    monkeypatch.setattr(sampling, "_MARGIN", 0)
    monkeypatch.setattr(scaling, "_FAINT", 0)
    plant, capacitors, y = circuit(seed)
    assert_allclose(design_kalman(plant.discretize(DT), NOISE).run(y).x, by_hand(plant, capacitors, y), atol=1e-6)
