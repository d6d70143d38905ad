"""Delays of inputs and readings are sampled exactly, and those of the state to within the error that is reported."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag, expm

import lmiobs
from lmiobs import InputError, LmiobsWarning, Noise, System, design_kalman, discretize
from lmiobs.files.design_file import read_design
from lmiobs.model.discretization import judge_sampling
from lmiobs.model.nonlinear.equations import Equations
from lmiobs.model.system import as_system

DT, FINE = 0.1, 40  # every delay is a whole number of fine steps


def random_plant(seed, state_delays=(), algebraic=0, late_unknowns=False):
    """A plant whose first three states are slow and whose others are algebraic. Its lags count fine steps."""
    rng, n = np.random.default_rng(seed), 3 + algebraic

    def terms(rows, columns, count):
        return {int(lag): rng.normal(size=(rows, columns)) for lag in [0, *rng.integers(1, 5 * FINE, count)]}

    A = {0: block_diag(rng.normal(size=(3, 3)) - 3 * np.eye(3), -np.eye(algebraic))}
    A[0][:3, 3:], A[0][3:, :3] = 0.5 * rng.normal(size=(3, algebraic)), 0.5 * rng.normal(size=(algebraic, 3))
    for lag in state_delays:
        A[lag] = rng.normal(size=(n, n)) * np.r_[[0.5] * 3, [0.1] * algebraic][:, None]
    late = int(late_unknowns)
    known = {"A": A, "B": terms(n, 2, 2), "C": terms(2, n, 2), "D": terms(2, 2, 1)}
    return known | {"Bf": terms(n, 1, late), "Df": terms(2, 1, late)}


def fine_simulation(plant, u, f):
    """From rest. Each fine step is exact for the held inputs, and takes delayed states as cubic in time."""
    A, n, h, steps = plant["A"], len(plant["A"][0]), DT / FINE, FINE * len(u)
    solve = -np.linalg.inv(A[0][3:, 3:])
    to_slow = np.hstack([np.eye(3), A[0][:3, 3:] @ solve])
    slow_A, nodes = to_slow @ A[0][:, :3], np.linspace(0, 1, 4)
    chain = block_diag(h * slow_A, np.eye(12, k=3))  # the drive and its derivatives are further states
    chain[:3, 3:6] = h * np.eye(3)
    flows = np.array([expm(node * chain)[:3] for node in nodes])
    derivatives = np.linalg.inv(np.vander(nodes, increasing=True)) * np.array([1, 1, 2, 6])[:, None]

    def held(terms, signal, k):
        return sum(M @ signal[(k - lag) // FINE] for lag, M in terms.items() if k >= lag)

    x, slow = np.zeros((steps, 4, n)), np.zeros(3)  # x at the nodes of each fine step
    for k in range(steps):
        drive = np.tile(held(plant["B"], u, k) + held(plant["Bf"], f, k), (4, 1))
        drive += sum(x[k - lag] @ M.T for lag, M in A.items() if 0 < lag <= k)
        x[k, :, :3] = flows @ np.r_[slow, (derivatives @ drive @ to_slow.T).ravel()]
        x[k, :, 3:] = (x[k, :, :3] @ A[0][3:, :3].T + drive[:, 3:]) @ solve.T
        slow = x[k, -1, :3]
    y = [
        sum(M @ x[k - lag, 0] for lag, M in plant["C"].items() if k >= lag)
        + held(plant["D"], u, k)
        + held(plant["Df"], f, k)
        for k in range(0, steps, FINE)
    ]
    return x[::FINE, 0], np.array(y)


def sampled_and_errors(plant, seed, **options):
    """The plant in mixed equations and other units, sampled; and the relative error of each state and output."""
    rng, n = np.random.default_rng(seed), len(plant["A"][0])
    mix, units = rng.normal(size=(n, n)) + 3 * np.eye(n), 10.0 ** rng.uniform(-4, 4, n)
    left, right = dict.fromkeys(("A", "B", "Bf"), mix), dict.fromkeys("AC", units)
    matrices = {
        name: {lag * DT / FINE: left.get(name, np.eye(2)) @ M / right.get(name, 1) for lag, M in terms.items()}
        for name, terms in plant.items()
    }
    sampled = System(**matrices, E=mix * (np.arange(n) < 3) / units, dt=0).discretize(DT, **options)
    u, f = rng.normal(size=(60, 2)), rng.normal(size=(60, 1))
    u[0] = f[0] = 0  # so that the algebraic states start at rest too
    run, exact = sampled.simulate(u, f=f), np.hstack(fine_simulation(plant, u, f))
    return sampled, np.abs(np.c_[run.x[:, :n] / units, run.y] - exact).max(axis=0) / np.abs(exact).max(axis=0)


@pytest.mark.parametrize("late_unknowns", [False, True])
@pytest.mark.parametrize("algebraic", [0, 2])
@pytest.mark.parametrize("seed", range(3))
def test_late_inputs_and_readings_are_exact(seed, algebraic, late_unknowns):
    sampled, errors = sampled_and_errors(random_plant(seed, (), algebraic, late_unknowns), seed)
    assert errors.max() < 1e-9 and sampled.sampling_error == 0
    assert sampled.states[3 + algebraic :] == (("f1_before",) if late_unknowns else ())


@pytest.mark.filterwarnings("ignore:.*response is off")
@pytest.mark.parametrize("algebraic", [0, 1])
@pytest.mark.parametrize("delays", [[120], [40, 280], [137], [13], [95, 230]])
def test_state_delays_are_within_the_error_that_is_reported(delays, algebraic):
    sampled, errors = sampled_and_errors(random_plant(sum(delays), delays, algebraic), 0)
    assert errors.max() <= sampled.sampling_error
    assert sampled.sampling_error < (1e-4 if delays[0] % FINE == 0 else 100 * errors.max())


def test_a_smaller_tolerance_keeps_more_lags_and_is_more_accurate():
    results = [sampled_and_errors(random_plant(0, [120]), 0, tolerance=share) for share in (1e-3, 1e-6, 1e-11)]
    assert (np.diff([len(sampled.A) for sampled, _ in results]) > 0).all()
    assert all(errors.max() <= sampled.sampling_error for sampled, errors in results[:2])
    assert results[-1][1].max() < 1e-9


def gu(delay):
    """K. Gu's example, which is stable up to a delay of 6.1726."""
    return System({0: np.diag([-2, -0.9]), delay: [[-1, 0], [-1, -1]]}, dt=0)


@pytest.mark.parametrize(("delay", "is_stable"), [(6.1, True), (6.25, False), (6.17, True), (6.18, False)])
def test_gus_example_keeps_its_stability(delay, is_stable):
    A = gu(delay).discretize(0.05).A
    polynomial = np.zeros(max(A) + 2)  # the plant is triangular, and only its second state can be unstable
    polynomial[0], polynomial[np.array([*A]) + 1] = 1, [-matrix[1, 1] for matrix in A.values()]
    assert (np.abs(np.roots(polynomial)).max() < 1) == is_stable


@pytest.mark.parametrize(
    ("system", "dt", "options", "message"),
    [
        (gu(6.3), 1, {}, "unstable, but would be stable"),
        (System({0: 0.5, 0.1: -2.5, 0.3: 1}, dt=0), 0.1, {"tolerance": 0}, "between 0 and 1"),
        (System({0: -np.eye(2), 1: [[0, 0], [1, 1.5]]}, E=np.diag([1, 0]), dt=0), 1, {}, "gain below 1"),
        (System({0: np.eye(2), 1: [[0, 0], [0.5, 0]]}, E=[[0, 1], [0, 0]], dt=0), 1, {}, "index is above 1"),
        (System(-1, {1e9: 1}, dt=0), 1, {}, "Sample more slowly"),
    ],
)
def test_what_cannot_be_sampled_is_refused(system, dt, options, message):
    with pytest.raises(InputError, match=message):
        system.discretize(dt, **options)


def test_a_large_error_warns_and_stays_with_the_plant(tmp_path):
    with pytest.warns(LmiobsWarning, match="response is off by up to"):
        sampled = gu(2.2).discretize(0.5)
    lmiobs.save(design_kalman(sampled, Noise(1, 1)), tmp_path / "gu.json")
    for copy in (pickle.loads(pickle.dumps(sampled)), lmiobs.load(tmp_path / "gu.json").system):
        assert copy.sampling_error == sampled.sampling_error > 0.01


def test_a_loop_that_conserves_its_mass_still_does():
    sampled = System({0: [[-1, 0], [1, -2]], 1.03: [[0, 2], [0, 0]]}, dt=0).discretize(0.02, tolerance=1e-3)
    assert np.abs(np.linalg.eigvals(sum(sampled.A.values())) - 1).min() < 1e-9


@pytest.mark.parametrize("lags", [{0: -1, 0.5: 0.3}, {0: -0.5, 1e-6: -0.5}])
def test_a_density_is_gathered_under_a_state_delay(lags):
    sampled, gathered = discretize(System(lags, {0.25: 1}, dt=0), Noise(2, 1, density=True), 0.1)
    assert gathered.Q.item() == pytest.approx(1 - np.exp(-0.2), rel=1e-4) and sampled.Bw.item() == 1


def test_a_late_unknown_input_is_estimated():
    plant = System(-np.diag([1, 0.5]), Bf={0.12: [1, 0], 0.33: [0, 1]}, unknowns=["leak"], dt=0)
    with pytest.raises(InputError, match="Discretise it first"):
        design_kalman(plant, Noise(1, 1, density=True))
    sampled, noise = discretize(plant, Noise(1e-12, 1e-12, density=True), 0.1)
    run = sampled.simulate(f=np.sin(np.arange(50)), noise=noise, seed=0)
    estimate = design_kalman(sampled, noise).run(run.y)
    assert_allclose(estimate.f[10:-5], run.f[10:-5], atol=1e-3)


def test_linear_equations_are_sampled_as_their_system_is():
    text = "der(x) = -x + 0.3 * delay(x, 0.4) + delay(u, 0.25) + delay(leak, 0.15)"
    equations = Equations(text, states=["x"], outputs=["x"], inputs=["u"], unknowns=["leak"])
    system = System({0: -1, 0.4: 0.3}, {0.25: 1}, Bf={0.15: 1}, dt=0)
    u, f = np.random.default_rng(0).normal(size=(2, 40))
    expected = system.discretize(0.1, 1e-9).simulate(u, f=f).x
    assert_allclose(as_system(equations.discretize(0.1, 1e-9)).simulate(u, f=f).x, expected, atol=1e-14)
    assert_allclose(discretize(equations, Noise(1, 1, density=True), 0.1, 1e-9)[0].simulate(u, f=f).x, expected)


def test_a_sampling_by_other_means_is_judged_too():
    system = System({0: -1, 0.4: 0.3}, 1, dt=0)
    assert judge_sampling(system, system.discretize(0.1)) < 1e-5
    with pytest.warns(LmiobsWarning, match="off by up to"):
        assert 0.02 < judge_sampling(system, System({0: 0.9, 4: 0.03}, 0.1, dt=0.1)) < 0.2
    with pytest.raises(InputError, match="stable, but would be unstable"):
        judge_sampling(system, System({0: 0.9, 4: 0.2}, 0.1, dt=0.1))


def lag_plant(dead_time, where="B"):
    terms = {"A": -0.5, "B": 1.0, "C": 1.0} | {where: {0: -0.5, dead_time: 0.2} if where == "A" else {dead_time: 1.0}}
    return System(**terms, dt=0).discretize(0.2)


@pytest.mark.filterwarnings("ignore:.*response is off")
@pytest.mark.parametrize("where", "ABC")
def test_a_family_has_a_dead_time_as_its_parameter(where, tmp_path):
    points = lmiobs.Parameter(np.linspace(0.4, 1, 4), rate=0.01)
    family = lmiobs.Family(lambda dead_time: lag_plant(dead_time, where), parameters={"dead_time": points})
    assert family.interpolation_error < 0.05
    u, noise = np.sign(np.sin(np.arange(100) / 3)), Noise(1e-6, 1e-6)
    run = lag_plant(0.73, where).simulate(u, noise=noise, seed=0)
    lmiobs.save(design_kalman(family, noise, P0=0), tmp_path / "family.json")
    estimate = lmiobs.load(tmp_path / "family.json").run(run.y, u, p=np.full(100, 0.73))
    assert_allclose(estimate.x, run.x, atol=0.01)


DESIGNS = Path(__file__).parent.parent / "designs"


def test_theorem_1_certifies_the_reactor_without_stacking_its_delay():
    observer = lmiobs.design_from_file(DESIGNS / "recycle_reactor.toml")
    plant = observer.system
    assert observer.certificate.verify() and observer.order <= len(plant.states) and plant.state_delay > 50
    u = np.sin(np.arange(600) / 20)
    run = plant.simulate(u, x0=[1, 0.5])
    assert_allclose(observer.run(run.y, u).x[-1], run.x[-1], atol=1e-4)


@pytest.mark.filterwarnings("ignore:.*response is off")
@pytest.mark.parametrize("where", "ABC")
@pytest.mark.parametrize("guess", [0.53, 0.93])
def test_a_fit_finds_a_dead_time(where, guess):
    def model(dead_time):
        return lag_plant(dead_time, where), Noise(1e-5, 1e-4)

    u = np.repeat(np.random.default_rng(0).normal(size=60), 5)
    run = lag_plant(0.73, where).simulate(u, noise=Noise(1e-5, 1e-4), seed=0)
    fit = lmiobs.fit_model(model, {"dead_time": guess}, run.y, u)
    assert fit.converged and abs(fit.values["dead_time"] - 0.73) < 4 * fit.std["dead_time"] < 0.05


@pytest.mark.parametrize("sign", [1, -1])
def test_the_columns_dead_times_are_recovered_from_guesses_a_sample_off(sign):
    design = read_design(DESIGNS / "wood_berry.toml")
    truth, noise = design.model.guess, design.models["noise"]
    u = np.repeat(np.random.default_rng(0).normal(size=(100, 3)), 6, axis=0)
    run = design.system.simulate(0.1 * u, noise=noise, seed=1)
    guess = {name: max(value + 60 * sign * (-1) ** i, 1) for i, (name, value) in enumerate(truth.items())}
    fit = lmiobs.fit_model(lambda **times: design.model.build(times), guess, run.y, run.u, bounds=design.model.bounds)
    assert fit.converged and len(truth) == 6
    assert all(abs(fit.values[name] - truth[name]) < 4 * fit.std[name] < 30 for name in truth)
