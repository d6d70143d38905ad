"""After a gap of any length, an estimate agrees with a solve in high precision, or is flagged."""

import json
from decimal import Decimal, localcontext

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from lmiobs import Bounds, Noise, Status, System, design_kalman, design_mhe, smooth

pytestmark = pytest.mark.filterwarnings("ignore:.*standard deviations", "ignore:.*rounding errors may have")
FLAGGED = Status.NOT_CONVERGED | Status.UNDETERMINED
precise = np.vectorize(lambda number: Decimal(float(number)), otypes=[object])


def exact_estimates(steps, C, R, y, x0):
    """The textbook filter and Bryson and Frazier's smoother. `steps` has `(F, drive, Q)` for each step."""
    x, P, history = precise(x0), precise(np.eye(len(x0))), []
    for readings, (F, drive, Q) in zip(y, steps, strict=True):
        updates = []
        for c, reading in zip(precise(C), readings, strict=True):
            if not np.isnan(reading):
                variance, error = c @ P @ c + Decimal(R), Decimal(reading) - c @ x
                gain = P @ c / variance
                x, P = x + gain * error, P - np.outer(gain, gain) * variance
                updates.append((c, gain, error / variance))
        history.append((x, P, F, updates))
        x, P = F @ x + drive, F @ P @ F.T + Q
    adjoint, smoothed = 0 * x, []
    for x, P, F, updates in reversed(history):
        adjoint = F.T @ adjoint
        smoothed.append(x + P @ adjoint)
        for c, gain, weighted in reversed(updates):
            adjoint = adjoint + c * (weighted - gain @ adjoint)
    filtered, deviations = [entry[0] for entry in history], [np.sqrt(np.diag(entry[1])) for entry in history]
    return np.array(filtered, float), np.array(smoothed[::-1], float), np.array(deviations, float)


def problem(seed, timed):
    """A plant with some unstable modes, a log with a gap, and the exact estimates."""
    rng = np.random.default_rng(seed)
    n, outputs = rng.integers(1, 5), rng.integers(1, 3)
    rates = np.r_[1, rng.choice(np.arange(-12, 8), n - 1, replace=False) / 8]
    V = np.eye(n) + np.triu(rng.integers(-1, 2, (n, n)), 1)
    if rng.random() < 0.7:
        V = V @ (np.eye(n) + np.tril(rng.integers(-1, 2, (n, n)), -1))
    V = V[rng.permutation(n)]
    inverse, B, C = np.linalg.inv(V).round(), rng.normal(size=(n, 1)), rng.normal(size=(outputs, n))
    gap, before = rng.choice([3, 8, 12, 16, 20, 25, 30, 40, 60, 150]), rng.choice([1, 10])
    count = before + 60 + (0 if timed else gap)
    y, u = rng.normal(size=(count, outputs)), rng.normal(size=count) * rng.integers(2)
    if before == 1:
        y[0] = np.nan  # the prediction is zero, and only its covariance grows
    with localcontext(prec=700):
        if timed:
            lengths = np.where(np.arange(count) == before - 1, gap, 0.5)
            t, system = np.r_[0, lengths[:-1].cumsum()], System(V * rates @ inverse, B, C, dt=0)
            steps = [sampled(V, inverse, rates, B[:, 0] * held, h) for h, held in zip(lengths, u, strict=True)]
        else:
            y[before : before + gap, : rng.integers(1, 3)] = np.nan
            t, system = None, System(V * np.exp(rates) @ inverse, B, C)
            steps = [(precise(system.A), precise(B[:, 0] * held), precise(np.eye(n))) for held in u]
        exact = exact_estimates(steps, C, 0.01, y, np.zeros(n))
    return system, Noise(1, 0.01, density=timed), {"y": y, "u": u, "t": t}, exact


def sampled(V, inverse, rates, drive, h):
    """One step of the plant with these modes, for a noise density of 1."""
    V, inverse, rates, h = precise(V), precise(inverse), precise(rates), Decimal(h)
    with localcontext(prec=700 if h > 1 else 30):
        growth = np.exp(rates * h)

    def integral(rate, grown):
        return (grown - 1) / rate if rate else h

    integrals = np.vectorize(integral, otypes=[object])
    gathered = inverse @ inverse.T * integrals(np.add.outer(rates, rates), np.outer(growth, growth))
    return V * growth @ inverse, V * integrals(rates, growth) @ inverse @ precise(drive), V @ gathered @ V.T


def assert_right_or_flagged(estimate, exact, deviations):
    trusted = estimate.status & FLAGGED == 0
    allowed = 1e-3 * deviations + 1e-6 * np.abs(exact).max(axis=1, keepdims=True)
    assert (np.abs(estimate.x - exact) <= allowed)[trusted].all()


@pytest.mark.parametrize("timed", [False, True])
@pytest.mark.parametrize("seed", [*range(12), 27, 37, 67, 99, 169])
def test_every_estimate_is_right_or_flagged(seed, timed):
    system, noise, log, (filtered, smoothed, deviations) = problem(seed, timed)
    kalman = design_kalman(system, noise, P0=1).run(**log)
    assert_right_or_flagged(kalman, filtered, deviations)
    trusted = kalman.status & FLAGGED == 0
    assert_allclose(kalman.std[trusted], deviations[trusted], rtol=1e-3)
    assert_right_or_flagged(design_mhe(system, noise, horizon=4, P0=1).run(**log), filtered, deviations)
    smoother = smooth(system, noise, **log, P0=1)
    assert_right_or_flagged(smoother, smoothed, smoother.std)


@pytest.mark.parametrize("gap", [20, 35, 60, 300])
@pytest.mark.parametrize("drive", [0, 5])
def test_one_state_starts_afresh_from_its_next_reading(gap, drive):
    system, noise = System(1.0, 1, 0.7, dt=0), Noise(1, 0.0049, density=True)
    log = {"y": 0.7 * np.array([1, 2, 3]), "u": [drive] * 3, "t": [0, 1, 1 + gap]}
    kalman, smoother = design_kalman(system, noise).run(**log), smooth(system, noise, **log)
    for estimate in (kalman, smoother, design_mhe(system, noise, horizon=5).run(**log)):
        assert estimate.x[-1, 0] == pytest.approx(3) and not estimate.status.any()
    assert kalman.std[-1, 0] == pytest.approx(0.1) and smoother.std[-1, 0] == pytest.approx(0.1)


@pytest.mark.parametrize("gap", [60, 500, 3000])
def test_a_run_of_missing_samples_that_even_overflows(gap):
    system, noise, y = System(2.0), Noise(1, 0.01), np.r_[1, 2, np.full(gap, np.nan), 3, np.full(40, 3.0)]
    expected = design_kalman(system, noise, P0=np.inf).run(y[gap + 2 :]).x
    kalman = design_kalman(system, noise).run(y)
    assert_allclose(kalman.x[gap + 2 :], expected)
    assert not kalman.status[gap + 2 :].any()
    mhe = design_mhe(system, noise, horizon=3).run(y)
    assert_allclose(mhe.x[-1], expected[-1])
    assert mhe.status[-1] == 0


PENDULUM = System([[0, 1], [1, -0.1]], C=[1, 0], dt=0), Noise(1, 0.01, density=True)


@pytest.mark.parametrize("bounded", [False, True])
def test_the_flag_outlives_saving_and_ends_once_the_gap_is_forgotten(bounded):
    def design():
        return design_mhe(*PENDULUM, horizon=3, bounds=Bounds(x=(-9, 9))) if bounded else design_kalman(*PENDULUM)

    t = np.r_[0:2:0.2, 60:120:0.2]
    y = np.sin(t)
    status = design().run(y, t=t).status
    assert not status[:10].any() and (status[10:20] & Status.NOT_CONVERGED).all() and not status[-50:].any()
    first, second = design(), design()
    for k in range(20):
        first.step(y[k], t=t[k])
    second.set_state(json.loads(json.dumps(first.get_state())))
    assert_array_equal([second.step(y[k], t=t[k]).status for k in range(20, len(t))], status[20:])
