"""16-QAM under phase noise: `best` against what a user would pick instead, on the same bursts."""

import tempfile
from functools import partial
from pathlib import Path

import jax
import numpy as np
from harness import race, timed, worker
from phase_noise_peers import errors_per_thousand

from carrierzoo.inference.receivers import estimate
from carrierzoo.inference.receivers.system import draw_sites
from carrierzoo.models import constellation
from carrierzoo.models.systems import phase_noise, pilot_layout

jax.config.update("jax_enable_x64", True)

SETTINGS = {"constellation": "16qam", "noise_variance": 10**-1.8}
ALPHABET = constellation("16qam")
# The peers are tuned on the second hundred, and all are judged on the first.
keys = jax.random.split(jax.random.key(0), 200)
sites = jax.device_get(jax.jit(jax.vmap(lambda key: draw_sites(phase_noise, key, SETTINGS)))(keys))
positions, pilots = pilot_layout(400, "16qam", None, None, 0.1)  # the model's defaults
link = {
    "received": sites["received"].reshape(2, 100, -1),
    "sent": ALPHABET.points[sites["symbol"]].reshape(2, 100, -1),
    "positions": np.asarray(positions),
    "pilots": np.asarray(pilots),
    "points": ALPHABET.points,
    "bits": ALPHABET.bits,
}


def ours(method):
    def run(seed):
        key, received = jax.random.key(seed), link["received"][0]
        return estimate("phase-noise", key, received, method=method, **SETTINGS)["symbols"]

    return timed(run, partial(errors_per_thousand, link, 0))


with tempfile.TemporaryDirectory() as folder:
    np.savez(path := Path(folder) / "link.npz", **link)
    competitors = {
        "best": ours("best"),
        "OptiCommPy's bps": worker("peers", "phase_noise_peers.py", "search", path),
        "Costas loop (ddpll)": worker("peers", "phase_noise_peers.py", "costas", path),
        "our phase-search": ours("phase-search"),
    }
    race("100 bursts of 400 16-QAM symbols at 18 dB", competitors, rounds=2, measure="BER × 1,000")
