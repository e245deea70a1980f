"""16-QAM under phase noise: the smoother against blind phase search, on the same bursts."""

import jax
import numpy as np
from harness import race, timed

from carrierzoo.inference.receivers import estimate, simulate
from carrierzoo.models import constellation

jax.config.update("jax_enable_x64", True)

SETTINGS = {"constellation": "16qam", "noise_variance": 10**-1.8}
ALPHABET = constellation("16qam")
bursts = [
    simulate("phase-noise", key, **SETTINGS) for key in jax.random.split(jax.random.key(0), 50)
]
received = np.stack([burst.received for burst in bursts])
sent = np.stack([burst.truth["symbols"] for burst in bursts])
is_data = ~np.isin(np.arange(sent.shape[1]), bursts[0].settings["pilot_positions"])


def errors_per_thousand(method):
    def run(seed):
        decided = estimate(
            "phase-noise", jax.random.key(seed), received, method=method, **SETTINGS
        )["symbols"]
        wrong = ALPHABET.bits[ALPHABET.nearest(decided)] != ALPHABET.bits[ALPHABET.nearest(sent)]
        return 1000 * wrong[:, is_data].mean()

    return timed(run)


competitors = {method: errors_per_thousand(method) for method in ("phase-search", "best")}
race("50 bursts of 400 16-QAM symbols at 18 dB", competitors, rounds=5, measure="BER × 1,000")
