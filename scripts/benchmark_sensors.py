"""Times place_sensors on a power grid, beside a greedy loop over steady_state."""

import sys
import time

from timing import print_table  # isort: skip

import numpy as np

from lmiobs import Noise, System, design_kalman, steady_state
from lmiobs.design.sensors import place_sensors

COUNT = 6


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


def rms(plant, noise, rows):
    chosen = System(plant.A, C=plant.C[rows], E=plant.E, Bw=plant.Bw, dt=plant.dt)
    return np.sqrt(np.trace(steady_state(design_kalman(chosen, noise)).covariance))


def greedy(plant, noise):
    rows = []
    for _ in range(COUNT):
        rows.append(min(set(range(len(plant.C))) - set(rows), key=lambda row: rms(plant, noise, [*rows, row])))
    return rms(plant, noise, rows)


def timed(job, *arguments):
    start = time.perf_counter()
    return job(*arguments), time.perf_counter() - start


if __name__ == "__main__":
    plant, noise = grid(int(sys.argv[1]) if sys.argv[1:] else 11)
    rms(plant, noise, [0])  # a warm-up
    (placement, ours), (theirs, seconds) = timed(place_sensors, plant, noise, COUNT), timed(greedy, plant, noise)
    rows = [
        ("place_sensors", f"{ours:.1f}", f"{placement.rms:.5g}", f"{placement.lower_bound:.5g}"),
        ("A greedy loop over steady_state", f"{seconds:.1f}", f"{theirs:.5g}", "none"),
    ]
    print_table(["Method", "Seconds", "RMS error", "Lower bound"], rows)
