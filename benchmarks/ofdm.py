"""The OFDM paper's filter, read from the declaration, against two written by hand. All on one core."""

import os
from functools import cache

if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})

import jax
import ofdm_peers as peers
from harness import race, timed, worker

from carrierzoo.inference.systems.ofdm.paper import _track, paper_filter

jax.config.update("jax_enable_x64", True)


@cache
def declared(size):
    received, taps = peers.burst(size)
    settings = {
        "noise_variance": peers.NOISE_VARIANCE,
        "linewidth": peers.LINEWIDTH,
        "signal": "gaussian",
    }
    compiled, data = paper_filter(peers.PARTICLES)._cache.find(
        (), settings | {"received": received[None], "channel": taps}
    )
    keys = list(jax.random.split(jax.random.key(0), 100))
    return lambda seed: _track(compiled.settings, len(received), keys[seed], data).log_evidence[0]


if __name__ == "__main__":
    competitors = {
        "carrierzoo": timed(declared(64)),
        "NumPy": timed(peers.competitor(peers.with_numpy)),
        "Numba": worker("peers", "ofdm_peers.py", "numba"),
    }
    race("One OFDM symbol, N = 64, 100 particles", competitors, rounds=99)
    sizes = {f"N = {size}": timed(declared(size)) for size in (64, 1024)}
    race("Growth with the subcarriers", sizes, rounds=11)
