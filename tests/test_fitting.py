"""A fit finds the maximum that statsmodels finds, from afar, and is honest about what it cannot find."""

import warnings

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from lmiobs import (
    Curve,
    Family,
    InputError,
    LmiobsWarning,
    Noise,
    Parameter,
    System,
    design_kalman,
    discretize,
    fit_model,
)
from lmiobs.design.fitting.replay import Replay

from .plants import FAMILIES, data_file, in_other_units, random_plant

pytestmark = pytest.mark.filterwarnings("error::lmiobs.LmiobsWarning")


def test_the_nile_agrees_with_statsmodels():
    flow = np.loadtxt(data_file("logs/nile.csv"), delimiter=",", skiprows=1)[:, 1]
    fit = fit_model(lambda R, Q: (System(1), Noise(Q, R)), {"R": 1e3, "Q": 1e4}, flow)
    peer = sm.tsa.UnobservedComponents(flow, "llevel", use_exact_diffuse=True)
    theirs = peer.fit(method="nm", maxiter=2000, xtol=1e-9, ftol=1e-12, disp=False, cov_type="approx")
    assert_allclose([*fit.values.values()], theirs.params, rtol=1e-3)
    assert_allclose([*fit.std.values()], theirs.bse, rtol=0.01)
    assert fit.log_likelihood == pytest.approx(theirs.llf_obs[1:].sum(), abs=1e-6)
    assert fit.converged and "± 3.1e+03" in str(fit)


def second_order(a1, a2, q, r):
    return System([[a1, 1], [a2, 0]], C=[1, 0], Bw=[1, 0]), Noise(q, r)


class SecondOrder(sm.tsa.statespace.MLEModel):
    def __init__(self, y):
        super().__init__(y, k_states=2, k_posdef=1)
        self.ssm.initialize_known(np.zeros(2), 10 * np.eye(2))
        self["design", 0, 0] = self["selection", 0, 0] = self["transition", 0, 1] = 1

    def update(self, params, **options):
        params = super().update(params, **options)
        self["transition", :, 0], self["state_cov", 0, 0], self["obs_cov", 0, 0] = params[:2], params[2], params[3]


def test_a_model_with_gaps_agrees_with_statsmodels():
    plant, noise = second_order(1.4, -0.7, 2.0, 1.0)
    y = plant.simulate(steps=600, noise=noise, seed=0).y
    y[np.random.default_rng(1).random(600) < 0.2] = np.nan
    fit = fit_model(second_order, {"a1": 0.2, "a2": 0.1, "q": 20, "r": 0.1}, y, P0=10)
    with warnings.catch_warnings(action="ignore"):
        theirs = SecondOrder(y).fit([1.4, -0.7, 2, 1], method="bfgs", gtol=1e-9, disp=False, cov_type="approx")
    assert_allclose([*fit.values.values()], theirs.params, rtol=1e-3)
    assert_allclose([*fit.std.values()], theirs.bse, rtol=0.01)
    assert fit.log_likelihood == pytest.approx(theirs.llf, abs=1e-5)


def lag(pole, gain, r):
    return System(pole, gain), Noise(0.1, r)


def test_standard_errors_cover_the_truth():
    truth, rng = {"pole": 0.8, "gain": -2.0, "r": 0.5}, np.random.default_rng(0)
    plant, noise = lag(**truth)
    scores = []
    for _ in range(60):
        log = plant.simulate(rng.normal(size=300), noise=noise, seed=rng)
        fit = fit_model(lag, {"pole": 0.5, "gain": 1.0, "r": 1.0}, log.y, log.u)
        scores.append([(fit.values[name] - value) / fit.std[name] for name, value in truth.items()])
    assert 0.9 <= np.mean(np.abs(scores) < 1.96) <= 0.99
    assert 0.6 <= np.mean(np.abs(scores) < 1) <= 0.77


def spring(mass, stiffness, damping, force, deviation):
    A = [[0, 1], [-stiffness / mass, -damping / mass]]
    return System(A, [0, 1 / mass], [1, 0], Bw=[0, 1 / mass], dt=0).discretize(0.002), Noise(force, deviation**2)


@pytest.mark.parametrize("seed", range(4))
def test_guesses_ten_times_off_among_scales_far_apart(seed):
    truth = {"mass": 1e3, "stiffness": 1e7, "damping": 3e4, "force": 1e7, "deviation": 1e-3}
    (plant, noise), rng = spring(**truth), np.random.default_rng(seed)
    log = plant.simulate(np.repeat(rng.normal(0, 5e4, 40), 15), noise=noise, seed=rng)
    guess = {name: value * 10.0 ** rng.choice([-1, 1]) for name, value in truth.items()}
    fit = fit_model(spring, guess, log.y, log.u, bounds=dict.fromkeys(truth, (0, None)) if seed % 2 else None)
    assert all(abs(fit.values[name] - value) < 4 * fit.std[name] < 4 * value for name, value in truth.items())


def test_a_model_that_collapses_from_two_starts_is_tried_from_more():
    def room(air, wall, inner, outer, q, r):
        A = [[-1 / inner, 1 / inner], [1 / inner, -1 / inner - 1 / outer]] / np.array([[air], [wall]])
        return discretize(System(A, [1 / air, 0], [1, 0], dt=0), Noise(q, r, density=True), 0.5)

    truth, rng = {"air": 1.5, "wall": 15, "inner": 1, "outer": 5, "q": 2e-2, "r": 2.5e-3}, np.random.default_rng(4)
    plant, noise = room(**truth)
    log = plant.simulate(np.repeat(rng.choice([0, 4], 23), 10), noise=noise, seed=rng)
    guess = {name: value * (10 if name == "r" else 0.1) for name, value in truth.items()}
    with warnings.catch_warnings(action="ignore"):
        fit = fit_model(room, guess, log.y, log.u, bounds=dict.fromkeys(truth, (0, None)), P0=1)
    assert fit.log_likelihood > design_kalman(plant, noise, P0=1).run(log.y, log.u).log_likelihood


def test_a_log_with_its_own_times():
    def model(rate, density, r):
        return System(-rate, 1, dt=0), Noise(density, r, density=True)

    truth, rng = {"rate": 2.0, "density": 0.5, "r": 0.01}, np.random.default_rng(0)
    plant, noise = discretize(*model(**truth), 0.02)
    kept = np.sort(rng.choice(10_000, 800, replace=False))
    u = rng.normal(size=801)[np.searchsorted(kept, np.arange(10_000), side="right")]
    log = plant.simulate(u, noise=noise, seed=rng)
    fit = fit_model(model, {"rate": 20, "density": 0.05, "r": 0.1}, log.y[kept], log.u[kept], t=0.02 * kept)
    assert all(abs(fit.values[name] - value) < 3 * fit.std[name] < value for name, value in truth.items())


CONTINUOUS = {
    "continuous": {},
    "with a mass matrix": {"E": [[2, 1, 0], [0, 1, 0], [0, 0, 3]]},
    "with a fast part": {"E": np.diag([1, 1, 0]), "Bw": np.eye(3, 2)},
    "with a fault": {"Bf": [1, 0, 1]},
}


@pytest.mark.filterwarnings("ignore::lmiobs.LmiobsWarning")
@pytest.mark.parametrize("P0", [2.0, np.inf])
@pytest.mark.parametrize("kind", [*FAMILIES, *CONTINUOUS])
def test_what_is_kept_from_one_plant_to_the_next_leaves_the_likelihood_as_a_new_filter_has_it(kind, P0):
    rng, timed = np.random.default_rng(0), kind in CONTINUOUS
    y, u, t = rng.normal(size=(40, 3)), rng.normal(size=(40, 2)), rng.choice([0.25, 0.5], 40).cumsum()
    if timed:
        A, B, C = rng.normal(size=(3, 3)) - 3 * np.eye(3), rng.normal(size=(3, 2)), rng.normal(size=(2, 3))
        system, noise = System(A, B, C, np.ones((2, 2)), dt=0, **CONTINUOUS[kind]), Noise(0.5, 2, density=True)
    else:
        system, noise = random_plant(kind, 0)
        system = in_other_units(system, 0, 1)[0]
    y = np.where(rng.random(y.shape) < 0.1, np.nan, y)[:, : len(system.outputs)]
    hold, times = ("linear", {"t": t}) if timed else ("zero", {})
    replay = Replay({"y": y, "u": u, "h": np.diff(t, prepend=t[0])[:, None]}, 0.5, P0, hold)
    for name in ["A", "A", "B", "noise", "C", "A", "D", "Dv", "point", "Bw", "far", "A", "E", "noise"]:
        if name in ("noise", "far"):
            factor = 3.0 if name == "noise" else 1e-8
            noise = Noise(noise.Q * factor, noise.R * 1.5, density=timed)
        elif name == "point":
            system = system.replace(operating_point={"x": 1.0, "u": -1.0, "y": 2.0})
        else:
            old = getattr(system, name)
            system = system.replace(**{name: {i: 0.8 * old[i] for i in old} if isinstance(old, dict) else 0.8 * old})
        fresh = design_kalman(system, noise, x0=0.5, P0=P0, varying=True, hold=hold).run(y, u, **times)
        innovations, densities = replay.innovations(system, noise)
        alike = (np.isnan(innovations) == np.isnan(fresh.innovation)).all(axis=1)  # else another output was spent
        assert_allclose(innovations[alike], fresh.innovation[alike], rtol=1e-7, atol=1e-7, err_msg=name)
        assert_allclose(densities[alike], fresh.log_density[alike], rtol=1e-7, atol=1e-7, err_msg=name)
        assert_allclose(np.nansum(innovations**2, axis=1), np.nansum(fresh.innovation**2, axis=1), 1e-7, 1e-7)
        assert alike.any()


@pytest.mark.parametrize("guess", [(0.9, 1, 1), (0.1, 10, 0.1), (0.1, 0.1, 7), (0.5, 1e-3, 7), (0.5, 1e3, 0.07)])
def test_the_fit_does_not_depend_on_which_output_an_unknown_input_takes_up_at_the_guess(guess):
    def model(a, q, g):
        plant = System([[a, 0.2], [0, 0.5]], C=[[1, 0], [0, 1], [10, 10]], Df=[1, 0, -10 * g])
        return plant, Noise(q, [0.1, 0.1, 10])

    truth, f = {"a": 0.9, "q": 1.0, "g": 0.7}, 50 * np.random.default_rng(1).normal(size=(500, 1))
    plant, noise = model(**truth)
    y = plant.simulate(steps=500, noise=noise, f=f, seed=0).y
    fit = fit_model(model, dict(zip(truth, guess, strict=True)), y)
    assert fit.converged and all(abs(fit.values[name] - truth[name]) < 3 * fit.std[name] for name in truth)
    assert fit.log_likelihood == pytest.approx(fit_model(model, truth, y).log_likelihood, abs=0.01)


def test_a_family_with_a_curve():
    def model(drag, grip):
        def plant(speed):
            return System(1 - drag * speed, [[1, -0.2]], [[1], [1]], inputs=["u", "force"], outputs=["y", "slip"])

        curves = {"force": Curve("slip", [-9, -1, 1, 9], [-grip, -grip, grip, grip])}
        return Family(plant, parameters={"speed": Parameter([1, 5])}, curves=curves), Noise(1e-3, 1e-2)

    (family, noise), rng = model(0.05, 2.0), np.random.default_rng(0)
    log = family.simulate(rng.normal(size=500), p=rng.uniform(1, 5, 500), noise=noise, seed=rng)
    fit = fit_model(model, {"drag": 0.005, "grip": 0.2}, log.y, log.u, p=log.p, P0=1)
    assert fit.values == pytest.approx({"drag": 0.05, "grip": 2.0}, rel=0.05)
    measured, filtered, _ = fit.plot().axes[0].lines
    assert_allclose(filtered.get_ydata(), fit.estimate.x[:, 0])
    assert_allclose(measured.get_ydata(), log.y[:, 0])


LOG = System(0.8, 2).simulate(np.random.default_rng(0).normal(size=200), noise=Noise(0.1, 0.5), seed=1)


@pytest.mark.parametrize("combine", [np.multiply, np.add])
def test_constants_that_act_alike_are_named(combine):
    def model(pole, valve, pump, spare):
        return lag(pole, combine(valve, pump), 0.5)

    with pytest.warns(LmiobsWarning) as caught:
        fit = fit_model(model, {"pole": 0.5, "valve": 1, "pump": 3, "spare": 1}, LOG.y, LOG.u)
    told = " ".join(str(warning.message) for warning in caught)
    assert "cannot tell valve and pump apart" in told and "spare at zero or at any other" in told
    plain = fit_model(lambda pole, gain: lag(pole, gain, 0.5), {"pole": 0.5, "gain": 1}, LOG.y, LOG.u)
    assert fit.std == pytest.approx(
        {"pole": plain.std["pole"]} | dict.fromkeys(["valve", "pump", "spare"], np.inf), rel=0.02
    )
    assert fit.converged and fit.log_likelihood == pytest.approx(plain.log_likelihood)


def test_a_bound_is_never_crossed():
    def model(pole, gain, r):
        assert pole <= 0.6
        return lag(pole, gain, r)

    with pytest.warns(LmiobsWarning, match="taken pole to a bound"):
        fit = fit_model(model, {"pole": 0, "gain": 0, "r": 1}, LOG.y, LOG.u, bounds={"pole": (-1, 0.6)})
    assert fit.values["pole"] == pytest.approx(0.6) and np.isnan(fit.std["pole"]) and fit.std["gain"] < 0.2


def test_a_search_that_is_stopped_short_says_so():
    def model(pole):
        if pole > 0.6:
            raise ValueError("too slow")
        return lag(pole, 2, 0.5)

    with pytest.warns(LmiobsWarning, match="has not converged"):
        assert not fit_model(model, {"pole": 0.3}, LOG.y, LOG.u).converged


@pytest.mark.parametrize(
    ("model", "guess", "bounds", "message"),
    [
        (lag, {"pole": 1}, None, "fails at the guess: TypeError.*gain"),
        (lambda a: System(a), {"a": 1}, None, "must return a pair"),
        (lag, {"pole": 1, "gain": 1, "r": 1}, {"pole": (0, 0.5)}, "no room"),
        (lag, {"pole": 1, "gain": 1, "r": 1}, {"poles": (0, 2)}, "Did you mean 'pole'"),
        (lag, {"pole": np.nan}, None, "guess of pole"),
        (System(1), {"a": 1}, None, "must be a function"),
    ],
)
def test_a_wrong_request_is_named(model, guess, bounds, message):
    with pytest.raises(InputError, match=message):
        fit_model(model, guess, LOG.y, LOG.u, bounds=bounds)
