"""What each shortcut of `inference/backend` buys: CPU time without it, over that with all of them.

Each measurement is a new process with no cache. Arguments choose shortcuts, or sets such as
`kernels,once`. A cell has the ratio for the first burst, which compiles, and for later ones.
"""

import json
import os
import subprocess
import sys
import time
import warnings

import jax
import numpy as np
from links import LINKS

from carrierzoo.inference import SMC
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
    "particles": lambda: _filter(phase_noise, 1000, num_symbols=1000, constellation="qpsk"),
    "Kalman particles": lambda: _receiver("ofdm", "paper"),
    "survivors": lambda: _receiver(LINKS["amplifier"], "mixture-kalman", num_symbols=1000),
    "blocks": lambda: _receiver("ofdm", "best"),
}
# The shortcuts that only some of them take.
_FILTERS = "phasors simplifying philox single-noise running-total".split()
TAKEN_BY = dict.fromkeys(_FILTERS, list(WORKLOADS)[:2]) | {"batch-last": ["survivors"]}


def measure(names):
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    found = {}
    for name in names:
        work = WORKLOADS[name]()
        seconds = []
        for _ in range(16):
            start = time.process_time()
            work()
            seconds.append(time.process_time() - start)
        found[name] = seconds[0], min(seconds[1:])
    print(json.dumps(found))


def _without(shortcuts):
    environment = {name: value for name, value in os.environ.items() if not name.startswith("JAX")}
    environment["CARRIERZOO_PLAIN_JAX"] = shortcuts
    command = [sys.executable, __file__, "-", *TAKEN_BY.get(shortcuts, WORKLOADS)]
    return json.loads(subprocess.check_output(command, env=environment))


def main(chosen):
    from carrierzoo.inference.backend.switch import SHORTCUTS

    base = _without("")
    print(f"| without, on JAX {jax.__version__} |", " | ".join(base), "|")
    print("|---" * (1 + len(base)) + "|")
    print("| nothing |", " | ".join(f"{a:.1f} s, {1e3 * b:.0f} ms" for a, b in base.values()), "|")
    for name in chosen or ["", *(each for each in SHORTCUTS if each != "cache")]:
        ratios = {work: np.divide(each, base[work]) for work, each in _without(name).items()}
        cells = " | ".join("{:.2f}, {:.2f}".format(*ratios[w]) if w in ratios else "" for w in base)
        print(f"| {f'`{name}`' if name else 'nothing, again'} | {cells} |", flush=True)


if __name__ == "__main__":
    measure(sys.argv[2:]) if sys.argv[1:2] == ["-"] else main(sys.argv[1:])
