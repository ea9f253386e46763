"""Seconds from after `import jax` to the first answer, each in a fresh process with no cache.

    python -m benchmarks.first_call [--against FOLDER]

FOLDER is a checkout of another version. The two take turns.
"""

import argparse
import pathlib
import subprocess
import sys

import numpy as np

from benchmarks import first_jobs, timing

ROOT = pathlib.Path(__file__).parent.parent
CHILD = """
import runpy, sys, time, jax
began = time.perf_counter()
job = runpy.run_path(sys.argv[1])["build"]()[sys.argv[2]]
jax.block_until_ready(job())
print(time.perf_counter() - began)
"""


def seconds(job, checkout):
    command = [sys.executable, "-c", CHILD, first_jobs.__file__, job]
    return float(subprocess.run(command, cwd=checkout, capture_output=True, check=True).stdout)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", type=pathlib.Path)
    parser.add_argument("--repeats", type=int, default=3)
    arguments, ratios = parser.parse_args(), []
    checkouts = [ROOT, *filter(None, [arguments.against])]
    for job in first_jobs.build():
        runs = [[seconds(job, each) for each in checkouts] for _ in range(arguments.repeats)]
        ours, *other = np.median(runs, axis=0)
        ratios += [ours / theirs for theirs in other]
        beside = f"{other[0]:8.1f}{ratios[-1]:8.2f}" if other else ""
        print(f"{job:20}{ours:8.1f}{beside}", flush=True)
    if ratios:
        print(f"{'geometric mean':36}{timing.geometric_mean(ratios):8.2f}")


if __name__ == "__main__":
    main()
