"""The cost of one OFDM posterior to the same Monte Carlo error: the filter against NUTS, on one core.

Either's squared error falls in proportion to its time, so the cost is time × mean squared error. The
error is that of the offset's and the last phase's posterior means, in posterior standard deviations.
The filter's is measured against NUTS, and so includes its bias.
"""

import os
import time

if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})

import jax
import numpy as np
import ofdm_peers as peers

from carrierzoo.inference import NUTSReference
from carrierzoo.inference.results import mcse
from carrierzoo.inference.systems.ofdm.paper import paper_filter
from carrierzoo.models import ofdm

jax.config.update("jax_enable_x64", True)

received, taps = peers.burst()
burst = {
    "received": received[None],
    "channel": taps,
    "noise_variance": peers.NOISE_VARIANCE,
    "signal": "gaussian",
}


def measured(run, count):
    """The results of `count` warm runs, and their median CPU time."""
    results, seconds = [], []
    for seed in range(1 + count):
        start = time.process_time()
        results.append(run(jax.random.key(seed)))
        seconds.append(time.process_time() - start)
    return results[1:], np.median(seconds[1:])


nuts = NUTSReference(ofdm, marginalize=True)
(reference,), nuts_seconds = measured(lambda key: nuts.run(key, **burst), 1)
assert reference.problem is None and len(reference.modes) == 1
draws = np.stack(
    [reference.modes[0].draws["cfo"], reference.modes[0].draws["phase"][..., -1]], axis=-1
)
mean, sd = draws.mean(axis=(0, 1)), draws.std(axis=(0, 1))
nuts_error = np.mean((mcse(draws) / sd) ** 2)
print(f"\nOne OFDM posterior\n{'':18}{'s':>8}{'error, sd':>11}{'NUTS cost / this':>18}")
print(f"{'NUTS':18}{nuts_seconds:8.2f}{nuts_error**0.5:11.3f}{1:18.1f}")
smc = paper_filter(3000)
runs, seconds = measured(lambda key: smc.run(key, **burst).filtered, 64)
means = np.array([[run[name].mean[-1] for name in ("cfo", "phase")] for run in runs])
error = np.mean(((means - mean) / sd) ** 2)
ratio = nuts_seconds * nuts_error / (seconds * error)
print(f"{'3,000 particles':18}{seconds:8.3f}{error**0.5:11.3f}{ratio:18.1f}")
