"""Runs competitors in turn on the same cores, and reports medians of their ratios.

A competitor is a function from a seed to a number that shows its accuracy. One that needs another
environment runs in a worker, which times itself.
"""

import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

ROOT = Path(__file__).parents[1]
ENVIRONMENTS = ROOT / os.environ.get("PEERS", "")


def timed(function, score=None):
    """`score` makes the number from the function's result, off the clock."""

    def competitor(seed):
        start = time.perf_counter()
        result = function(seed) if score else float(function(seed))
        return time.perf_counter() - start, score(result) if score else result

    return competitor


def serve(function, score=None):
    """A worker's side of `worker`."""
    print("ready", flush=True)
    for line in sys.stdin:
        print(*timed(function, score)(int(line)), flush=True)


def worker(environment, script, *arguments):
    command = [
        ENVIRONMENTS / f".venv-{environment}/bin/python",
        ROOT / "benchmarks" / script,
        *map(str, arguments),
    ]
    process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
    if not process.stdout.readline():
        sys.exit(f"{script} did not start in {command[0]}.")

    def competitor(seed):
        print(seed, file=process.stdin, flush=True)
        return tuple(map(float, process.stdout.readline().split()))

    return competitor


def race(title, competitors, rounds=21, measure="log-evidence"):
    """Prints each competitor's time, and its ratio to that of the first."""
    results = np.array([[run(seed) for run in competitors.values()] for seed in range(1 + rounds)])
    first, seconds, values = results[0, :, 0], results[1:, :, 0], results[1:, :, 1]
    print(f"\n{title}\n{'':22}{'ms':>10}{'time / first':>14}{'first call, s':>15}   {measure}")
    for index, name in enumerate(competitors):
        ratio = np.median(seconds[:, index] / seconds[:, 0])
        print(
            f"{name:22}{1e3 * np.median(seconds[:, index]):10.2f}{ratio:14.3g}{first[index]:15.1f}"
            f"   {values[:, index].mean():.2f} ± {values[:, index].std(ddof=1):.2f}",
            flush=True,
        )
