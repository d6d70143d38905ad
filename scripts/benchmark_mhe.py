"""Times one moving-horizon step, as a user calls it, beside other tools on the same problem."""

import ctypes
import subprocess
import tempfile
from functools import partial
from importlib.util import find_spec
from pathlib import Path

from timing import each_call, print_table, run_parts  # isort: skip

import numpy as np
from mhe_peers import Cvxpy, Daqp, DaqpUnshifted, DoMpc
from workloads import chain, changing, one_sided, with_gaps

from lmiobs import design_mhe, save
from lmiobs.core.build import FLAGS

WARM_UP = 300  # samples


def designed(workload, **options):
    system, noise, bounds, horizon, P0, _, _ = workload
    return design_mhe(system, noise, **({"horizon": horizon, "bounds": bounds, "P0": P0} | options))


def ours(workload, y=None, changes=None, **options):
    """Microseconds for each step after the warm-up, and every estimate."""
    mhe, y = designed(workload, **options), workload.y if y is None else y
    if changes:
        samples = [(y[k], {name: matrices[k] for name, matrices in changes.items()}) for k in range(len(y))]
        times, estimates = each_call(lambda sample: mhe.step(sample[0], changes=sample[1]), samples)
    else:
        times, estimates = each_call(mhe.step, y)
    return 1e6 * np.array(times[WARM_UP:]), np.array([estimate.x for estimate in estimates])


def theirs(make, workload, samples, expected):
    """Microseconds for each of a peer's steps, and its largest difference from `expected` once under way."""
    at = slice(workload.horizon, workload.horizon + samples)
    times, x = each_call(make(workload).step, workload.y[at])
    return 1e6 * np.array(times[samples // 10 :]), np.abs(np.array(x) - expected[at])[samples // 2 :].max()


def quickest(*jobs, rounds=3):
    """Each job's result from its round of least median time. They take turns, for a fair share of a busy machine."""
    results = zip(*([job() for job in jobs] for _ in range(rounds)), strict=True)
    return [min(its_results, key=lambda result: np.median(result[0])) for its_results in results]


def row(name, tool, times, base, difference=""):
    median = np.median(times)
    return name, tool, f"{median:,.1f}", f"{np.percentile(times, 99):,.1f}", f"{median / base:,.1f}", difference


def compare(name, workload, slow_samples):
    """Rows for one plant. Of a tool's several set-ups, the quickest that gives the same answers counts."""
    x, jobs = ours(workload)[1], {}
    tools = {
        "cvxpy": ({solver: partial(Cvxpy, solver=solver) for solver in ("CLARABEL", "OSQP", "SCS")}, slow_samples),
        "DAQP": ({"shifted": Daqp, "unshifted": DaqpUnshifted}, 5 * slow_samples),
    }
    for tool, (setups, samples) in tools.items():
        results = {label: theirs(make, workload, samples // 3, x) for label, make in setups.items()}
        label = min(results, key=lambda label: (results[label][1] > 1e-3, np.median(results[label][0])))
        jobs[f"{tool} ({label})"] = partial(theirs, setups[label], workload, samples, x)
    if len(workload.P0) <= 12 and find_spec("do_mpc"):
        jobs["do-mpc"] = partial(theirs, DoMpc, workload, slow_samples // 5, x)
    (own, _), *others = quickest(partial(ours, workload), *jobs.values())
    base = np.median(own)
    rows = [row(name, tool, times, base, f"{gap:.0e}") for tool, (times, gap) in zip(jobs, others, strict=True)]
    return [row(name, "lmiobs", own, base), *rows], np.median(others[0][0])


def peers():
    chain12 = chain(12, 20, 5000)
    rows = compare("one-sided", one_sided(5000), 400)[0]
    more, cvxpy = compare("chain-12", chain12, 400)
    rows += more + compare("chain-40", chain(40, 50, 2000), 100)[0]
    print_table(["Plant", "Tool", "Median, µs", "99%, µs", "Times lmiobs", "Largest difference"], rows)
    variants = {
        "10% of outputs missing": partial(ours, chain12, with_gaps(chain12.y)),
        "A and C changing at each sample": partial(ours, chain12, changes=changing(chain12)),
        "5% outliers, huber=1.345": partial(ours, chain12, with_outliers(chain12), huber=1.345),
    }
    rows = [
        (name, f"{np.median(times):.1f}", f"{np.percentile(times, 99):.1f}", f"{cvxpy / np.median(times):.0f}")
        for name, (times, _) in zip(variants, quickest(*variants.values()), strict=True)
    ]
    print_table(["chain-12 with", "Median, µs", "99%, µs", "Times quicker than cvxpy on the clean log"], rows)


def exported():
    """The step of chain-12 called from C, beside the time that DAQP itself reports for its solve. They take turns."""
    w, rows = chain(12, 20, 5000), []
    x, seconds, expected = np.zeros_like(w.x), np.zeros(len(w.y)), designed(w).run(w.y).x
    for flags in (["-march=native"], []):
        with tempfile.TemporaryDirectory() as folder:
            save(designed(w), Path(folder, "timed.c"))
            sources = "timed.c", Path(__file__).resolve().with_name("time_export.c")
            subprocess.run(["cc", *FLAGS, *flags, "-I.", "-shared", "-fPIC", *sources, "-lm"], cwd=folder, check=True)
            library, medians = ctypes.CDLL(str(Path(folder, "a.out"))), []
            for _ in range(7):
                library.time_steps(len(w.y), w.y.ctypes, x.ctypes, seconds.ctypes)
                each_call((peer := Daqp(w)).step, w.y[w.horizon :])
                medians.append([1e6 * np.median(times[WARM_UP:]) for times in (seconds, peer.own_seconds)])
        own, its = np.min(medians, axis=0)
        figures = f"{own:.2f}", f"{its:.2f}", f"{its / own:.1f}", f"{np.abs(x - expected).max():.0e}"
        rows.append((" ".join(flags) or "for any processor", *figures))
    print_table(["Compiled", "Median, µs", "DAQP's solve, µs", "Ratio", "Largest difference from Python"], rows)


def with_outliers(workload):
    rng = np.random.default_rng(2)
    shape, deviation = workload.y.shape, float(workload.noise.R) ** 0.5
    return workload.y + 100 * deviation * (rng.random(shape) < 0.05) * rng.choice([-1, 1], shape)


def growth():
    horizons = (10, 20, 50, 100)
    medians = {}
    for states in (4, 12, 24, 40):
        results = quickest(*(partial(ours, chain(states, horizon, 1500)) for horizon in horizons))
        medians[states] = [np.median(times) for times, _ in results]
    rows = [(states, *(f"{each / medians[4][0]:.1f}" for each in row)) for states, row in medians.items()]
    print_table(["Chain's states", *(f"Horizon {horizon}" for horizon in horizons)], rows)


def accuracy():
    def rms(workload, **options):
        return np.sqrt(np.mean((ours(workload, **options)[1] - workload.x)[WARM_UP:] ** 2))

    tilted, clean = one_sided(5000), chain(12, 20, 5000)
    dirty = with_outliers(clean)
    errors = {
        "one-sided, no bounds (the Kalman filter)": rms(tilted, bounds=None),
        "one-sided, w >= 0": rms(tilted),
        "chain-12, clean log": rms(clean),
        "chain-12, 5% outliers of 100 deviations": rms(clean, y=dirty),
        "the same, huber=1.345": rms(clean, y=dirty, huber=1.345),
    }
    print_table(["Job", "RMS error"], [(name, f"{error:.4g}") for name, error in errors.items()])


if __name__ == "__main__":
    run_parts(__doc__, peers, exported, growth, accuracy)
