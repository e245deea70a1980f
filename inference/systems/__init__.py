"""What each model of the zoo adds to the receivers of any declaration.

That is its paper's method, the classical baselines, and for `drifting-carrier` whole captures.
"""

import importlib
from typing import Any

_MODULES = {
    "blind-cfo": "single_carrier.blind_cfo",
    "drifting-carrier": "single_carrier.drifting_carrier",
    "phase-noise": "single_carrier.phase_noise",
    "ofdm": "ofdm.system",
    "mimo-ofdma": "mimo_ofdma.system",
    "direct-conversion": "single_carrier.direct_conversion",
    "fading-carrier": "single_carrier.fading_carrier",
}
NAMES = tuple(_MODULES)


def zoo_system(name: str) -> Any:
    """The `System` of one of `NAMES`. Its module is imported when it is first asked for."""
    return importlib.import_module(f".{_MODULES[name]}", __package__).SYSTEM
