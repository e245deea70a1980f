"""The declarations: each model is a plain NumPyro program, and is written nowhere else."""

from ._blind_cfo import blind_cfo
from ._constellations import Constellation, constellation, noise_variance_from_snr
from ._distributions import ComplexNormal
from ._drifting_carrier import drifting_carrier
from ._sources import data_symbol

__all__ = [
    "ComplexNormal",
    "Constellation",
    "blind_cfo",
    "constellation",
    "data_symbol",
    "drifting_carrier",
    "noise_variance_from_snr",
]
