"""The scaled plant does not depend on the units that the plant came in."""

import numpy as np
import pytest
from scipy.linalg import expm

from lmiobs import Noise, System, analyze
from lmiobs.structure.scaling import plant_scales

from .plants import FAMILIES, in_other_units, random_plant


def scaled(system):
    scales = plant_scales(system)
    top = np.hstack([system.E, system.lagged.A[0]]) * np.tile(scales.states, 2) / scales.equations[:, None]
    bottom = system.lagged.C[0] * scales.states / scales.outputs[:, None]
    fault = system.Bf * scales.unknowns / scales.equations[:, None]
    return np.abs(np.concatenate([top.ravel(), bottom.ravel(), fault.ravel()]))


def mass_chain(masses, dt):
    K = 2 * np.eye(masses) - np.eye(masses, k=1) - np.eye(masses, k=-1)
    return expm(dt * np.block([[0 * K, np.eye(masses)], [-K, -0.1 * K]]))


AWKWARD = {
    "sampled chain": System(mass_chain(20, 0.1), C=np.eye(40)[:20:2]),
    "quickly sampled chain": System(mass_chain(10, 1e-4), C=np.eye(20)[:1]),
    "cascade": System(expm(0.05 * (np.eye(30, k=-1) - np.eye(30))), C=np.eye(30)[[10, 29]]),
    "integrators": System(expm(1e-3 * np.eye(6, k=1)), C=np.eye(6)[:1]),
    "decoupled": System(np.diag(np.linspace(0.1, 1.1, 20)), C=np.ones(20)),
    "dust": System([[0.9, 0.1, -0.05], [0.6, 1.0, -0.9], [1.5e-17, 8.7e-19, 0.3]], C=[1, 0, 0]),
}


@pytest.mark.parametrize("name", [*FAMILIES, *AWKWARD])
def test_the_scaled_plant_is_the_same_in_any_units(name):
    system = AWKWARD.get(name) or random_plant(name, 0)[0]
    reference = scaled(system) + 1e-9
    for seed in range(4):
        other = in_other_units(system, seed)[0]
        assert np.abs(np.log2((scaled(other) + 1e-9) / reference)).max() < 3
        assert analyze(other).fixed_modes.size == analyze(system).fixed_modes.size


@pytest.mark.parametrize("name", ["sampled chain", "cascade"])
def test_tiny_entries_do_not_grade_a_plant_that_is_well_scaled(name):
    assert np.ptp(np.log2(plant_scales(AWKWARD[name]).states)) <= 4


def test_scales_are_powers_of_two_that_keep_the_identity():
    system = System([[0.5, 1e7], [-1e-8, 0.9]], C=[3e4, 0])
    scales = plant_scales(system)
    assert (scales.states == scales.equations).all()
    assert (np.frexp(np.concatenate(scales))[0] == 0.5).all()
    assert scaled(system).max() < 4


def test_noise_sets_the_size_of_each_separate_part():
    scales = plant_scales(System(np.diag([0.5, 0.9])), Noise([2.0**40, 2.0**-40], 0))
    assert scales.states.tolist() == [2.0**20, 2.0**-20]


def test_a_rounding_error_does_not_reveal_a_hidden_mode():
    assert analyze(System([[0.5, 1e-17], [1, 1.2]], C=[1, 0])).fixed_modes == pytest.approx([1.2])
    assert analyze(System([[0.5, 1e-12], [0, 1.2]], C=[1, 0])).estimable
