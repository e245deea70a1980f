"""The zoo: one declaration for each model, put together from the blocks."""

from .blind_cfo import blind_cfo
from .bursty_carrier import RETUNED_UP, SILENT, STEADY, Pooling, bursty_carrier
from .direct_conversion import direct_conversion
from .drifting_carrier import drifting_carrier
from .fading_carrier import fading_carrier
from .mimo_ofdma import mimo_ofdma
from .mimo_ofdma_layout import UplinkLayout, checked_layout
from .ofdm import ofdm
from .ofdm_layout import checked_burst
from .phase_noise import dct_basis, phase_noise, pilot_layout

__all__ = [
    "Pooling",
    "RETUNED_UP",
    "SILENT",
    "STEADY",
    "UplinkLayout",
    "blind_cfo",
    "bursty_carrier",
    "checked_burst",
    "checked_layout",
    "dct_basis",
    "direct_conversion",
    "drifting_carrier",
    "fading_carrier",
    "mimo_ofdma",
    "ofdm",
    "phase_noise",
    "pilot_layout",
]
