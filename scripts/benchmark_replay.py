"""Times the replay of a log beside SciPy and statsmodels, and how time and memory grow with its length."""

import time
import tracemalloc

from timing import print_table, run_parts, seconds  # isort: skip

import numpy as np
import psutil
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
        times = seconds(long)[0] / seconds(short)[0]
        rows.append((name, f"{times:.1f}", f"{peak_bytes(long) / peak_bytes(short):.1f}"))
    print_table([f"From {SAMPLES:,} samples to ten times that", "Time", "Memory"], rows)


def endurance():
    """A million online steps, with an output missing now and then."""
    w, rows = chain(12, 20, 1_000_000), []
    w.y[::1000, 0] = np.nan
    estimators = {
        "Kalman filter": design_kalman(w.system, w.noise, P0=w.P0),
        "MHE": design_mhe(w.system, w.noise, horizon=w.horizon, bounds=w.bounds, P0=w.P0),
    }
    for name, estimator in estimators.items():
        times, memory = [], []
        for tenth in np.split(w.y, 10):
            start = time.perf_counter()
            for y in tenth:
                estimator.step(y)
            times.append(1e6 * (time.perf_counter() - start) / len(tenth))
            memory.append(psutil.Process().memory_info().rss / 1e6)
        rows.append((name, f"{times[0]:.1f}", f"{times[-1]:.1f}", f"{memory[-1] - memory[0]:.2f}"))
    print_table(["A million steps", "First tenth, µs", "Last tenth, µs", "Memory gained between them, MB"], rows)


if __name__ == "__main__":
    run_parts(__doc__, peers, growth, endurance)
