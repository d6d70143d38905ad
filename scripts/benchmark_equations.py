"""Times the estimators of plants in equations beside CasADi, do-mpc, NumPy and plain C. Two parts need LMIOBS_DATA."""

import ctypes
import itertools
import os
import re
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

from timing import each_call, print_table, run_parts, seconds, side_by_side  # isort: skip

import nonlinear_peers as peers
import numpy as np

from lmiobs import Bounds, Equations, Noise, design_from_file, design_kalman, design_mhe, read_log, save, smooth

HERE = Path(__file__).resolve().parent
DESIGNS = HERE.parent / "designs"
HEADER = ["Job", "lmiobs", "Peer", "Its time", "Ratio", "Largest difference"]


def row(job, own, peer, its, difference, unit="µs"):
    times = [
        f"{value * {'µs': 1e6, 'ms': 1e3}[unit]:,.{2 if unit == 'µs' and value < 1e-5 else 0}f} {unit}"
        for value in (own, its)
    ]
    return (
        job,
        times[0],
        peer,
        times[1],
        f"{its / own:.3g}",
        f"{difference:.0e}",
    )


def reactor():
    """The median step over samples 11 to 119 of ten runs. The estimators take turns with each run."""
    plant, noise = design_from_file(DESIGNS / "reactor.toml").plant, Noise(peers.Q, peers.R)
    options = {"horizon": peers.HORIZON, "bounds": Bounds(x=(0, None)), "x0": peers.X0, "P0": peers.P0}
    ours = {"converged": design_mhe(plant, noise, **options), "once": design_mhe(plant, noise, iterations=1, **options)}
    times, states, full = {name: [] for name in (*ours, "compiled", "generated", "do-mpc")}, {}, peers.HORIZON + 1

    def measure(name, step, samples):
        taken, results = each_call(step, samples)
        times[name] += taken
        states[name] = np.reshape([getattr(result, "x", result) for result in results], (-1, 3))

    with tempfile.TemporaryDirectory() as folder:
        solvers = {"compiled": peers.CompiledSqp(folder), "generated": peers.GeneratedSqp(folder)}
        for seed in range(10):
            y = plant.simulate(steps=120, x0=[0.5, 0.05, 0], noise=noise, seed=seed).y
            for name, mhe in ours.items():
                mhe.reset()
                for reading in y[:full]:
                    mhe.step(reading)
                if name == "converged":
                    first_window = mhe.window().x
                measure(name, mhe.step, y[full:])
            priors = peers.reactor_priors(ours["converged"].run(y).x)
            windows = [(priors[k + 1 - full], y[k + 1 - full : k + 1, 0]) for k in range(full, len(y))]
            for name, solver in solvers.items():
                solver.start(first_window)
                measure(name, lambda window, solver=solver: solver.step(*window), windows)
    measure("do-mpc", peers.do_mpc_reactor().make_step, y[:, :, None])
    jobs = {"converged": "MHE step to convergence", "once": "With `iterations=1`"}
    names = {"compiled": "CasADi's SQP, compiled", "generated": "CasADi's SQP, all generated", "do-mpc": "do-mpc"}
    rows = []
    for (own, job), (its, peer) in itertools.product(jobs.items(), names.items()):
        difference = np.abs(states[own][-40:] - states[its][-40:]).max()
        rows.append(row(job, np.median(times[own]), peer, np.median(times[its]), difference))
    print_table(HEADER, rows)


def attitude():
    kalman = design_from_file(DESIGNS / "attitude.toml")
    log = read_log(Path(os.environ["LMIOBS_DATA"], "imu/fast_translation.csv.gz"), kalman.plant)
    y, u = (np.ascontiguousarray(signal[:5000]) for signal in (log.y, log.u))
    (own, x), (its, expected) = side_by_side(lambda: kalman.run(y, u).x, lambda: peers.numpy_attitude(y, u))
    rows = [row("Filter replay", own / len(y), "NumPy", its / len(y), np.abs(x - expected).max())]
    for flags in ("-O2", "-O3 -march=native"):
        with tempfile.TemporaryDirectory() as folder:
            save(kalman, Path(folder, "timed.c"))
            command = ["cc", *flags.split(), "-shared", "-fPIC", "-I.", "timed.c", HERE / "plain_attitude.c", "-lm"]
            subprocess.run([*command, "-o", "both.so"], cwd=folder, check=True)
            library = ctypes.CDLL(str(Path(folder, "both.so")))

        def job(function):
            function(len(y), y.ctypes, u.ctypes, (estimates := np.empty((len(y), 8))).ctypes)
            return estimates

        (own, x), (its, expected) = side_by_side(
            *(lambda function=function: job(function) for function in (library.run_export, library.run_plain)),
            repeats=21,
        )
        rows.append(
            row(f"Its export, with `{flags}`", own / len(y), "plain C", its / len(y), np.abs(x - expected).max())
        )
    print_table(HEADER, rows)


def robot():
    path = DESIGNS / "robot.toml"
    kalman, text = design_from_file(path), path.read_text(encoding="utf-8")
    log, tables = read_log(Path(os.environ["LMIOBS_DATA"], "robot/run1.csv"), kalman.plant), tomllib.loads(text)
    landmarks = np.array(re.findall(r"hypot\((\S+) - laser_east, (\S+) ", text), float)
    prior = {name: np.array(tables["estimator"][name]) for name in ("x0", "P0")}
    Q, R = tables["noise"]["Q"], [tables["parameters"][name] for name in ("of_range", "of_bearing")]
    start = kalman.run(log.y, log.u).x
    start[:, 2] = np.unwrap(start[:, 2])

    arguments, comments = kalman.plant.arguments(), itertools.count()

    def parsed():
        """A new text each time, so that nothing of the plant is remembered."""
        return Equations(**arguments | {"text": f"{arguments['text']}# {next(comments)}"})

    def smoothed(plant=kalman.plant):
        return smooth(plant, Noise(Q, R * len(landmarks)), log.y, log.u, **prior).x

    def built():
        return peers.ipopt_robot(landmarks, log.y, log.u, start, **prior, Q=Q, R=R)

    (first, x), (whole, expected), (own, _), (solving, _) = side_by_side(
        lambda: smoothed(parsed()), lambda: built()(), smoothed, built()
    )
    difference = np.abs(np.sin(x - expected)).max()
    rows = [
        row("Smoothing the robot's log, from its text", first, "IPOPT, with CasADi's build", whole, difference, "ms"),
        row("The same, with a plant that has been used", own, "IPOPT, once that is built", solving, difference, "ms"),
    ]

    timed = "import time, numpy; start = time.perf_counter(); import scipy.linalg; print(time.perf_counter() - start)"
    its = np.median([float(subprocess.check_output([sys.executable, "-c", timed])) for _ in range(5)])

    def design():
        return design_kalman(parsed(), Noise(Q, R * len(landmarks)), **prior)

    parsing = row("Parsing it, and designing its filter", seconds(design)[0], "`import scipy.linalg`", its, 0, "ms")
    rows.append((*parsing[:-1], ""))
    print_table(HEADER, rows)


def growth():
    """One large model takes turns with ten small ones, so that both get their share of garbage collections."""
    comments = itertools.count()  # a new text each time, so that none is remembered

    def parse(count):
        lines = [f"der(x{i}) = sin(x{max(i - 1, 0)}) - x{i} * sqrt(1 + x{(i + 1) % count}**2)" for i in range(count)]
        Equations("\n".join([*lines, f"# {next(comments)}"]), states=[f"x{i}" for i in range(count)], outputs=["x0"])

    (ten_small, _), (large, _) = side_by_side(lambda: [parse(100) for _ in range(10)], lambda: parse(1000), repeats=15)
    small = ten_small / 10
    print(f"Parsing 100 equations takes {1e3 * small:.0f} ms, and 1,000 take {large / small:.1f} times as long.\n")


if __name__ == "__main__":
    run_parts(__doc__, reactor, attitude, robot, growth)
