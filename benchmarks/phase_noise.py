"""16-QAM under phase noise: `best` against what a user would pick instead, on the same bursts."""

import tempfile
from pathlib import Path

import jax
import numpy as np
from harness import race, timed, worker
from phase_noise_peers import errors_per_thousand

from carrierzoo.inference.receivers import estimate, simulate
from carrierzoo.models import constellation

jax.config.update("jax_enable_x64", True)

SETTINGS = {"constellation": "16qam", "noise_variance": 10**-1.8}
ALPHABET = constellation("16qam")
# The peers are tuned on the second hundred, and all are judged on the first.
bursts = [
    simulate("phase-noise", key, **SETTINGS) for key in jax.random.split(jax.random.key(0), 200)
]
link = {
    "received": np.stack([burst.received for burst in bursts]).reshape(2, 100, -1),
    "sent": np.stack([burst.truth["symbols"] for burst in bursts]).reshape(2, 100, -1),
    "positions": bursts[0].settings["pilot_positions"],
    "pilots": bursts[0].settings["pilots"],
    "points": ALPHABET.points,
    "bits": ALPHABET.bits,
}


def ours(method):
    def run(seed):
        key, received = jax.random.key(seed), link["received"][0]
        result = estimate("phase-noise", key, received, method=method, **SETTINGS)
        return errors_per_thousand(link, 0, result["symbols"])

    return timed(run)


with tempfile.TemporaryDirectory() as folder:
    np.savez(path := Path(folder) / "link.npz", **link)
    competitors = {
        "best": ours("best"),
        "OptiCommPy's bps": worker("peers", "phase_noise_peers.py", "search", path),
        "Costas loop (ddpll)": worker("peers", "phase_noise_peers.py", "costas", path),
        "our phase-search": ours("phase-search"),
    }
    race("100 bursts of 400 16-QAM symbols at 18 dB", competitors, rounds=3, measure="BER × 1,000")
