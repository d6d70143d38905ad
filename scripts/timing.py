"""Timing for the benchmarks. Import it before NumPy, so that BLAS keeps to one thread."""

import argparse
import os
import time

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[variable] = "1"


def side_by_side(*jobs, repeats=5):
    """For each job, its median time after a warm-up and its result. They take turns, for a fair share of noise."""
    results, times = [job() for job in jobs], [[] for _ in jobs]
    for _ in range(repeats):
        for job, its_times in zip(jobs, times, strict=True):
            start = time.perf_counter()
            job()
            its_times.append(time.perf_counter() - start)
    return [(sorted(its_times)[repeats // 2], result) for its_times, result in zip(times, results, strict=True)]


def seconds(job, repeats=5):
    """The median time of `job()` after a warm-up, and its result."""
    return side_by_side(job, repeats=repeats)[0]


def each_call(step, samples):
    """The time of `step(sample)` for each sample, and the results."""
    times, results, clock = [], [], time.perf_counter
    for sample in samples:
        start = clock()
        result = step(sample)
        times.append(clock() - start)
        results.append(result)
    return times, results


def print_table(header, rows):
    """Print a Markdown table."""
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(str(cell) for cell in row) + " |")
    print(flush=True)


def run_parts(description, *parts):
    """Run each of the functions, or the one that --only names."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--only", choices=[part.__name__ for part in parts])
    only = parser.parse_args().only
    for part in parts:
        if only in (None, part.__name__):
            part()
