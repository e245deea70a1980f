"""The figures of docs/learning.md on real devices. It needs the recordings in CARRIERZOO_SHARED."""

import os
import runpy
from pathlib import Path

import jax
import numpy as np
from harness import ROOT

import carrierzoo as cz

cz.configure()
key, models = jax.random.key(0), runpy.run_path(ROOT / "examples/devices.py")
folder = Path(os.environ["CARRIERZOO_SHARED"]) / "recordings/devices"

offsets = cz.recordings.read(folder / "ocxo_frequency.txt", columns="0").received[:2000] - 1e7
found = cz.fit(models["oscillator"], key, [offsets], ["step_sd", "noise_sd"])
steps = np.log(found.sample(key, 10_000)["step_sd"])
print(found, f"log step {steps.mean():.2f} ± {steps.std():.2f}", sep="\n")
print(cz.check_fit(found.model(fixed=True), key, offsets).reason)

pair = (cz.recordings.read(folder / f"amplifier_{end}.csv").received for end in ("input", "output"))
sent, received = (each / np.sqrt(np.mean(abs(each) ** 2)) for each in pair)
sites = ["gain", "amplifier_backoff_db", "amplifier_smoothness", "noise"]
rapp = cz.fit(models["amplifier"], key, [received], sites, sent=[sent])
memory = cz.fit(models["memory_polynomial"], key, [received], ["taps", "noise"], sent=[sent])
for found in (rapp, memory):
    print(found, cz.check_fit(found.model(fixed=True), key, received, sent=sent).reason, sep="\n")
print(
    cz.sweep(rapp.model(fixed=True), key, values=[20, 22, 24], target_errors=1000, max_bursts=500)
)
