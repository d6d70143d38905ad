"""On a nonlinear plant the filter is the textbook's, and the smoother and the MHE find what IPOPT does."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import lmiobs
from lmiobs import (
    Bounds,
    Curve,
    Equations,
    Family,
    Noise,
    Status,
    System,
    design_kalman,
    design_mhe,
    design_predictor,
    smooth,
)

from .nonlinear import RandomPlant, arrival, ipopt, random_plant, reactor, textbook_filter, updated_covariance

pytestmark = pytest.mark.filterwarnings("ignore:.*standard deviations")


def assert_near(actual, expected, units=1.0, tolerance=1e-9):
    assert_allclose(actual / units, expected / units, rtol=0, atol=tolerance)


@pytest.mark.parametrize("seed", range(18))
def test_the_filter_and_the_predictor_are_the_textbooks(seed):
    plant = random_plant(seed)
    y, u = plant.log(40)
    x, P, following, residual = textbook_filter(plant, y, u, **plant.prior)
    result = design_kalman(plant.equations, plant.noise, **plant.prior).run(y, u)
    assert_near(result.x, x, plant.units)
    assert_near(result.cov, P, np.outer(plant.units, plant.units))
    assert_near(result.residual, residual, np.sqrt(np.diag(plant.R)), 1e-8)
    predicted = design_predictor(plant.equations, plant.noise, **plant.prior).run(y, u)
    assert_near(predicted.x[1:], following[:-1], plant.units)


@pytest.mark.parametrize("seed", range(12))
def test_ipopt_stays_at_the_smoothers_trajectory(seed):
    plant = random_plant(seed)
    y, u = plant.log(25)
    result = smooth(plant.equations, plant.noise, y, u, **plant.prior)
    assert not (result.status & Status.NOT_CONVERGED).any()
    assert_near(result.x, ipopt(plant, y, u, **plant.prior, start=result.x), plant.units, 1e-5)


@pytest.mark.parametrize("seed", range(18))
def test_ipopt_stays_at_the_window(seed):
    plant, horizon, box, huber = random_plant(seed), seed % 5, 0.8, 1.0 if seed % 4 == 0 else None
    y, u = plant.log(14)
    y[-3] += 10 * np.sqrt(np.diag(plant.R))  # an outlier
    # With fewer noises than states, a hard bound can clash with the prior.
    bounds = None if plant.noises else Bounds(x=(-box * plant.units, box * plant.units))
    mhe = design_mhe(plant.equations, plant.noise, horizon=horizon, bounds=bounds, huber=huber, **plant.prior)
    estimates = [mhe.step(*sample) for sample in zip(y, u, strict=True)]
    assert not any(estimate.status & Status.NOT_CONVERGED for estimate in estimates)
    window, (g, h) = mhe.window(), plant.functions
    old, new = slice(window.start), slice(window.start, None)
    prior = arrival(plant, y[old], u[old], [estimate.x for estimate in estimates[old]], **plant.prior)
    best = ipopt(plant, y[new], u[new], **prior, start=window.x, box=bounds and box, huber=huber)
    assert_near(window.x, best, plant.units, 1e-5)

    following = [g(*sample)[0].full().ravel() for sample in zip(window.x, u[new], window.w, strict=True)]
    assert_near(window.x[1:], np.reshape(following[:-1], (-1, len(plant.units))), plant.units, 1e-8)
    read = np.array([h(*sample)[0].full().ravel() for sample in zip(window.x, u[new], strict=True)]) + window.v
    assert_near(np.where(np.isnan(y[new]), np.nan, read), y[new], np.sqrt(np.diag(plant.R)), 1e-6)


@pytest.mark.parametrize("iterations", [None, 1])
def test_the_mhe_finds_the_reactors_state_where_the_filter_fails(iterations):
    plant, noise, prior = reactor()
    mhe = design_mhe(plant, noise, horizon=10, bounds=Bounds(x=(0, None)), iterations=iterations, **prior)
    runs = [plant.simulate(steps=120, x0=[0.5, 0.05, 0], noise=noise, seed=seed) for seed in range(10)]

    def error(estimator):
        results = [estimator.run(run.y) for run in runs]
        assert not any(result.status.any() for result in results)
        return np.sqrt(np.mean([(result.x - run.x)[40:] ** 2 for result, run in zip(results, runs, strict=True)]))

    assert error(mhe) <= 0.005 and error(design_kalman(plant, noise, **prior)) > 0.3
    assert (mhe.run(runs[0].y).iterations.max() == 1) == (iterations == 1)


def test_another_solver_agrees():
    plant, noise, prior = reactor()
    y = plant.simulate(steps=6, x0=[0.5, 0.05, 0], noise=noise, seed=0).y
    own, other = (
        design_mhe(plant, noise, horizon=3, bounds=Bounds(x=(0, None)), solver=solver, **prior).run(y)
        for solver in (None, "CLARABEL")
    )
    assert own.active.any()
    assert_near(own.x, other.x, tolerance=1e-5)


def test_a_curve_is_linearised_at_the_estimate():
    knots = np.linspace(-4, 4, 801)
    model = System(np.eye(2) / 2, [[0], [1]], [[1, 0], [0, 1], [1, 0]], inputs=["c"], outputs=["y1", "y2", "q"])
    family, noise = (
        Family(model, curves={"c": Curve("q", knots, np.tanh(3 * knots))}),
        Noise([0.05, 1e-4], [1e-4, 1e-2]),
    )
    run = family.simulate(steps=3000, noise=noise, seed=0)
    for estimator in (design_kalman(family, noise), design_mhe(family, noise, horizon=3)):
        result = estimator.run(run.y)
        assert np.sqrt(np.mean((result.x - run.x)[10:, 1] ** 2)) < 0.029 and not result.status.any()


@pytest.mark.parametrize("seed", range(4))
def test_a_window_meets_the_equations_also_on_a_corner(seed):
    """The sensor's slope jumps at zero, and these readings pull the most likely state there."""
    text = "next(x) = 0.7 * x + table(x, [-1, 0, 1], [0.2, 0, 0.1])\ny = max(x, 3 * x)\nz = x"
    plant, noise, corners = Equations(text, states=["x"], outputs=["y", "z"]), Noise(0.1, [0.3, 0.1]), 0
    mhe = design_mhe(plant, noise, horizon=4, x0=2 * (-1) ** seed)
    for k, reading in enumerate(y := np.random.default_rng(seed).normal([-0.6, 0.4], 0.3, (60, 2))):
        assert mhe.step(reading).status == Status.OK
        window = mhe.window()
        x = window.x[:, 0]
        assert_near(x[1:], (0.7 * x + np.where(x < 0, -0.2, 0.1) * x + window.w[:, 0])[:-1], tolerance=1e-4)
        assert_near(np.c_[np.maximum(x, 3 * x), x] + window.v, y[window.start : k + 1], tolerance=1e-4)
        corners += np.abs(x).min() < 1e-5
    assert corners


def test_a_step_that_does_not_converge_is_flagged_and_later_ones_recover():
    """No state gives this reading, so Newton's method for the unknown input runs off."""
    plant = Equations("next(x) = x / 2\ny = x\nz = f**2 + f + x", states=["x"], unknowns=["f"], outputs=["y", "z"])
    noise, f = Noise(1e-2, [1e-2, 0]), np.linspace(0.5, 1, 20)
    run = plant.simulate(f=f, noise=noise, seed=0)
    run.y[8, 1] = -50
    for estimator in (design_kalman(plant, noise), design_mhe(plant, noise, horizon=0)):
        result = estimator.run(run.y)
        assert np.flatnonzero(result.status & Status.NOT_CONVERGED).tolist() == [8] and np.isfinite(result.x).all()
        assert_near((result.f**2 + result.f + result.x)[12:, 0], run.y[12:, 1], tolerance=1e-6)


DIODE = "next(v) = v + 0.1 * (u - i)\n0 = i + 0.1 * i**3 - exp(v) + 1\ny = i + v**2"


def test_estimates_meet_the_algebraic_equations():
    plant, noise = Equations(DIODE, states=["v", "i"], inputs=["u"], outputs=["y"]), Noise(1e-3, 1e-2)
    run, prior = (
        plant.simulate(1 + np.sin(np.arange(60) / 5), x0=[1, 0], noise=noise, seed=0),
        {"P0": [1, np.inf], "x0": 0.5},
    )
    assert_near(run.x[:, 1] + 0.1 * run.x[:, 1] ** 3, np.exp(run.x[:, 0]) - 1)
    results = [
        each.run(run.y, run.u)
        for each in (design_kalman(plant, noise, **prior), design_mhe(plant, noise, horizon=3, **prior))
    ]
    for result in (*results, smooth(plant, noise, run.y, run.u, **prior)):
        v, i = result.x.T
        assert_near(i + 0.1 * i**3, np.exp(v) - 1)
        assert not result.status.any() and np.abs(result.x - run.x)[5:].max() < 0.15


@pytest.mark.parametrize(("equation", "guess", "root"), [("log(z) - x", 2, 1), ("z**2 - 4 - x", -1, -2)])
def test_the_x0_of_a_state_that_is_wholly_unknown_is_the_first_guess(equation, guess, root):
    plant = Equations(f"der(x) = -x\n0 = {equation}", states=["x", "z"], outputs=["x"]).discretize(0.1)
    noise, y, prior = Noise(1e-4, 1e-4), np.zeros(3), {"x0": [0, guess], "P0": [1, np.inf]}
    estimators = design_kalman(plant, noise, **prior), design_mhe(plant, noise, horizon=2, **prior)
    for result in (*(estimator.run(y) for estimator in estimators), smooth(plant, noise, y, **prior)):
        assert_near(result.x[:, 1], root, tolerance=1e-6)


def test_a_windows_residual_is_the_filters_where_an_input_makes_algebraic_states_jump():
    plant = Equations("der(x) = z - x\n0 = sinh(z) - x - u", states=["x", "z"], inputs=["u"], outputs=["z"])
    plant, noise, u = plant.discretize(0.1), Noise(1e-6, 1e-6), 20 * (-1.0) ** np.arange(12)
    y, prior = plant.simulate(u, noise=noise, seed=0).y, {"P0": [1e-6, np.inf]}
    expected = design_kalman(plant, noise, **prior).run(y, u).residual
    assert_near(design_mhe(plant, noise, horizon=3, **prior).run(y, u).residual, expected, tolerance=1e-6)


def test_a_spare_equation_is_met_too():
    text = "next(c) = c - 0.1 * s\nnext(s) = s + 0.1 * c\n0 = c**2 + s**2 - 1\ny = c"
    plant, angle = Equations(text, states=["c", "s"], outputs=["y"]), 0.1 * np.arange(50)
    for design in (design_kalman, lambda *given, **prior: design_mhe(*given, horizon=3, **prior)):
        result = design(plant, Noise(1e-3, 1e-3), x0=[0.9, 0.2], P0=0.1).run(np.cos(angle))
        assert_near(np.hypot(*result.x.T), 1.0, tolerance=1e-8)
        assert_near(result.x[10:, 1], np.sin(angle[10:]), tolerance=0.03)


@pytest.mark.parametrize("continuous", [False, True])
def test_an_unknown_input_that_acts_nonlinearly_is_recovered(continuous):
    text = "{}(a) = b - 0.5 * a + (1 + a**2) * (f + f**3) / 5\n{}(b) = -0.3 * b + sin(a)\nya = a\nyb = b"
    plant = Equations(
        text.replace("{}", "der" if continuous else "next"), states=["a", "b"], unknowns=["f"], outputs=["ya", "yb"]
    )
    plant, noise = plant.discretize(0.2) if continuous else plant, Noise(1e-8, 1e-8)
    run = plant.simulate(f=np.repeat([0.2, -0.9, 0.7], 5), x0=[0.1, 0.2])
    results = [design_kalman(plant, noise).run(run.y), design_mhe(plant, noise, horizon=2).run(run.y)]
    for result in (*results, smooth(plant, noise, run.y)):
        assert_near(result.f[:-1], run.f[:-1], tolerance=1e-5)
        assert np.isnan(result.f[-1]).all() and not (result.status & Status.NOT_CONVERGED).any()


def test_delays_give_the_filter_of_the_stacked_plant():
    texts = ["0.5 * x0 + sin(x2) + u * x1", "x0", "x1"], ["x0 + tanh(x1)"]
    stacked = RandomPlant(*texts, [], np.ones(3), np.diag([0.01, 0, 0]), np.eye(1) / 100)
    text = "next(x) = 0.5 * x + sin(delay(x, 2)) + delay(u, 1) * delay(x, 1)\ny = x + delay(tanh(x), 1)"
    plant, noise = Equations(text, states=["x"], inputs=["u"], outputs=["y"]), Noise(0.01, 0.01)
    run = plant.simulate(0.3 * np.sin(np.arange(30)), x0=1, noise=noise, seed=0)
    expected = textbook_filter(stacked, run.y, np.vstack([[0], run.u[:-1]]), np.full(3, 0.8), np.eye(3))[0]
    assert_near(design_kalman(plant, noise, x0=0.8).run(run.y, run.u).x[:, 0], expected[:, 0])
    assert_near(design_kalman(plant, noise, x0=0.8, lag=2).run(run.y, run.u).x[:-2, 0], expected[2:, 2])


@pytest.mark.parametrize("seed", range(4))
def test_a_nearly_linear_plant_gives_its_systems_estimates(seed):
    """With correlated noise that reaches an output, a late input, an unknown input and an algebraic equation."""
    text = """
    next(a) = 0.8 * a + 0.2 * c + delay(u, 2) + w1 + f + tiny * sin(a)
    next(b) = 0.3 * delay(a, 1) + 0.5 * b + w2
    0 = c - a + 0.5 * b + u + w2 / 2
    y1 = a + w1 / 3 + 0.1 * u
    y2 = b + c + delay(b, 1)
    """
    names = {
        "states": ["a", "b", "c"],
        "inputs": ["u"],
        "unknowns": ["f"],
        "outputs": ["y1", "y2"],
        "noises": ["w1", "w2"],
    }
    linear, curved = (Equations(text, **names, constants={"tiny": tiny}) for tiny in (0, 1e-13))
    rng, noise = np.random.default_rng(seed), Noise([1, 2], [0.5, 1], [[0.2, 0], [0.1, -0.3]])
    y, u, prior = rng.normal(size=(25, 2)), rng.normal(size=25), {"P0": [1, np.inf, 3] if seed % 2 else 2}
    y[rng.random(y.shape) < 0.15] = np.nan
    more = {"changes": {"R": rng.uniform(0.5, 2, (25, 2))}} if seed > 1 else {}
    bounds = Bounds(x=(-1, 1), w=(-1, 1), soft={"x": 10, "w": 10})
    assert linear.is_linear and not curved.is_linear
    for estimate in (
        lambda plant: design_kalman(plant, noise, **prior).run(y, u, **more),
        lambda plant: design_kalman(plant, noise, lag=2, **prior).run(y, u, **more),
        lambda plant: design_kalman(plant, noise, use_algebraic=False, **prior).run(y, u, **more),
        lambda plant: design_predictor(plant, noise, **prior).run(y, u, **more),
        lambda plant: design_mhe(plant, noise, horizon=3, bounds=bounds, **prior).run(y, u, **more),
        lambda plant: smooth(plant, noise, y, u, **prior, **more),
    ):
        expected, result = estimate(linear), estimate(curved)
        for name in ("x", "f", "cov", "status", "f_std"):
            if getattr(expected, name, None) is not None:
                assert_near(getattr(result, name), getattr(expected, name), tolerance=1e-7)


@pytest.mark.parametrize("hold", ["zero", "linear"])
def test_a_log_with_its_own_times_gives_the_continuous_discrete_filter(hold):
    text = "der(a) = b\nder(b) = u - 4 * sin(a) - 0.3 * b + (1 + a**2) * w\ny = a + a**3"
    plant, rng = Equations(text, states=["a", "b"], inputs=["u"], outputs=["y"], noises=["w"]), np.random.default_rng(0)
    t, u = np.cumsum(rng.choice([0, 0.05, 0.3, 0.9], 25)), rng.normal(size=25)
    y, noise = np.sin(t) + 0.1 * rng.normal(size=25), Noise(0.05, 0.01, density=True)

    def rates(time, values, k):
        (a, b), P = values[:2], values[2:].reshape(2, 2)
        A, G = np.array([[0, 1], [-4 * np.cos(a), -0.3]]), np.array([0, 1 + a**2])
        given = np.interp(time, t[k : k + 2], u[k : k + 2]) if hold == "linear" else u[k]
        return np.r_[b, given - 4 * np.sin(a) - 0.3 * b, (A @ P + P @ A.T + 0.05 * np.outer(G, G)).ravel()]

    x, P, expected = np.zeros(2), np.eye(2), []
    for k in range(25):
        if k and t[k] > t[k - 1]:
            values = solve_ivp(rates, t[k - 1 : k + 1], np.r_[x, P.ravel()], args=(k - 1,), rtol=1e-10, atol=1e-12).y[
                :, -1
            ]
            x, P = values[:2], values[2:].reshape(2, 2)
        K, P = updated_covariance(P, np.array([[1 + 3 * x[0] ** 2, 0]]), np.eye(1) / 100)
        expected.append(x := x + K[:, 0] * (y[k] - x[0] - x[0] ** 3))
    assert_near(design_kalman(plant, noise, hold=hold).run(y, u, t=t).x, np.array(expected), tolerance=2e-3)
    mhe = design_mhe(plant, noise, horizon=30, hold=hold).run(y, u, t=t)
    assert_near(mhe.x[-1], smooth(plant, noise, y, u, t=t, hold=hold).x[-1], tolerance=1e-5)


def test_white_noise_is_gathered_as_for_a_stiff_linear_plant():
    text = "der(a) = -1e4 * (a - c) + u + tiny * sin(a)\n2 * der(b) = a - b\n0 = c + b / 2\ny = a + b"
    names = {"states": ["a", "b", "c"], "inputs": ["u"], "outputs": ["y"]}
    linear, curved = (Equations(text, **names, constants={"tiny": tiny}) for tiny in (0, 1e-13))
    rng, noise, prior = np.random.default_rng(0), Noise([100, 1], 0.01, density=True), {"P0": [1, 1, np.inf]}
    y, u, t = rng.normal(size=12), rng.normal(size=12), np.cumsum(10 ** rng.uniform(-5, 1.5, 12))
    expected, result = (design_kalman(plant, noise, **prior).run(y, u, t=t) for plant in (linear, curved))
    assert_near(result.x, expected.x, tolerance=1e-6)
    expected, result = (
        design_kalman(*lmiobs.discretize(plant, noise, 0.3), **prior).run(y, u) for plant in (linear, curved)
    )
    assert_near(result.cov, expected.cov, tolerance=1e-6)


@pytest.mark.parametrize(
    "design", [design_kalman, lambda *given, **prior: design_mhe(*given, horizon=4, **prior), None]
)
def test_an_angle_wraps_without_a_trace(design):
    text, names = (
        "next(angle) = angle + speed\nnext(speed) = speed",
        {"states": ["angle", "speed"], "outputs": ["angle"]},
    )
    plain, wrapping, noise = Equations(text, **names), Equations(text, **names, angles=["angle"]), Noise(1e-4, 1e-2)
    run, wrapped = (plant.simulate(steps=300, x0=[3, 0.7], noise=noise, seed=0) for plant in (plain, wrapping))
    prior = {"x0": [3.1, 0.6], "P0": 0.1}
    expected, result = (
        design(plant, noise, **prior).run(y) if design else smooth(plant, noise, y, **prior)
        for plant, y in ((plain, run.y), (wrapping, wrapped.y))
    )
    assert max(np.abs(each).max() for each in (result.x, wrapped.x, wrapped.y)) <= np.pi < expected.x.max()
    assert_near(np.exp(1j * result.x), np.exp(1j * expected.x), tolerance=1e-8)
    if design:
        estimator = design(wrapping, noise, **prior)
        for reading in wrapped.y:
            estimator.step(reading)
        assert np.abs(estimator.get_state()["mean"]).max() < 3 * np.pi


def test_an_angle_on_a_spring_keeps_its_turns():
    text, names = "next(angle) = 0.9 * angle + 1\ny = angle", {"states": ["angle"], "outputs": ["y"]}
    plant = Equations(text, **names, angles=["angle"])
    result = design_kalman(plant, Noise(1e-4, 1e-2), x0=10, P0=0.1).run(np.full(20, 10.0))
    assert_near(result.x, 10 - 4 * np.pi)
