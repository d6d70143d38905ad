"""A fixed-gain observer converges to the plant, online as in a replay, and survives gaps."""

import json
import subprocess
import sys

import numpy as np
import pytest
from scipy.signal import dlsim

from lmiobs import InputError, Noise, Observer, Status, System, design_from_file, design_observer

from .plants import CASES, FAMILIES, ROOT, case, data_file, in_other_units, random_plant

assert_close = np.testing.assert_allclose


@pytest.mark.parametrize("name", CASES)
def test_it_converges_on_every_case_with_the_least_lags(name):
    given = case(name)
    observer, clean = design_observer(given.system, decay=0.75, x0=1.0), given.clean
    result = observer.run(clean.y, clean.u)
    assert (observer.lag, observer.f_lag) == (given.expected.lag, given.expected.f_lag)
    assert_close(result.x[52:57], clean.x[52:57], atol=1e-4)
    assert_close(result.f[52:57], clean.f[52:57], atol=1e-4)
    assert np.isnan(result.x).any(axis=1).sum() == observer.lag


@pytest.mark.parametrize("family", FAMILIES)
def test_step_run_and_dlsim_agree_about_an_operating_point(family):
    system, noise = random_plant(family, 0)
    system = system.replace(operating_point={"x": 3.0, "u": -1.0, "y": 2.0})
    observer = design_observer(system, noise=noise, method="stacked", x0=1.0)
    rng, n = np.random.default_rng(0), len(system.states)
    y, u = rng.normal(size=(30, len(system.outputs))), rng.normal(size=(30, 2))
    steps = [observer.step(*sample) for sample in zip(y, u, strict=True)]
    x, f = np.array([step.x for step in steps]), np.array([step.f for step in steps])
    replay = dlsim((*observer.state_space(), 1), np.hstack([u + 1, y - 2]), x0=observer.z0())[1]
    lag, f_lag = observer.lag, observer.f_lag
    assert np.isnan(x[:lag]).all() and np.isnan(f[:f_lag]).all()
    assert all(step.status == Status.UNDETERMINED for step in steps[: max(lag, f_lag)])
    assert_close(x[lag:], replay[lag:, :n] + 3, atol=1e-9)
    assert_close(f[f_lag:], replay[f_lag:, n:], atol=1e-9)
    assert np.array_equal(observer.run(y, u).x[: 30 - lag], x[lag:])


def test_an_ordinary_plant_has_the_textbook_observer_in_its_own_units():
    system = in_other_units(random_plant("ordinary", 0)[0], 0)[0]
    system = System(np.linalg.solve(system.E, system.A), np.linalg.solve(system.E, system.B), system.C, system.D)
    observer = design_observer(system, decay=0.6, x0=1.0)
    rng, z, K = np.random.default_rng(0), np.ones(observer.order), observer.gain
    y, u = rng.normal(size=(20, len(system.outputs))), rng.normal(size=(20, 2))
    y[3], y[7, 0] = np.nan, np.nan
    result = observer.run(y, u)
    for k in range(20):
        assert_close(result.x[k], z, rtol=1e-8)
        z = system.A @ z + system.B @ u[k] + K @ np.nan_to_num(y[k] - system.C @ z - system.D @ u[k])
    assert np.flatnonzero(result.status == Status.MISSING).tolist() == [3, 7]
    assert_close(observer.to_control().A, system.A - K @ system.C, rtol=1e-9)
    assert observer.covariance is None and result.cov is None


@pytest.mark.parametrize("name", CASES)
def test_it_recovers_from_a_gap(name):
    given = case(name)
    observer, y = design_observer(given.system, decay=0.6, x0=1.0), given.clean.y.copy()
    y[0], y[8:11], y[13, 0] = np.nan, np.nan, np.nan
    result = observer.run(y, given.clean.u)
    assert np.flatnonzero(result.status & Status.MISSING).tolist() == [0, 8, 9, 10, 13]
    assert np.isfinite(result.x[:57]).all()
    assert_close(result.x[56], given.clean.x[56], atol=1e-5)
    assert_close(result.f[56], given.clean.f[56], atol=1e-5)


def mixed_degrees():
    """Two faults, which reach the outputs after one sample and after three."""
    A = 0.5 * np.eye(4) + np.diag([0.0, 1, 1], 1)
    return System(A, np.ones((4, 2)), np.eye(4)[:2], Bf=np.eye(4)[:, [0, 3]])


@pytest.mark.parametrize(
    "system", [random_plant(family, 1)[0] for family in ("fault", "late_fault")] + [mixed_degrees()]
)
@pytest.mark.parametrize("spread", [0, 3])
def test_a_gap_costs_nothing_while_the_fault_is_constant(system, spread):
    rng = np.random.default_rng(0)
    log = system.simulate(rng.normal(size=(90, 2)), f=np.ones((90, len(system.unknowns))))
    system, units = in_other_units(system, 0, spread)
    y = log.y * units.y
    y[70:74], y[78, 0] = np.nan, np.nan
    result = design_observer(system, decay=0.5).run(y, log.u)
    assert_close(result.x[65:85] / units.x, log.x[65:85], atol=1e-7 * np.abs(log.x).max())


def test_an_endless_gap_on_an_unstable_plant_leaves_the_state_finite():
    observer = design_observer(System([[2.0]]), decay=0.1, x0=1.0)
    result = observer.run(np.concatenate([np.full(3000, np.nan), np.zeros(300)]))
    assert np.isfinite(result.x).all() and abs(result.x[-1, 0]) < 1e-9


def test_a_long_delay_needs_no_stacking():
    system = System({0: [[1.1]], 20_000: [[0.2]]}, {7: [[1.0]]}, C={0: [[1.0]], 20_000: [[0.1]]})
    observer = design_observer(system)
    assert (observer.method, observer.order) == ("delay", 1) and observer.spectral_radius < 1
    with pytest.raises(InputError, match="form with lags"):
        observer.state_space()


def test_the_spectral_radius_of_a_long_delay():
    A = {0: np.diag([0.0, 0.3]), 4000: np.diag([0.5, 0.1])}
    observer = design_observer(System(A, C=np.zeros((0, 2))))
    assert observer.spectral_radius == pytest.approx(0.5 ** (1 / 4001), abs=1e-12)


def test_the_state_and_the_record_resume_exactly():
    given = case("delay_unknown")
    observer, (y, u) = design_observer(given.system, noise=given.noise), (given.clean.y, given.clean.u)
    for k in range(9):
        observer.step(y[k], u[k])
    other = Observer.from_record(given.system, observer.record())
    other.set_state(json.loads(json.dumps(observer.get_state())))
    with pytest.raises(InputError):
        observer.step([np.inf, 0], u[9])
    for k in range(9, 20):
        assert np.array_equal(other.step(y[k], u[k]).x, observer.step(y[k], u[k]).x)
    observer.reset()
    assert np.array_equal(observer.step(y[0], u[0]).x, observer.run(y, u).x[0])
    assert observer.run(y[:0], u[:0]).x.shape == (0, 3)


def test_a_damaged_record_is_refused_before_it_reaches_the_loop():
    system = case("ma_cheng").system
    for damage in (
        lambda record: record.pop("K"),
        lambda record: record["recursion"].update(start=np.zeros(1)),
        lambda record: record["recursion"]["update"].update(lags=np.array([-1.0, 0, 2])),
    ):
        record = design_observer(system).record()
        damage(record)
        with pytest.raises(InputError, match="damaged"):
            Observer.from_record(system, record)


def test_unknown_inputs_that_act_alike_are_nan():
    system = System(0.5 * np.eye(2), Bf=[[1, 2], [0, 0]])
    log = system.simulate(steps=40, f=np.ones((40, 2)), x0=[1, 1])
    result = design_observer(system).run(log.y)
    assert_close(result.x[-1], log.x[-1], atol=1e-9)
    assert np.isnan(result.f).all() and (result.status == Status.UNDETERMINED).all()


def test_the_battery_core_is_found_from_its_surface():
    log = np.genfromtxt(data_file("battery/cycle2.csv"), delimiter=",", names=True)
    y, u = log["T_surface"], np.column_stack([log["heat"], log["T_coolant"]])
    for path in (data_file("battery/observer.toml"), ROOT / "designs" / "battery_observer.toml"):
        observer = design_from_file(path)
        x = observer.run(y, u).x
        assert np.sqrt(np.mean((x[300:, 0] - log["T_core"][300:]) ** 2)) <= 0.30
        assert_close(dlsim((*observer.state_space(), 1), np.column_stack([u, y]))[1][1500:], x[1500:], atol=1e-6)


def test_the_riccati_route_and_the_runtime_need_no_cvxpy():
    code = (
        "import sys, lmiobs; o = lmiobs.design_observer(lmiobs.System([[1.2]]), decay=0.5); o.run([1, 2]); "
        "assert o.certificate.verify() and 'cvxpy' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("gaps", [0, 1])
def test_the_residual_and_the_correction_are_the_textbooks(gaps):
    plant = System([[0.9, 0.2], [0, 0.8]], [[0], [1]], [[1e3, 0], [1, 1]], [[0], [2]])
    observer, rng = design_observer(plant, noise=Noise(0.1, 1), gaps=gaps), np.random.default_rng(0)
    y, u, z = rng.normal(size=(8, 2)), rng.normal(size=(8, 1)), np.zeros(2)
    y[-1, 0] = np.nan
    estimate, K, M = observer.run(y, u), observer.gain_at(), observer.correction.reshape(-1, 2, 2)[0]
    for k in range(8):
        residual = y[k] - plant.C @ z - plant.D @ u[k]
        np.testing.assert_allclose(
            [estimate.residual[k], observer.step(y[k], u[k]).residual], [residual] * 2, atol=1e-9
        )
        if k < 7:
            np.testing.assert_allclose(estimate.x[k], z + M @ residual, atol=1e-12)
        z = plant.A @ z + plant.B @ u[k] + K @ residual
