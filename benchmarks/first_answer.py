"""How long a new process waits for its first answer: the command, the demo and `SMC.run`.

Each process starts with an empty cache unless its row says otherwise, and is set against the compiling of
a hand-written survivor receiver. The rows on `pwsat2` need the recordings in CARRIERZOO_SHARED.
"""

import json
import os
import resource
import runpy
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from harness import ROOT

ROUNDS = int(os.environ.get("ROUNDS", 3))  # for the rows that take seconds; the demo runs once


def clocks():
    own, children = map(resource.getrusage, (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return np.array([time.perf_counter(), sum(own[:2]) + sum(children[:2])])


def first_filter_run():
    """In a process of its own: the seconds of a first run, and of a burst of another length."""
    import jax

    from carrierzoo.inference import SMC

    jax.config.update("jax_enable_x64", True)
    model, random = runpy.run_path(ROOT / "examples/wander.py")["wander"], np.random.default_rng(0)
    phase = np.pi / 4 + np.pi / 2 * random.integers(4, size=101)
    received = np.exp(1j * phase) + random.normal(0, 0.16, (101, 2)) @ [1, 1j]
    smc, key, times = SMC(model), jax.random.key(0), [clocks()]
    for length in (100, 101):
        smc.run(key, received[:length])
        times.append(clocks())
    return np.diff(times, axis=0).tolist()


def compile_by_hand():
    """In a process of its own: the seconds to trace and compile the hand-written receiver."""
    from survivors import LENGTH, by_hand

    start = clocks()
    by_hand.lower(np.zeros(LENGTH, complex)).compile()
    return (clocks() - start).tolist()


def python(arguments, cache):
    """The wall and CPU seconds of a process, and what it printed."""
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("JAX_", "XLA_"))}
    environment["XDG_CACHE_HOME"] = str(cache)
    start = clocks()
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        env=environment,
        cwd=ROOT,
        capture_output=True,
        text=True,
    )
    if done.returncode:
        sys.exit(f"{arguments} failed:\n{done.stdout}{done.stderr}")
    return clocks() - start, done.stdout


def show(name, ours, other):
    """Of (rounds, 2) seconds, the medians, and the median ratios."""
    ours, other = np.atleast_2d(ours), np.atleast_2d(other)
    columns = (np.median(each, axis=0) for each in (ours, other, ours / other))
    print(f"{name:56}" + "".join(f"{wall:9.2f}{cpu:7.2f}" for wall, cpu in columns), flush=True)


def satellite_frame(folder, by_hand):
    if not (shared := os.environ.get("CARRIERZOO_SHARED")):
        print("pwsat2 is skipped: set CARRIERZOO_SHARED to the folder that holds recordings/.")
        return
    frame = Path(shared).resolve() / "recordings/satellites/pwsat2"
    command = ["-m", "carrierzoo.cli", "estimate", "drifting-carrier", f"{frame}.sigmf-meta"]
    command += ["--set", "constellation=bpsk", "--out"]
    cold, warm = [], []
    for index in range(ROUNDS):
        cache = folder / f"frame{index}"
        for name, seconds in (("cold", cold), ("warm", warm)):
            seconds.append(python([*command, out := folder / f"{name}{index}.npz"], cache)[0])
            agreement = np.sign(np.load(out)["symbols"].real) @ np.loadtxt(f"{frame}.truth.txt")
            assert abs(agreement) == 1599, "the frame has errors"
    show("estimate on pwsat2", cold, by_hand)
    show("the same command again", warm, by_hand)


def main(folder):
    def seconds(function):
        return [json.loads(python([__file__, function], folder / "none")[1]) for _ in range(ROUNDS)]

    print(f"\n{'First answers':56}{'ours, s':>16}{'by hand, s':>16}{'ratio':>16}")
    print(" " * 56 + f"{'wall':>9}{'CPU':>7}" * 3)
    satellite_frame(folder, by_hand := seconds("compile_by_hand"))
    first, second = np.swapaxes(seconds("first_filter_run"), 0, 1)
    show("first SMC.run", first, by_hand)
    show("then a burst of another length", second, by_hand)
    demo = ["compare", "examples/wander.py:wander", "--out", folder / "demo.html"]
    show("make demo", python(["-m", "carrierzoo.cli", *demo], folder / "demo")[0], by_hand)


if __name__ == "__main__" and len(sys.argv) > 1:
    print(json.dumps(globals()[sys.argv[1]]()))
elif __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(temporary))
