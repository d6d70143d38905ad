"""Times a diagnoser with m faults beside the Kalman filter of the same plant."""

from timing import print_table, side_by_side  # isort: skip

import numpy as np

from lmiobs import Noise, System, design_diagnoser, design_kalman

SAMPLES = 5_000


def compared(states, outputs, faults):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(states, states))
    A *= 0.95 / np.abs(np.linalg.eigvals(A)).max()
    plant, noise = System(A, rng.normal(size=(states, 2)), rng.normal(size=(outputs, states))), Noise(1e-2, 1e-2)
    log = plant.simulate(rng.normal(size=(SAMPLES, 2)), noise=noise, seed=0)
    diagnoser = design_diagnoser(plant, noise, [*plant.inputs, *plant.outputs][:faults])
    kalman = design_kalman(plant, noise)
    timed = side_by_side(lambda: diagnoser.run(log.y, log.u), lambda: kalman.run(log.y, log.u))
    bank, single = (1e6 * seconds / SAMPLES for seconds, _ in timed)
    return states, outputs, faults, f"{bank:.2f}", f"{single:.2f}", f"{bank / single / (faults + 1):.2f}"


if __name__ == "__main__":
    header = ["States", "Outputs", "Faults", "Diagnoser, µs", "Filter, µs", "Ratio over m + 1"]
    print_table(header, [compared(*sizes) for sizes in [(4, 2, 3), (10, 4, 6), (30, 8, 10)]])
