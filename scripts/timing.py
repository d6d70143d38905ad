"""Timing for the benchmarks. Import it before NumPy, so that BLAS keeps to one thread."""

import argparse
import os
import time

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[variable] = "1"


def seconds(job, repeats=5):
    """The median time of `job()` after one warm-up call, and its result."""
    result, times = job(), []
    for _ in range(repeats):
        start = time.perf_counter()
        result = job()
        times.append(time.perf_counter() - start)
    return sorted(times)[repeats // 2], result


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
