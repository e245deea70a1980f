"""Receivers for `blind-cfo`."""

import jax
import numpy as np

from ...models import blind_cfo, constellation
from ._soft import soft_output
from ._system import Arrays, Bursts, Received, Settings, System


def _best(bursts: Bursts) -> Received:
    smc, results = SYSTEM.filter("best", bursts.num_particles), []
    for key, received, given in bursts:
        settings = SYSTEM.defaults | given
        filter_key, smoother_key = jax.random.split(key)
        posterior = smc.run(filter_key, received=received, **given)
        smoothed = posterior.smoothed(smoother_key, smc.num_particles)
        arrays = soft_output(
            smoothed["symbol"].probabilities, constellation(settings["constellation"])
        )
        arrays["symbols"][0], arrays["llr"][0] = settings["known_symbol"], 0
        arrays["equalized"] = received * np.exp(-1j * smoothed["phase"].mean)
        for name in ("phase", "cfo"):
            arrays |= {name: smoothed[name].mean, f"{name}_sd": smoothed[name].sd}
        results.append((arrays, posterior))
    return Received.stack(results)


class _BlindCfo(System):
    name = "blind-cfo"
    model = staticmethod(blind_cfo)
    methods = {"best": _best}

    def truth(self, sites: Arrays, settings: Settings) -> Arrays:
        symbols = constellation(settings["constellation"]).points[sites.pop("symbol")]
        symbols[0] = settings["known_symbol"]
        return sites | {"symbols": symbols}


SYSTEM = _BlindCfo()
