"""`fit` beside PMMH and dynestyx on one long series; and its time against the number of bursts.

Each sampler has a new process and compiles for itself. Its imports are not counted. dynestyx needs
Python 3.12, and is skipped unless `make bench` could install it.
"""

import json
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from harness import ENVIRONMENTS
from numpyro.contrib.control_flow import scan
from numpyro.diagnostics import effective_sample_size

jax.config.update("jax_enable_x64", True)
KEY, SITES, RANDOM = (
    jax.random.key(0),
    ["level_variance", "noise_variance"],
    np.random.default_rng(0),
)
SERIES = RANDOM.normal(0, 0.3, 2000).cumsum() + RANDOM.normal(0, 1, 2000)


def variances():
    return [numpyro.sample(name, dist.LogNormal(-1, 1.5)) for name in SITES]


def local_level(received):
    level_variance, noise_variance = variances()

    def step(level, sample):
        numpyro.sample("received", dist.Normal(level, noise_variance**0.5), obs=sample)
        return numpyro.sample("level", dist.Normal(level, level_variance**0.5)), None

    scan(step, 0.0, received)


def of_chains(draws):
    size = min(effective_sample_size(np.asarray(draws[name])) for name in SITES)
    return size, [draws[name].mean().item() for name in SITES]


def by_fit():
    from carrierzoo import fit

    yield
    found = fit(local_level, KEY, [SERIES], SITES)
    yield found.effective_size, [found.smoothed()[name].mean.item() for name in SITES]


def by_pmmh():
    from carrierzoo import PMMH

    yield
    yield of_chains(PMMH(local_level).run(KEY, SERIES).modes[0].draws)


def by_dynestyx():
    import dynestyx
    from dynestyx.inference.configs.filter import KFConfig

    times, values = jax.numpy.arange(2000.0), jax.numpy.asarray(SERIES[:, None])

    def model():
        one, (level, noise) = jax.numpy.eye(1), variances()
        system = dynestyx.LTI_discrete(one, level * one, one, noise * one, initial_cov=1e-9 * one)
        with dynestyx.Filter(KFConfig()):
            dynestyx.sample("f", system, obs_times=times, obs_values=values)

    yield
    sampler = numpyro.infer.NUTS(model)
    chains = numpyro.infer.MCMC(sampler, num_warmup=300, num_samples=1000, progress_bar=False)
    chains.run(KEY)
    yield of_chains(chains.get_samples(group_by_chain=True))


def race():
    print(f"{'':10}{'CPU s':>8}{'effective':>11}{'per second':>12}{'fit is ahead':>14}  means")
    pythons = {"fit": sys.executable, "pmmh": sys.executable}
    pythons["dynestyx"], rates = ENVIRONMENTS / ".venv-dynestyx/bin/python", []
    for name, python in pythons.items():
        if Path(python).exists():
            output = subprocess.check_output([python, __file__, name], text=True)
            seconds, size, means = json.loads(output.splitlines()[-1])
            rates.append(size / seconds)
            figures = f"{seconds:8.1f}{size:11.0f}{rates[-1]:12.1f}{rates[0] / rates[-1]:14.1f}"
            print(f"{name:10}{figures}  {np.round(means, 4)}", flush=True)


def growth():
    from links import amplifier

    import carrierzoo as cz

    shared = {"compression": 0.05, "am_pm": 0.06}
    device, seconds = numpyro.handlers.condition(amplifier, shared), []
    draws = numpyro.infer.Predictive(device, num_samples=100)(KEY, num_symbols=100)
    for count in (10, 10, 100):  # The first compiles.
        start = time.process_time()
        found = cz.fit(amplifier, KEY, draws["received"][:count], list(shared))
        seconds.append(time.process_time() - start)
        print(found, f"{seconds[-1]:.1f} CPU s", sep="\n", flush=True)
    print(f"Ten times the bursts take {seconds[2] / seconds[1]:.1f} times as long.")


if __name__ == "__main__" and sys.argv[1:2] in (["fit"], ["pmmh"], ["dynestyx"]):
    next(run := globals()[f"by_{sys.argv[1]}"]())
    start = time.process_time()
    size, means = next(run)
    print(json.dumps([time.process_time() - start, float(size), means]))
elif __name__ == "__main__":
    for part in sys.argv[1:] or ("race", "growth"):
        globals()[part]()
