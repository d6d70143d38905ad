"""The exact fit is the min-max of its cost, and the exact predictor repeats it."""

import copy

import cvxpy as cp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

import lmiobs
from lmiobs import Noise, Status, System, Uncertainty, design_robust_predictor, fit_worst_case
from lmiobs.design import worst_case_problem

from .plants import random_covariance, raw_case
from .uncertain import random_uncertain, reaching, uncertain_case, uncertain_in_other_units

CASE = raw_case("worst_case_fit")
SAMPLE = CASE["x"], CASE["P"], CASE["y"]


def random_sample(system, seed):
    rng, n = np.random.default_rng(seed), len(system.states)
    return (
        3 * rng.normal(size=n),
        random_covariance(rng, n),
        5 * rng.normal(size=len(system.outputs)),
        rng.normal(size=2),
    )


def cost_on(plant, noise, sample):
    """The cost of the fit for one plant, as a function of (x, x_next)."""
    (Q, R), (mean, P, y, u) = reaching(plant, noise), sample
    weights = [np.linalg.pinv(S, hermitian=True, rtol=1e-12) for S in (P, Q, R)]

    def cost(both):
        x, after = np.split(both, 2)
        residuals = x - mean, plant.E @ after - plant.A @ x - plant.B @ u, y - plant.C @ x - plant.D @ u
        return sum(r @ W @ r for r, W in zip(residuals, weights, strict=True))

    return cost


def test_the_recorded_case():
    fit, expected = fit_worst_case(*uncertain_case("worst_case_fit"), *SAMPLE), CASE["expected"]
    assert_allclose(np.r_[fit.x, fit.x_next], expected["x"] + expected["x_next"], atol=6e-6)
    assert fit.cost == pytest.approx(expected["cost"], abs=1e-6)


@pytest.mark.parametrize("family", ["ordinary", "tall"])
@pytest.mark.parametrize("seed", range(5))
def test_it_is_the_brute_force_min_max(family, seed):
    """The cost is convex in Δ and Δ', so for scalars the worst is at one of four corners."""
    system, noise, uncertainty = random_uncertain(family, seed)
    sample = random_sample(system, seed)
    costs = [cost_on(system.perturbed(uncertainty, (a, b)), noise, sample) for a in (-1, 1) for b in (-1, 1)]
    start = np.tile(sample[0], 2)
    size = max(cost(start) for cost in costs)
    brute = scipy.optimize.minimize(
        lambda z: z[-1],
        np.r_[start, 1],
        constraints={"type": "ineq", "fun": lambda z: [z[-1] - cost(z[:-1]) / size for cost in costs]},
        method="SLSQP",
        options={"ftol": 1e-14, "maxiter": 500},
    )
    fit = fit_worst_case(system, noise, uncertainty, *sample)
    assert fit.cost == pytest.approx(brute.fun * size, rel=1e-7)
    assert_allclose(np.r_[fit.x, fit.x_next], brute.x[:-1], atol=1e-3)


@pytest.mark.parametrize("family", ["ordinary", "tall", "singular"])
@pytest.mark.parametrize("block", [(2, 1), (1, 3), (3, 2)])
def test_the_cost_is_that_at_the_worst_delta(family, block):
    system, noise, uncertainty = random_uncertain(family, sum(block), block=block)
    sample, rng = random_sample(system, 0), np.random.default_rng(0)
    fit = fit_worst_case(system, noise, uncertainty, *sample)
    both = np.r_[fit.x, fit.x_next]
    assert cost_on(system.perturbed(uncertainty, fit.delta), noise, sample)(both) == pytest.approx(fit.cost, rel=1e-9)
    for _ in range(40):
        near = [delta + 10 ** rng.uniform(-2, 1) * rng.normal(size=block) for delta in fit.delta]
        plant = system.perturbed(uncertainty, tuple(delta / np.linalg.norm(delta, 2) for delta in near))
        assert cost_on(plant, noise, sample)(both) <= fit.cost * (1 + 1e-9)


@pytest.mark.parametrize("family", ["ordinary", "singular", "index1", "index2", "wide", "tall"])
@pytest.mark.parametrize("seed", range(3))
def test_units_do_not_matter(family, seed):
    system, noise, uncertainty = random_uncertain(family, seed, block=(2, 2))
    x, P, y, u = random_sample(system, seed)
    rescaled, other, by = uncertain_in_other_units(system, uncertainty, seed)
    fit = fit_worst_case(system, noise, uncertainty, x, P, y, u)
    again = fit_worst_case(rescaled, noise, other, x * by.x, P * np.outer(by.x, by.x), y * by.y, u)
    assert_allclose(np.r_[again.x, again.x_next] / np.tile(by.x, 2), np.r_[fit.x, fit.x_next], rtol=1e-6, atol=1e-6)
    assert again.cost == pytest.approx(fit.cost, rel=1e-8)


@pytest.mark.parametrize(("extreme", "near"), [(0, 1e-12), (np.inf, 1e12)])
def test_a_singular_or_unknown_prior_is_the_limit(extreme, near):
    model = uncertain_case("worst_case_fit")
    fit, limit = (fit_worst_case(*model, CASE["x"], [1, variance], CASE["y"]) for variance in (extreme, near))
    assert_allclose(np.r_[fit.x, fit.x_next, fit.cost], np.r_[limit.x, limit.x_next, limit.cost], atol=1e-6)


def test_an_entry_that_nothing_determines_is_nan():
    system = System([[0.5, 0], [1, -1]], C=[0, 1], E=np.diag([1, 0]))
    fit = fit_worst_case(system, Noise(1, 1), Uncertainty(Mx=[1, 0], NA=[0.1, 0]), 1, 1, 2)
    assert_array_equal(np.isnan(np.r_[fit.x, fit.x_next]), [False, False, False, True])


def test_a_missing_output_takes_its_uncertainty_with_it():
    system, noise, uncertainty = uncertain_case("worst_case_fit")
    fit = fit_worst_case(system, noise, uncertainty, CASE["x"], 1, np.nan)
    blind = Uncertainty(Mx=uncertainty.Mx, NA=uncertainty.NA, NE=uncertainty.NE)
    assert_allclose(fit.x_next, fit_worst_case(system.replace(C=[0, 0]), noise, blind, CASE["x"], 1, 0).x_next)


def test_a_contradiction_is_an_error_in_a_fit_and_a_flag_online():
    model = System(0.5), Noise(1, 0), Uncertainty(Mx=1, NA=0.1)
    with pytest.raises(lmiobs.InfeasibleError, match="no noise"):
        fit_worst_case(*model, 1, 0, 2)
    assert design_robust_predictor(*model, method="exact", alpha=1, x0=1, P0=0).step(2).status == Status.INCONSISTENT


def test_the_problem_takes_further_constraints():
    model = uncertain_case("worst_case_fit")
    built, fit = worst_case_problem(*model, *SAMPLE), fit_worst_case(*model, *SAMPLE)
    built.problem.solve(solver="CLARABEL")
    assert_allclose(
        np.r_[built.x.value, built.x_next.value, built.cost.value], np.r_[fit.x, fit.x_next, fit.cost], 1e-3
    )
    cp.Problem(built.problem.objective, [*built.problem.constraints, built.x_next >= 0]).solve(solver="CLARABEL")
    assert built.x_next.value[1] == pytest.approx(0, abs=1e-6)
    assert built.cost.value > fit.cost + 1e-3


def test_the_exact_predictor_repeats_the_fit_with_the_recursions_weight():
    system, noise, uncertainty = random_uncertain("tall", 1)
    system = system.replace(operating_point={"x": 3, "u": -1, "y": 2})
    systems = [system.replace(A=factor * system.A) if factor else None for factor in (0, 0.5, 0, 1.1, 0, 0)]
    rng = np.random.default_rng(0)
    y, u = rng.normal(size=(6, len(system.outputs))), rng.normal(size=(6, 2))
    y[2], y[4, 0] = np.nan, np.nan
    exact, recursive = (
        design_robust_predictor(system, noise, uncertainty, method=method, alpha=2, x0=1, P0=3).run(
            y, u, systems=systems
        )
        for method in ("exact", "recursive")
    )
    assert_allclose(exact.cov, recursive.cov)
    for k in range(5):
        fit = fit_worst_case(systems[k] or system, noise, uncertainty, exact.x[k], exact.cov[k], y[k], u[k])
        assert_allclose(exact.x[k + 1], fit.x_next, atol=1e-7)


def test_delayed_inputs_act_as_inputs_of_their_own():
    system, noise, uncertainty = random_uncertain("ordinary", 0)
    rng = np.random.default_rng(0)
    y, u = rng.normal(size=(6, len(system.outputs))), rng.normal(size=(6, 2))
    late, now = (
        design_robust_predictor(plant, noise, uncertainty, method="exact", alpha=1, P0=1).run(y, inputs).x
        for plant, inputs in (
            (system.replace(B={2: system.B}, D={2: system.D}), u),
            (system, np.pad(u, ((2, 0), (0, 0)))[:6]),
        )
    )
    assert_allclose(late, now, atol=1e-8)


def test_the_exact_predictor_can_be_copied():
    predictor = design_robust_predictor(*uncertain_case("worst_case_fit"), method="exact", P0=1)
    predictor.step(3)
    assert_array_equal(copy.deepcopy(predictor).step(7).x, predictor.step(7).x)


def test_a_step_whose_solvers_fail_changes_nothing(monkeypatch):
    predictor = design_robust_predictor(*uncertain_case("worst_case_fit"), method="exact", P0=1)
    predictor.step(3)
    before = predictor.get_state()
    monkeypatch.setattr(cp.Problem, "solve", lambda *_, **__: 1 / 0)
    with pytest.raises(lmiobs.SolverError, match="Sample 1"):
        predictor.step(7)
    assert predictor.get_state() == before
