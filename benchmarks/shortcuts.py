"""What each shortcut of `inference/backend` buys: CPU time without it, over that with all of them.

Each variant is a new process with no cache, which takes turns with one that has all shortcuts.
Arguments choose shortcuts, or sets such as
`kernels,once`. A cell has the ratio for the first burst, which compiles, and for later ones.
"""

import os
import subprocess
import sys
import time
import warnings
from contextlib import contextmanager
from functools import cache

import jax
import numpy as np
from links import LINKS

from carrierzoo.inference import SMC, NUTSReference
from carrierzoo.inference.backend.switch import SHORTCUTS
from carrierzoo.inference.receivers import estimate, simulate
from carrierzoo.models import blind_cfo, phase_noise

KEY = jax.random.key(0)


def _receiver(model, method, **settings):
    burst = simulate(model, KEY, **settings)
    return lambda: estimate(model, KEY, burst.received, method=method, **burst.settings)


def _filter(model, num_particles, **settings):
    burst, smc = simulate(model, KEY, **settings), SMC(model, num_particles)
    return lambda: smc.run(KEY, burst.received, **burst.settings)


WORKLOADS = {
    "particles": lambda: _filter(phase_noise, 1000, num_symbols=1000, constellation="qpsk"),
    "Kalman particles": lambda: _receiver("ofdm", "paper"),
    "survivors": lambda: _receiver(LINKS["amplifier"], "mixture-kalman", num_symbols=1000),
    "NUTS": lambda: _receiver("blind-cfo", NUTSReference(blind_cfo, num_draws=100), num_symbols=10),
    "blocks": lambda: _receiver("ofdm", "best"),
}
# The shortcuts that only some of them take.
_FILTERS = "phasors simplifying philox single-noise running-total".split()
TAKEN_BY = dict.fromkeys(_FILTERS, list(WORKLOADS)[:2]) | {"batch-last": ["survivors"]}
TAKEN_BY |= dict.fromkeys(["kernels", "flat-sums"], list(WORKLOADS)[:3])
TAKEN_BY |= dict.fromkeys(["once", "small-products"], list(WORKLOADS)[:3])
TAKEN_BY |= dict.fromkeys(["optimisation-level", "no-ynn"], list(WORKLOADS)[2:])


def serve():
    """Runs each workload that is named on its input, and answers with the CPU time."""
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    made = cache(lambda name: WORKLOADS[name]())
    for line in sys.stdin:
        work, start = made(line.strip()), time.process_time()
        work()
        print(time.process_time() - start, flush=True)


@contextmanager
def _without(shortcuts):
    environment = {name: value for name, value in os.environ.items() if not name.startswith("JAX")}
    environment["CARRIERZOO_PLAIN_JAX"] = shortcuts
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, __file__, "-"], env=environment, **pipes) as process:

        def seconds(workload):
            print(workload, file=process.stdin, flush=True)
            return float(process.stdout.readline())

        yield seconds


def main(chosen):
    # On one core, as idle threads of XLA spin, and their time would be counted.
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    print(f"| without, on JAX {jax.__version__} |", " | ".join(WORKLOADS), "|")
    print("|---" * (1 + len(WORKLOADS)) + "|")
    with _without("") as base:
        firsts = cache(base)
        for name in chosen or [each for each in SHORTCUTS if each != "cache"]:
            cells = dict.fromkeys(WORKLOADS, "")
            with _without(name) as other:
                for work in TAKEN_BY.get(name, WORKLOADS):
                    rounds = 1 if work == "NUTS" else 11
                    first = other(work) / firsts(work)
                    later = np.median([other(work) / base(work) for _ in range(rounds)])
                    cells[work] = f"{first:.2f}, {later:.2f}"
            print(f"| `{name}` |", " | ".join(cells.values()), "|", flush=True)


if __name__ == "__main__":
    serve() if sys.argv[1:] == ["-"] else main(sys.argv[1:])
