"""Times the replay of a log beside SciPy and statsmodels, and how time and memory grow with its length."""

import argparse
import resource
import subprocess
import sys
import time
import tracemalloc

from timing import print_table, seconds  # isort: skip

import numpy as np
from scipy.signal import dlsim
from statsmodels.tsa.statespace import kalman_filter
from workloads import chain, with_gaps

from lmiobs import design_kalman, design_mhe, design_observer, smooth

SAMPLES = 50_000


def statsmodels_filter(workload, y):
    """The quicker of its two methods, keeping only what lmiobs returns too."""
    system, (p, n), nw = workload.system, workload.system.C.shape, workload.system.Bw.shape[1]
    model = kalman_filter.KalmanFilter(
        p, n, nw, design=system.C, transition=system.A, selection=system.Bw,
        state_cov=np.eye(nw), obs_cov=workload.noise.R * np.eye(p),
    )  # fmt: skip
    model.initialize_known(np.zeros(n), workload.P0)
    model.bind(y.copy())
    model.set_conserve_memory(memory_no_predicted=True, memory_no_gain=True, memory_no_smoothing=True)
    trials = []
    for univariate in (False, True):
        model.filter_univariate = univariate
        trials.append(seconds(lambda: model.filter().filtered_state.T))
    return min(trials, key=lambda trial: trial[0])


def peers():
    w = chain(12, 20, SAMPLES)
    observer, kalman, gaps = (
        design_observer(w.system, noise=w.noise),
        design_kalman(w.system, w.noise, P0=w.P0),
        with_gaps(w.y),
    )
    plain = (*observer.state_space(), 1)
    jobs = [
        (
            "Fixed gain",
            "scipy.signal.dlsim",
            seconds(lambda: observer.run(w.y).x),
            seconds(lambda: dlsim(plain, w.y)[1]),
        ),
        ("Kalman filter", "statsmodels", seconds(lambda: kalman.run(w.y).x), statsmodels_filter(w, w.y)),
        ("The same, 10% missing", "statsmodels", seconds(lambda: kalman.run(gaps).x), statsmodels_filter(w, gaps)),
    ]
    rows = [
        (
            job,
            f"{1e6 * ours / SAMPLES:.3f}",
            peer,
            f"{1e6 * theirs / SAMPLES:.2f}",
            f"{theirs / ours:.1f}",
            f"{np.abs(x - other).max():.0e}",
        )
        for job, peer, (ours, x), (theirs, other) in jobs
    ]
    print_table(["Job", "lmiobs, µs", "Peer", "Peer, µs", "Ratio", "Largest difference"], rows)


def peak_bytes(job):
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def growth():
    w = chain(12, 20, 10 * SAMPLES)
    jobs = {
        "Fixed gain": design_observer(w.system, noise=w.noise).run,
        "Kalman filter": design_kalman(w.system, w.noise, P0=w.P0).run,
        "Smoother": lambda y: smooth(w.system, w.noise, y, P0=w.P0),
        "MHE": design_mhe(w.system, w.noise, horizon=w.horizon, bounds=w.bounds, P0=w.P0).run,
    }
    rows = []
    for name, job in jobs.items():
        short, long = (lambda y=y, job=job: job(y) for y in (w.y[:SAMPLES], w.y))
        times = seconds(long, 3)[0] / seconds(short, 3)[0]
        rows.append((name, f"{times:.1f}", f"{peak_bytes(long) / peak_bytes(short):.1f}"))
    print_table([f"From {SAMPLES:,} samples to ten times that", "Time", "Memory"], rows)


def endurance():
    """A million online steps, each estimator in a process of its own."""
    rows = [
        subprocess.check_output([sys.executable, __file__, "--steps", kind], text=True).split()
        for kind in ("kalman", "mhe")
    ]
    print_table(
        ["A million steps", "First tenth, µs", "Last tenth, µs", "Peak after one tenth, MB", "At the end, MB"], rows
    )


def million_steps(kind):
    w = chain(12, 20, 100_000)
    w.y[::1000, 0] = np.nan
    options = {"horizon": w.horizon, "bounds": w.bounds} if kind == "mhe" else {}
    estimator, tenths = (design_mhe if options else design_kalman)(w.system, w.noise, P0=w.P0, **options), []
    w.y[-2000:] *= np.linspace(1, 0, 2000)[:, None]  # so that the log can follow itself
    for _ in range(10):
        start = time.perf_counter()
        for y in w.y:
            estimator.step(y)
        tenths.append((10 * (time.perf_counter() - start), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024))
    print(kind, *(f"{value:.1f}" for pair in zip(tenths[0], tenths[-1], strict=True) for value in pair))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (peers, growth, endurance)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts)
    parser.add_argument("--steps", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.steps:
        million_steps(arguments.steps)
    else:
        for name in [arguments.only] if arguments.only else parts:
            parts[name]()
