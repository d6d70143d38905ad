"""Times a filter's step on large descriptor plants, beside NumPy on the plant reduced by hand."""

import os
from pathlib import Path

from timing import each_call, print_table, run_parts  # isort: skip

import numpy as np
import scipy.io
from benchmark_sensors import grid

from lmiobs import Noise, System, design_kalman

SAMPLES = 60


def with_a_gap_in_each(y):
    y[np.arange(len(y)), np.arange(len(y)) % y.shape[1]] = np.nan
    return y


def numpy_step(system, Q, R, order, P0):
    """The textbook filter on the first `order` states. It leaves out the algebraic equations' noise in the readings."""
    A, G, C = system.A[:order, :order], system.Bw[:order], system.C @ system.E[:, :order]
    state, Q = [np.zeros(order), P0 * np.eye(order)], Q * G @ G.T

    def step(y):
        (x, P), H = state, C[seen := ~np.isnan(y)]
        shared = H @ P
        gain = np.linalg.solve(shared @ H.T + R * np.eye(len(H)), shared).T
        x, P = x + gain @ (y[seen] - H @ x), P - gain @ shared
        state[:] = A @ x, A @ P @ A.T + Q
        return x

    return step


def grids():
    rows = []
    for side in (11, 17):
        whole, noise = grid(side)
        system, order = (
            System(whole.A, C=whole.C[::6], E=whole.E, Bw=whole.Bw, dt=whole.dt),
            len(whole.states) - side * side,
        )
        P0 = np.r_[np.full(order, 1e-4), np.full(side * side, np.inf)]
        y = with_a_gap_in_each(system.simulate(steps=SAMPLES, noise=noise, seed=0).y)
        steps = design_kalman(system, noise, P0=P0).step, numpy_step(system, noise.Q, noise.R, order, 1e-4)
        own, its = np.median([[np.median(each_call(step, y)[0]) for step in steps] for _ in range(5)], axis=0)
        rows.append(
            (f"grid-{side}", len(system.states), order, f"{1e3 * own:.2f}", f"{1e3 * its:.2f}", f"{own / its:.1f}")
        )
    print_table(["Plant", "States", "With memory", "lmiobs, ms", "NumPy, ms", "Times NumPy"], rows)


def circuit():
    """Needs LMIOBS_DATA."""
    model = scipy.io.loadmat(Path(os.environ["LMIOBS_DATA"], "matfiles/MNA_1.mat"))
    system = System(model["A"], model["B"], model["B"].T, E=model["E"], Bw=model["B"], dt=0).discretize(5e-9)
    y, u = with_a_gap_in_each(np.zeros((12, 9))), np.zeros(9)
    kalman = design_kalman(system, Noise(1e-2, 1e-4), P0=1e10)
    times = each_call(lambda reading: kalman.step(reading, u), y)[0]
    print(f"MNA_1 has {round(np.trace(system.E))} states with memory. A step takes {1e3 * np.median(times):.1f} ms.\n")


if __name__ == "__main__":
    run_parts(__doc__, grids, circuit)
