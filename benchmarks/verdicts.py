"""Every zoo method that gives a posterior: its verdict on one burst, and its calibration.

It prints the table of docs/comparing.md, and the reasons on the standard error. The arguments
choose models, or methods as in `ofdm:best`. With `long`, it times the verdict on 4,000 symbols instead.
"""

import sys
import time
import warnings

import jax
from links import amplifier

from carrierzoo.comparisons import calibrate, compare
from carrierzoo.inference import configure

# The particle filter, which `compare` and `calibrate` take if no method is named.
FILTER = None
_GRID = [FILTER, "best", "exact", "mixture-kalman"]
_ANY = [FILTER, "best", "mixture-kalman"]
_EKFS = [f"{kind}-ekf{start}" for start in ("", "-paper-start") for kind in ("joint", "schmidt")]
_UPLINK = {"num_blocks": 3, "num_users": 2, "delay_profile": (0.6, 0.4)}
_SYMBOL = {"num_subcarriers": 8, "prefix_length": 2, "num_taps": 2, "noise_variance": 0.05}
_QPSK = {"num_subcarriers": 16, "prefix_length": 4, "num_taps": 3, "constellation": "qpsk"}

# The model, its settings, the filter's particles, and the methods that share one reference.
CASES = [
    ("blind-cfo", {"num_symbols": 15, "noise_variance": 0.3}, 500, [*_GRID, "paper"]),
    ("phase-noise", {"num_symbols": 20}, None, _GRID),
    ("drifting-carrier", {"num_symbols": 15}, 200, _ANY),
    ("direct-conversion", {"num_symbols": 12, "noise_variance": 0.1}, 500, _ANY),
    ("fading-carrier", {"num_symbols": 12}, 200, _ANY),
    ("ofdm", _SYMBOL, 500, [FILTER, "paper"]),
    ("ofdm", _QPSK, None, ["best"]),
    ("mimo-ofdma", _UPLINK, 300, [FILTER, "paper", *_EKFS]),
    ("mimo-ofdma", _UPLINK | {"training_blocks": 1}, None, ["best", "mixture-kalman"]),
]


def judged(model, settings, particles, methods):
    """For each method, its report and its calibration."""
    key, reference = jax.random.key(0), "nuts"
    for method in methods:
        options = {"method": method, "num_particles": particles if method is FILTER else None}
        report = compare(model, key, reference=reference, **options, **settings)
        reference, num_bursts = report.reference, 200 if method is FILTER else 100
        yield method, report, calibrate(model, key, num_bursts=num_bursts, **options, **settings)


def long_burst():
    start = time.perf_counter()
    report = compare(amplifier, jax.random.key(0), method="best", num_symbols=4000)
    print(report, report.reference.modes[0].diagnostics, sep="\n")
    print(f"{time.perf_counter() - start:.0f} s, {time.process_time():.0f} CPU s")


def main(wanted):
    configure()
    warnings.simplefilter("ignore")
    if wanted == ["long"]:
        return long_burst()
    print("| model | method | verdict | `calibrate` |\n|---|---|---|---|")
    for model, settings, particles, methods in CASES:
        if wanted and model not in wanted:
            methods = [each for each in methods if f"{model}:{each or 'smc'}" in wanted]
        for method, report, calibration in judged(model, settings, particles, methods):
            cells = f"`{model}`", f"`{method or 'smc'}`", report.verdict, calibration.verdict
            print("|", " | ".join(cells), "|", flush=True)
            print(report, calibration, f"{time.process_time():.0f} s", sep="\n", file=sys.stderr)


if __name__ == "__main__":
    main(sys.argv[1:])
