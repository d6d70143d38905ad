"""Times the estimators of large descriptor plants, and the filter beside NumPy on the plant reduced by hand.

It also runs on release 0.2.0: put its checkout on PYTHONPATH. The parts `circuit` and `chain` need LMIOBS_DATA.
"""

import os
import time
from functools import partial
from pathlib import Path

from timing import each_call, print_table, run_parts  # isort: skip

import numpy as np
import scipy.io
import scipy.linalg

from lmiobs import Bounds, Noise, System, design_kalman, design_mhe, smooth

SAMPLES = 600
HORIZON = 5
SECONDS = 3  # after which a slow estimator is given no more samples


def grid(side):
    """A square of buses, with a generator at every fourth, and a candidate sensor on the angle of each."""
    buses = side * side
    path = np.diag(np.r_[1, np.full(side - 2, 2), 1]) - np.eye(side, k=1) - np.eye(side, k=-1)
    lines = 20 * (np.kron(path, np.eye(side)) + np.kron(np.eye(side), path))
    ties = np.eye(buses)[::4]
    one, none, apart = np.eye(len(ties)), np.zeros((len(ties), len(ties))), np.zeros(ties.shape)
    A = np.block(
        [[none, one, apart], [-5 * one, -0.02 * one, 5 * ties], [5 * ties.T, apart.T, -lines - 5 * ties.T @ ties]]
    )
    E, identity = np.diag(np.r_[np.ones(len(ties)), np.full(len(ties), 0.04), np.zeros(buses)]), np.eye(len(A))
    return System(A, C=identity[-buses:], E=E, Bw=identity[:, len(ties) :], dt=0).discretize(1 / 30), Noise(1e-4, 1e-6)


def read_grid(side):
    """The grid with a sensor at every sixth bus, its noise, and a prior on the states that have memory."""
    plant, noise = grid(side)
    P0 = np.r_[np.full(len(plant.states) - side * side, 1e-4), np.full(side * side, np.inf)]
    return System(plant.A, C=plant.C[::6], E=plant.E, Bw=plant.Bw, dt=plant.dt), noise, P0


def with_a_gap_in_each(y):
    y[np.arange(len(y)), np.arange(len(y)) % y.shape[1]] = np.nan
    return y


def numpy_step(system, noise):
    """The textbook filter on the states that have memory. It leaves out the algebraic equations' noise in the readings.

    A sampled plant's `E` projects on those states.
    """
    basis = scipy.linalg.orth(system.E, rcond=1e-9)
    A, G, C = basis.T @ system.A @ basis, basis.T @ system.E @ system.Bw, system.C @ basis
    state, Q = [np.zeros(len(A)), 1e-4 * np.eye(len(A))], noise.Q * G @ G.T

    def step(y):
        (x, P), H = state, C[seen := ~np.isnan(y)]
        shared = H @ P
        gain = np.linalg.solve(shared @ H.T + noise.R * np.eye(len(H)), shared).T
        x, P = x + gain @ (y[seen] - H @ x), P - gain @ shared
        state[:] = A @ x, A @ P @ A.T + Q
        return x

    return step


def step_times(steps, y):
    """The median time of each of the `steps` after its first two, and how many samples they took. They take turns."""
    times = []
    while len(times) < len(y) and (len(times) < 8 or np.sum(times[2:]) < SECONDS):
        times.append([each_call(step, [y[len(times)]])[0][0] for step in steps])
    return np.median(times[2:], axis=0), len(times)


def smoothing_time(system, noise, y, u, P0):
    """The time that each sample after the second adds."""
    times = []
    for count in (2, len(y)):
        start = time.perf_counter()
        smooth(system, noise, y[:count], u[:count], P0=P0)
        times.append(time.perf_counter() - start)
    return (times[1] - times[0]) / (len(y) - 2)


def estimators(name, system, noise, P0):
    """A row of times for each sample. The MHE bounds the last eight states, by half of what they reach."""
    log = system.simulate(np.zeros((SAMPLES, len(system.inputs))), noise=noise, seed=0)
    y, u, limits = with_a_gap_in_each(log.y), log.u[0], np.full(len(system.states), np.inf)
    limits[-8:] = 0.5 * np.abs(log.x[:, -8:]).max(axis=0)
    kalman = design_kalman(system, noise, P0=P0)
    (filtering, its), count = step_times([partial(kalman.step, u=u), numpy_step(system, noise)], y)
    smoothing = smoothing_time(system, noise, y[:count], log.u[:count], P0)
    mhe = design_mhe(system, noise, horizon=HORIZON, bounds=Bounds(x=(-limits, limits)), P0=P0, relax=True)
    (window,), _ = step_times([partial(mhe.step, u=u)], y)
    times = [f"{1e3 * each:.3g}" for each in (filtering, its, smoothing, window)]
    return name, len(system.states), round(np.trace(system.E)), *times[:2], f"{filtering / its:.1f}", *times[2:]


def print_estimators(*rows):
    print_table(
        ["Plant", "States", "With memory", "Filter, ms", "NumPy, ms", "Times NumPy", "Smoother, ms", "MHE, ms"], rows
    )


def grids():
    print_estimators(*(estimators(f"grid-{side}", *read_grid(side)) for side in (11, 17)))


def recorded(name, dt):
    """A plant of the folder matfiles, with its noise on its inputs."""
    model = scipy.io.loadmat(Path(os.environ["LMIOBS_DATA"], f"matfiles/{name}.mat"))
    C = model.get("C", model["B"].T)
    return System(model["A"], model["B"], C, E=model["E"], Bw=model["B"], dt=0).discretize(dt), Noise(1e-2, 1e-4)


def circuit():
    print_estimators(estimators("MNA_1", *recorded("MNA_1", 5e-9), 1e10))


def chain():
    print_estimators(estimators("g600", *recorded("g600", 0.5), 1))


if __name__ == "__main__":
    run_parts(__doc__, grids, circuit, chain)
