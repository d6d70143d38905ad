"""Compares the compiled moving-horizon solver with the cvxpy reference on random windows."""

import argparse
import sys
from collections import Counter
from pathlib import Path

from timing import print_table  # isort: skip

sys.path.insert(0, str(Path(__file__).parent.parent))

from tests.windows import SAMPLES, compare

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--windows", type=int, default=10_000)
    parser.add_argument("--first-seed", type=int, default=1000)
    arguments = parser.parse_args()
    verdicts = Counter()
    for seed in range(arguments.first_seed, arguments.first_seed + arguments.windows // SAMPLES):
        for sample, verdict in enumerate(compare(seed)):
            verdicts[verdict] += 1
            if not verdict.startswith("agree"):
                print(f"seed {seed}, sample {sample}: {verdict}", flush=True)
    print_table(["Verdict", "Windows"], sorted(verdicts.items()))
