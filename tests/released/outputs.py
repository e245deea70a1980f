"""The arrays that each method gives. Run at a release, it writes the record that later ones must keep."""

import json
import sys
import warnings
from pathlib import Path

import jax

from carrierzoo.inference.receivers import estimate, find_system, simulate

_SHORT = {"num_symbols": 40}
SETTINGS = {
    "blind-cfo": _SHORT,
    "phase-noise": _SHORT,
    "drifting-carrier": {"num_symbols": 100},
    "direct-conversion": _SHORT,
    "fading-carrier": _SHORT,
    "ofdm": {"num_subcarriers": 16, "prefix_length": 4, "num_taps": 3, "constellation": "qpsk"},
    "mimo-ofdma": {"training_blocks": 1, "num_users": 2, "num_blocks": 3},
}


def arrays(model, method):
    burst = simulate(model, jax.random.key(0), **SETTINGS[model])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return estimate(model, jax.random.key(1), burst.received, method=method, **burst.settings)


def describe(model, method):
    """By name, each array's kind of number and its shape."""
    return {name: f"{x.dtype.kind}{list(x.shape)}" for name, x in arrays(model, method).items()}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    lines = []
    for model in SETTINGS:
        for method in find_system(model).methods:
            try:
                lines.append(f'"{model} {method}": {json.dumps(describe(model, method))}')
            except ValueError as error:
                print(f"{model} refuses {method}: {error}")
    Path(sys.argv[1]).write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
