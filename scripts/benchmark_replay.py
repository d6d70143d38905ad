"""Times the replay of a log beside SciPy and statsmodels, and how time and memory grow with its length."""

import time
import tracemalloc

from timing import print_table, run_parts, side_by_side  # isort: skip

import numpy as np
import psutil
from scipy.signal import dlsim
from statsmodels.tsa.statespace import kalman_filter
from workloads import chain, with_gaps

from lmiobs import design_kalman, design_mhe, design_observer, smooth

SAMPLES = 50_000


def statsmodels_filter(workload, y, tuned):
    """If `tuned`, its quickest set-up: one output at a time, keeping only what lmiobs returns too."""
    system, (p, n), nw = workload.system, workload.system.C.shape, workload.system.Bw.shape[1]
    model = kalman_filter.KalmanFilter(
        p, n, nw, design=system.C, transition=system.A, selection=system.Bw,
        state_cov=np.eye(nw), obs_cov=workload.noise.R * np.eye(p),
    )  # fmt: skip
    model.initialize_known(np.zeros(n), workload.P0)
    model.bind(y.copy())
    model.set_conserve_memory(memory_no_predicted=tuned, memory_no_gain=tuned, memory_no_smoothing=tuned)
    model.filter_univariate = tuned
    return lambda: model.filter().filtered_state.T


def compare(name, ours, peers):
    (own, x), *others = side_by_side(ours, *peers.values(), repeats=15)
    for peer, (its_time, its_x) in zip(peers, others, strict=True):
        times = f"{1e6 * own / SAMPLES:.2f}", peer, f"{1e6 * its_time / SAMPLES:.2f}"
        yield name, *times, f"{its_time / own:.1f}", f"{np.abs(x - its_x).max():.0e}"


def peers():
    w = chain(12, 20, SAMPLES)
    observer, kalman = design_observer(w.system, noise=w.noise), design_kalman(w.system, w.noise, P0=w.P0)
    plain = (*observer.state_space(), 1)
    rows = [*compare("Fixed gain", lambda: observer.run(w.y).x, {"scipy.signal.dlsim": lambda: dlsim(plain, w.y)[1]})]
    for name, y in (("Kalman filter", w.y), ("The same, 10% missing", with_gaps(w.y))):
        theirs = {"statsmodels": statsmodels_filter(w, y, False), "statsmodels, tuned": statsmodels_filter(w, y, True)}
        rows += compare(name, lambda y=y: kalman.run(y).x, theirs)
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
        (short_time, _), (long_time, _) = side_by_side(short, long)
        rows.append((name, f"{long_time / short_time:.1f}", f"{peak_bytes(long) / peak_bytes(short):.1f}"))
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
