"""What each shortcut of `inference/backend` buys: CPU time without it, over that with all of them.

Two new processes with no cache share one core, so that the machine's moods are the same for both.
Arguments choose shortcuts, or sets such as `kernels,once`. A cell has the ratio for the first burst,
which compiles, and for later ones.
"""

import os
import subprocess
import sys
import time
import warnings
from functools import cache

import jax
import numpy as np
from links import LINKS

from carrierzoo.inference import SMC
from carrierzoo.inference.backend.switch import SHORTCUTS
from carrierzoo.inference.receivers import estimate, simulate
from carrierzoo.models import phase_noise

KEY = jax.random.key(0)


def _receiver(model, method, **settings):
    burst = simulate(model, KEY, **settings)
    return lambda: estimate(model, KEY, burst.received, method=method, **burst.settings)


def _filter(model, num_particles, **settings):
    burst, smc = simulate(model, KEY, **settings), SMC(model, num_particles)
    return lambda: smc.run(KEY, burst.received, **burst.settings)


WORKLOADS = {
    "100 particles": lambda: _filter(phase_noise, 100, num_symbols=4000, constellation="qpsk"),
    "1,000 particles": lambda: _filter(phase_noise, 1000, num_symbols=1000, constellation="qpsk"),
    "Kalman particles": lambda: _receiver("ofdm", "paper"),
    "survivors": lambda: _receiver(LINKS["amplifier"], "mixture-kalman", num_symbols=1000),
    "blocks": lambda: _receiver("ofdm", "best"),
    "two antennas": lambda: _receiver(LINKS["two-antennas"], "mixture-kalman", num_symbols=1000),
}
# The shortcuts that only some of them take.
_FILTERS = "simplifying single-noise running-total".split()
TAKEN_BY = dict.fromkeys(_FILTERS, list(WORKLOADS)[:3])
TAKEN_BY |= dict.fromkeys(["batch-last", "in-place"], ["survivors"])
TAKEN_BY |= dict.fromkeys(["phasors", "kernels", "flat-sums", "once"], list(WORKLOADS)[:4])
TAKEN_BY["optimisation-level"] = ["survivors", "blocks"]
TAKEN_BY["small-products"] = ["Kalman particles", "two antennas"]


def serve():
    """Runs each workload that is named on its input, and answers with the CPU time."""
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    made = cache(lambda name: WORKLOADS[name]())
    for line in sys.stdin:
        work, start = made(line.strip()), time.process_time()
        work()
        print(time.process_time() - start, flush=True)


def _without(shortcuts):
    environment = {name: value for name, value in os.environ.items() if not name.startswith("JAX")}
    environment["CARRIERZOO_PLAIN_JAX"] = shortcuts
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, __file__, "-"], env=environment, **pipes)


def _ratio(workload, *processes):
    for process in processes:
        print(workload, file=process.stdin, flush=True)
    return np.divide(*(float(process.stdout.readline()) for process in processes))


def main(chosen):
    # On one core, as idle threads of XLA spin, and their time would be counted.
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    print(f"| without, on JAX {jax.__version__} |", " | ".join(WORKLOADS), "|")
    print("|---" * (1 + len(WORKLOADS)) + "|")
    for name in chosen or [each for each in SHORTCUTS if each != "cache"]:
        cells = dict.fromkeys(WORKLOADS, "")
        with _without(name) as other, _without("") as base:
            for work in TAKEN_BY.get(name, WORKLOADS):
                first, *later = (_ratio(work, other, base) for _ in range(6))
                cells[work] = f"{first:.2f}, {np.median(later):.2f}"
        print(f"| `{name}` |", " | ".join(cells.values()), "|", flush=True)


if __name__ == "__main__":
    serve() if sys.argv[1:] == ["-"] else main(sys.argv[1:])
