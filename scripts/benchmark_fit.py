"""Times fit_model beside BFGS over a NumPy filter, and counts how often each finds the optimum from poor guesses."""

from timing import print_table, run_parts  # isort: skip

import time
import warnings

import numpy as np
from scipy.linalg import expm
from scipy.optimize import minimize

import lmiobs

STEP = 0.5
TRUTH = {"C_air": 1.5, "C_wall": 15.0, "R_in": 1.0, "R_out": 5.0, "q": 2e-2, "r": 2.5e-3}
X0, P0 = np.zeros(2), 1.0


def matrices(C_air, C_wall, R_in, R_out):
    """A heated room and its wall."""
    A = np.array([[-1 / R_in, 1 / R_in], [1 / R_in, -1 / R_in - 1 / R_out]]) / [[C_air], [C_wall]]
    return A, np.array([[1 / C_air], [0.0]])


def model(q, r, **physics):
    return lmiobs.System(*matrices(**physics), [1, 0], dt=0), lmiobs.Noise(q, r, density=True)


def simulated_log(samples, regular):
    """The readings, the heat and the steps to the next sample, which are all alike or all different."""
    rng, x, y = np.random.default_rng(0), X0, []
    steps = STEP * (np.ones(samples) if regular else rng.uniform(0.5, 1.5, samples))
    u = np.repeat(rng.choice([0.0, 4.0], samples // 10), 10)
    for heat, step in zip(u, steps, strict=True):
        plant, noise = lmiobs.discretize(*model(**TRUTH), step)
        y.append(x[0] + np.sqrt(TRUTH["r"]) * rng.normal())
        x = rng.multivariate_normal(plant.A @ x + plant.B[:, 0] * heat, noise.Q)
    return np.array(y), u, steps


def peer(guess, y, u, steps):
    """BFGS on the logarithms. One exponential samples the plant and its noise, and only when the step changes."""

    def cost(logs):
        *physics, q, r = np.exp(logs)
        flow = np.pad(np.hstack(matrices(*physics)), ((0, 1), (0, 0)))
        block = np.block([[flow, np.diag([q, q, 0])], [np.zeros((3, 3)), -flow.T]])
        x, P, total, last = X0, P0 * np.eye(2), 0.0, None
        for reading, heat, step in zip(y, u, steps, strict=True):
            if step != last:
                both, last = expm(step * block), step
                A, B, Q = both[:2, :2], both[:2, 2], both[:2, 3:5] @ both[:2, :2].T
            error, variance = reading - x[0], P[0, 0] + r
            gain = P[0] / variance
            x, P = A @ (x + gain * error) + B * heat, A @ (P - np.outer(gain, P[0])) @ A.T + Q
            total += np.log(2 * np.pi * variance) + error**2 / variance
        return np.arcsinh(total / 2 / len(y)) if np.isfinite(total) else 1e3  # tames the first steps

    with np.errstate(all="ignore"):
        return -len(y) * np.sinh(minimize(cost, np.log([*guess.values()]), method="BFGS").fun)


def ours(guess, y, u, steps):
    t = np.r_[0, steps[:-1].cumsum()]
    with warnings.catch_warnings(action="ignore"):
        bounds = dict.fromkeys(guess, (0, None))
        return lmiobs.fit_model(model, guess, y, u, t=t, bounds=bounds, x0=X0, P0=P0).log_likelihood


def compare(samples, regular, count):
    """From the same guesses, each entry ten times too large or too small."""
    log, rng = simulated_log(samples, regular), np.random.default_rng(1)
    guesses = [{name: value * 10.0 ** rng.choice([-1, 1]) for name, value in TRUTH.items()} for _ in range(count)]
    ours(TRUTH, *log)
    times, found = np.empty((2, 2, count))
    for k, guess in enumerate(guesses):
        for i, fit in enumerate((ours, peer)):
            start = time.process_time()
            found[i, k], times[i, k] = fit(guess, *log), time.process_time() - start
    reached = found > found[0].max() - 0.01
    rows = [
        (
            name,
            f"{good.sum()} of {count}",
            f"{np.median(row[good]):.3f}",
            f"{row.sum() / good.sum():.2f}",
            f"{best:.4f}",
        )
        for name, good, row, best in zip(("fit_model", "BFGS"), reached, times, found.max(axis=1), strict=True)
    ]
    title = f"{samples} samples, {'regular' if regular else 'at their own times'}"
    print_table((title, "Reaches the optimum", "Median of those, s", "All time over those, s", "Log-likelihood"), rows)


def regular():
    compare(230, True, 20)


def timed():
    compare(230, False, 12)


def longer():
    compare(2300, True, 4)


if __name__ == "__main__":
    run_parts(__doc__, regular, timed, longer)
