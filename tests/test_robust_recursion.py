"""The robust recursion is the fixed-multiplier fit, and its tuning lowers the worst-case error."""

import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import lmiobs
from lmiobs import InputError, Noise, System, Uncertainty, design_predictor, design_robust_predictor, steady_state

from .plants import FAMILIES, ROOT, random_plant, raw_case
from .uncertain import (
    random_uncertain,
    recursion_step,
    stable_uncertain,
    uncertain_case,
    uncertain_in_other_units,
    worst_variance,
)

FITS = ("recursive", "exact")
pytestmark = pytest.mark.filterwarnings("ignore:.*ith the best alpha")


def random_log(system, samples, gaps=0.25):
    rng = np.random.default_rng(0)
    y = rng.normal(size=(samples, len(system.outputs)))
    return np.where(rng.random(y.shape) < gaps, np.nan, y), rng.normal(size=(samples, len(system.inputs)))


def test_the_recorded_case():
    raw = raw_case("worst_case_fit")
    predictor = design_robust_predictor(*uncertain_case("worst_case_fit"), alpha=0.5, x0=raw["x"], P0=raw["P"])
    estimate, expected = predictor.step(raw["y"]), raw["expected"]["recursion_alpha_half"]
    assert_allclose(estimate.x, expected["x_next"], atol=6e-6)
    assert_allclose(estimate.cov, expected["P_next"], atol=6e-6)


@pytest.mark.parametrize("family", ["ordinary", "tall", "wide"])
@pytest.mark.parametrize("alpha", [0.01, 3, 1e3])
def test_it_solves_the_normal_equations_with_gaps_and_varying_matrices(family, alpha):
    system, noise, uncertainty = random_uncertain(family, 0, block=(2, 2))
    system = system.replace(operating_point={"x": 2, "u": -1, "y": 5})
    y, u = random_log(system, 12)
    y[5] = np.nan
    systems = [system.replace(A=system.A * np.cos(k)) if k % 3 else None for k in range(12)]
    noises = [Noise(2, 0.5) if k % 4 == 1 else None for k in range(12)]
    predictor = design_robust_predictor(system, noise, uncertainty, alpha=alpha, x0=1, P0=2)
    result = predictor.run(y, u, systems=systems, noises=noises)
    assert result.system is predictor.system is system
    x, P = np.full(len(system.states), -1.0), 2 * np.eye(len(system.states))
    for k in range(11):
        x, P = recursion_step(systems[k] or system, noises[k] or noise, uncertainty, alpha, x, P, y[k] - 5, u[k] + 1)
        step = predictor.step(y[k], u[k], system=systems[k], noise=noises[k])
        assert_allclose([result.x[k + 1], step.x], [x + 2] * 2, atol=1e-8)
        assert_allclose(step.cov, P, atol=1e-8)
        assert bool(step.status) == np.isnan(y[k]).any()


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("method", FITS)
def test_without_uncertainty_it_is_the_predictor(family, method):
    system, noise = random_plant(family, 0)
    log, idle = random_log(system, 10), Uncertainty(Mx=np.zeros(len(system.E)), NA=np.ones(len(system.states)))
    expected = design_predictor(system, noise, x0=1, P0=2).run(*log)
    for uncertainty in (Uncertainty(), idle):
        result = design_robust_predictor(system, noise, uncertainty, method=method, x0=1, P0=2).run(*log)
        for name in ("x", "f", "cov", "status"):
            assert_allclose(getattr(result, name), getattr(expected, name), atol=1e-9)


def test_the_exact_fit_tends_to_the_predictor():
    system, noise, uncertainty = random_uncertain("tall", 0, size=1e-10)
    log = random_log(system, 8)
    result = design_robust_predictor(system, noise, uncertainty, method="exact", alpha=1e9, P0=2).run(*log)
    assert_allclose(result.x, design_predictor(system, noise, P0=2).run(*log).x, atol=1e-6)


@pytest.mark.parametrize("family", [family for family in FAMILIES if family != "correlated"])
def test_units_do_not_matter(family):
    system, noise, uncertainty = random_uncertain(family, 1, block=(1, 2))
    rescaled, other, by = uncertain_in_other_units(system, uncertainty, 1)
    y, u = random_log(system, 20)
    result = design_robust_predictor(system, noise, uncertainty, alpha=2, P0=1).run(y, u)
    again = design_robust_predictor(rescaled, noise, other, alpha=2, P0=by.x**2).run(y * by.y, u)
    assert_allclose(again.x / by.x, result.x, rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize(("alpha", "decibels"), [(0.01, 35.79), (0.5, 25.55), (10, 21.76), (100, 20.92), (1e4, 20.66)])
def test_sayeds_example(alpha, decibels):
    system, noise, uncertainty = uncertain_case("sayed")
    observer = steady_state(design_robust_predictor(system, noise, uncertainty, alpha=alpha))
    assert 10 * np.log10(worst_variance(observer, noise, uncertainty)) == pytest.approx(decibels, abs=0.006)


@pytest.mark.parametrize("unit", [1, 1e-6, 1e6])
def test_tuning_on_sayeds_example(unit):
    system, noise, uncertainty = uncertain_case("sayed")
    noise = Noise(noise.Q * unit**2, noise.R * unit**2)
    predictor = design_robust_predictor(system, noise, uncertainty)
    assert predictor.alpha_rule == "steady"
    assert 20.20 <= 10 * np.log10(worst_variance(steady_state(predictor), noise, uncertainty) / unit**2) <= 21.0


def test_tuning_beats_the_nominal_predictor_on_the_descriptor_design():
    tuned = lmiobs.design_from_file(ROOT / "designs" / "uncertain_descriptor.toml")
    noise, uncertainty = tuned._design["noise"], tuned._design["uncertainty"]
    robust, nominal = steady_state(tuned), steady_state(design_predictor(tuned.system, noise))
    assert worst_variance(robust, noise, uncertainty) < 0.5 * worst_variance(nominal, noise, uncertainty)


@pytest.mark.parametrize("seed", range(3))
def test_no_alpha_beats_the_tuned_one(seed):
    system, noise, uncertainty = stable_uncertain("ordinary", seed)
    tuned, *others = (
        worst_variance(
            steady_state(design_robust_predictor(system, noise, uncertainty, alpha=alpha)), noise, uncertainty
        )
        for alpha in (None, *np.logspace(-1, 4, 8))
    )
    assert tuned <= 1.002 * min(others)


def test_the_result_states_the_rule():
    uncertainty = Uncertainty(Mx=1, NA=0.1)
    assert design_robust_predictor(System(0.5), Noise(1, 1), uncertainty, alpha=3).alpha_rule == "given"
    for A in (1.1, 0.95):
        assert design_robust_predictor(System(A), Noise(1, 1), uncertainty).alpha_rule == "horizon"
    tall = design_robust_predictor(*uncertain_case("worst_case_fit"))
    assert (tall.alpha, tall.alpha_rule) == (0.5, "fallback")
    assert "fallback" in repr(tall)


def test_it_warns_where_the_recursion_does_harm():
    system = System([[60, -10], [-10, 60]], C=[1, -1], E=[[63, -10], [-10, 62]])
    with pytest.warns(lmiobs.LmiobsWarning, match="does harm"):
        design_robust_predictor(system, Noise(100, 0.01), Uncertainty(Mx=[0, 1], NE=[0, 1.8]))


def test_it_warns_where_an_input_will_bias_it():
    system, noise, uncertainty = uncertain_case("sayed")
    system = System(system.A, {1: [0, 1]}, system.C)
    with pytest.warns(lmiobs.LmiobsWarning, match="misses 100% of what a constant 'u1'"):
        predictor = design_robust_predictor(system, noise, uncertainty)
    truth = system.simulate(np.ones(900))
    assert predictor.run(truth.y, truth.u).x[-1, 1] == pytest.approx(
        1, abs=0.01
    )  # one sample of u, where the truth is 50


@pytest.mark.parametrize("family", ["ordinary", "singular", "delays", "tall"])
def test_the_fixed_gain_is_where_the_recursion_settles(family):
    system, noise, uncertainty = random_uncertain(family, 2)
    system = system.replace(operating_point={"x": 2, "u": -1, "y": 5})
    predictor = design_robust_predictor(system, noise, uncertainty, alpha=1, P0=1)
    observer, log = steady_state(predictor), random_log(system, 300, gaps=0)
    assert observer.system is system
    assert_allclose(observer.run(*log).x[-5:], predictor.run(*log).x[-5:], atol=1e-7)
    assert_allclose(observer.covariance, predictor.run(*log).cov[-1], atol=1e-8)


@pytest.mark.parametrize("suffix", ["json", "npz", "mat"])
@pytest.mark.parametrize("method", FITS)
def test_it_resumes_from_a_file_with_its_rule(tmp_path, suffix, method):
    predictor = design_robust_predictor(*uncertain_case("sayed"), method=method, P0=9)
    for y in (1, np.nan, -2):
        predictor.step(y)
    lmiobs.save(predictor, tmp_path / f"a.{suffix}")
    loaded = lmiobs.load(tmp_path / f"a.{suffix}")
    assert (loaded.method, loaded.alpha, loaded.alpha_rule) == (method, predictor.alpha, "steady")
    assert_array_equal(loaded.step(3).x, predictor.step(3).x)


def test_loading_neither_tunes_nor_imports_cvxpy(tmp_path):
    for method in ("recursive", "guaranteed"):
        lmiobs.save(design_robust_predictor(*uncertain_case("sayed"), method=method), tmp_path / f"{method}.json")
    script = (
        "import sys, lmiobs; lmiobs.design.robust.predictor.tune = None; lmiobs.load('recursive.json').step(1);"
        "assert lmiobs.load('guaranteed.json').certificate.verify() and 'cvxpy' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)


@pytest.mark.parametrize("method", FITS)
@pytest.mark.parametrize(
    ("changes", "noise", "factors", "message"),
    [
        ({}, Noise(1, 1, [[0.5], [0]]), {"Mx": [1, 0], "NA": [1, 1]}, "correlated"),
        ({"Bv": [[1], [0]]}, Noise(1, 1), {"My": 1, "NC": [1, 1]}, "correlated"),
        ({}, Noise([1, 0], 1), {"Mx": [1, 1e-6], "NA": [1, 1]}, "state equation 2, which is noise-free"),
        ({"Bw": [[1], [1]]}, Noise(1, 1), {"Mx": [1, 0], "NA": [1, 1]}, "combination of state equation 1"),
        ({}, Noise(1, 0), {"My": 1, "NC": [1, 1]}, "output 'y1', which is noise-free"),
        ({}, Noise(1, 1), {"Mx": [[1, 0]], "NA": [1, 1]}, "Mx has shape.*transpose"),
        ({"dt": 0}, Noise(1, 1), {}, "continuous"),
    ],
)
def test_what_the_theory_does_not_cover_is_refused(method, changes, noise, factors, message):
    model = System(0.5 * np.eye(2), C=[1, 1], **changes), noise, Uncertainty(**factors)
    for alpha in (None, 1):
        with pytest.raises(InputError, match=message):
            design_robust_predictor(*model, method=method, alpha=alpha)
    with pytest.raises(InputError, match=message):
        lmiobs.fit_worst_case(*model, 0, 1, 0)


@pytest.mark.parametrize("method", FITS)
def test_a_refused_sample_changes_nothing(method):
    system, noise, uncertainty = uncertain_case("sayed")
    predictor = design_robust_predictor(system, noise, uncertainty, method=method, alpha=1)
    predictor.step(1)
    before = predictor.get_state()
    for bad in ({"noise": Noise([0, 1], 1)}, {"system": System(0.5)}, {"noise": 1}):
        with pytest.raises(InputError):
            predictor.step(1, **bad)
    assert predictor.get_state() == before


@pytest.mark.parametrize("alpha", [0, -1, np.inf, "big", True, (1, 2)])
def test_alpha_is_a_positive_number(alpha):
    with pytest.raises(InputError, match="alpha"):
        design_robust_predictor(*uncertain_case("sayed"), alpha=alpha)


@pytest.mark.parametrize("factors", [{"Mx": 1}, {"NE": 1}, {"My": 1}, {"NC": 1}, {"Mx": 1, "NA": 1, "NE": [[1], [1]]}])
def test_half_an_uncertainty_is_refused(factors):
    with pytest.raises(InputError, match=r"no effect|same Δ"):
        Uncertainty(**factors)


def test_perturbed():
    system, _, U = random_uncertain("delays", 0, block=(2, 1))
    first, second = np.array([[0.6], [0.8]]), np.array([[0.0], [-0.5]])
    plant = system.perturbed(U, (first, second))
    assert_allclose(plant.A[0] - system.A[0], U.Mx @ first @ U.NA, atol=1e-15)
    assert_allclose(plant.E - system.E, U.Mx @ first @ U.NE, atol=1e-15)
    assert_allclose(plant.C[0] - system.C[0], U.My @ second @ U.NC, atol=1e-15)
    assert_array_equal(plant.A[2], system.A[2])
    assert_array_equal(system.perturbed(U, 0.5).C[0], system.perturbed(U, [[0.5], [0]]).C[0])
    for bad in (1.1, np.eye(2), np.nan):
        with pytest.raises(InputError, match="delta"):
            system.perturbed(U, bad)


@pytest.mark.parametrize("method", ["exact", "minimax", "guaranteed"])
def test_the_residual_is_y_less_its_prediction(method):
    plant, (y, u) = System(0.7, 1.0, 2.0, 0.5), np.random.default_rng(0).normal(size=(2, 6, 1))
    predictor = design_robust_predictor(plant, Noise(1, 1), Uncertainty(Mx=0.2, NA=1, My=0.1, NC=1), method=method)
    estimate = predictor.run(y, u)
    np.testing.assert_allclose(estimate.residual, y - 2 * estimate.x - 0.5 * u, atol=1e-9)
