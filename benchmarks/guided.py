"""The cost of the static sites' posterior on 16-QAM through an amplifier, with phase noise and a CFO.

Each method's squared error falls in proportion to its time, so the cost is CPU time × mean squared error.
That is the error of the four static means, in posterior standard deviations: for the guided filter over
its runs, against one with 16 times the particles; for chains by their effective size; and for `SMC` against
that same reference. Arguments choose the rivals, each of which takes minutes.
"""

import sys
import time
import warnings

import jax
import numpy as np
from links import amplifier

import carrierzoo as cz
from carrierzoo.inference.results import mcse

SITES = "compression", "am_pm", "cfo", "initial_phase"


def timed(engine, seed, received):
    start = time.process_time()
    return engine.run(jax.random.key(seed), received), time.process_time() - start


def evidence(guided, length, count):
    received = cz.simulate(amplifier, jax.random.key(0), num_symbols=length).received
    runs, seconds = zip(*(timed(guided, seed, received) for seed in range(count)), strict=True)
    values, errors = np.transpose([(each.log_evidence, each.log_evidence_error) for each in runs])
    print(
        f"{length:6,} symbols: the log-evidence has a deviation of {values.std(ddof=1):.2f} and reports "
        f"{np.mean(errors**2) ** 0.5:.2f}; {np.median(seconds):.2f} s a run",
        flush=True,
    )
    return received, runs, np.median(seconds)


def main(rivals):
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    guided = cz.GuidedSMC(amplifier)
    evidence(guided, 10_000, 10)
    received, runs, seconds = evidence(guided, 1000, 24)
    exact = timed(cz.GuidedSMC(amplifier, 4096), 100, received)[0].smoothed()

    def error_of(means):
        apart = [np.angle(np.exp(1j * (means[name] - exact[name].mean))) for name in SITES]
        return np.mean([(x / exact[name].sd) ** 2 for x, name in zip(apart, SITES, strict=True)])

    def show(name, seconds, error, note=None):
        ratio = seconds * error / cost
        print(f"{name:8}{seconds:10.2f}{error**0.5:11.3f}{ratio:16.0f}  {note or ''}", flush=True)

    error = np.mean([error_of({n: x.mean for n, x in each.smoothed().items()}) for each in runs])
    cost = seconds * error
    print(f"\n{'':8}{'CPU s':>10}{'error, sd':>11}{'cost / guided':>16}")
    show("guided", seconds, error)
    if "smc" in rivals:
        found, seconds = timed(cz.SMC(amplifier, 256), 0, received)
        means = {name: found.filtered[name].mean[-1] for name in SITES}
        show("smc", seconds, error_of(means), found.problem)
    for name, kind in (("nuts", cz.NUTSReference), ("pmmh", cz.PMMH)):
        if name in rivals:
            found, seconds = timed(kind(amplifier), 0, received)
            draws = [found.modes[0].draws[site] for site in SITES] if found.modes else [0]
            # Chains may lie whole turns apart.
            draws = [np.angle(np.exp(1j * (x - np.ravel(x)[0]))) for x in draws]
            error = (
                np.mean([(mcse(x[..., None]) / x.std()) ** 2 for x in draws])
                if found.modes
                else np.nan
            )
            show(name, seconds, error, found.problem)


if __name__ == "__main__":
    main(sys.argv[1:] or ("smc", "nuts", "pmmh"))
