"""Every general method on the same burst: its CPU time, and its distance from the exact posterior."""

import runpy
import time

import jax
import numpy as np
from harness import ROOT

from carrierzoo.inference import SMC, Grid, GuidedSMC, MixtureKalman, NUTSReference
from carrierzoo.inference.receivers import simulate

jax.config.update("jax_enable_x64", True)

wander = runpy.run_path(str(ROOT / "examples/wander.py"))["wander"]
key = jax.random.key(0)
bursts = [simulate(wander, each).received for each in jax.random.split(key, 6)]
grid, mixture, guided, smc, nuts = (
    Grid(wander),
    MixtureKalman(wander),
    GuidedSMC(wander),
    SMC(wander, 2000),
    NUTSReference(wander),
)


def by_nuts(received):
    draws = nuts.run(key, received).to_arviz().posterior["phase"]
    return draws.mean(("chain", "draw")).values, draws.std(("chain", "draw")).values


METHODS = {
    "exact": lambda received: grid.run(received).smoothed()["phase"][:2],
    "mixture-kalman": lambda received: mixture.run(received).smoothed()["phase"][:2],
    "guided": lambda received: guided.run(key, received).smoothed()["phase"][:2],
    "smc": lambda received: smc.run(key, received).smoothed(key)["phase"][:2],
    "NUTS": by_nuts,
}

found = {}
print(f"{'':16}{'first, s':>10}{'later, s':>10}{'mean off, sd':>14}{'sd off':>8}")
for name, method in METHODS.items():
    results, seconds = [], []
    for received in bursts[: 2 if name == "NUTS" else None]:
        start = time.process_time()
        results.append(np.array(method(received)))
        seconds.append(time.process_time() - start)
    mean, sd = found[name] = np.stack(results, axis=1)
    exact_mean, exact_sd = found["exact"][:, : len(results)]
    # Blind QPSK shows the phase modulo π/2.
    shift = np.angle(np.exp(4j * (mean - exact_mean))) / 4 / exact_sd
    print(
        f"{name:16}{seconds[0]:10.1f}{np.median(seconds[1:]):10.3f}"
        f"{np.sqrt(np.mean(shift**2)):14.3f}{np.sqrt(np.mean((sd / exact_sd - 1) ** 2)):8.1%}",
        flush=True,
    )
