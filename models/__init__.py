"""The declarations: each model is a plain NumPyro program, and is written nowhere else."""

from ._blind_cfo import blind_cfo
from ._channel import Fading, delay_line, multipath, rayleigh_fading, rician_fading
from ._checks import burst_length
from ._constellations import Constellation, constellation, noise_variance_from_snr
from ._direct_conversion import direct_conversion
from ._distributions import ComplexNormal
from ._drifting_carrier import drifting_carrier
from ._fading_carrier import fading_carrier
from ._frequency import constant_cfo, drifting_cfo, random_walk_cfo, sampling_clock_phase
from ._front_end import dc_offset, impulsive_noise, iq_imbalance, rapp_amplifier
from ._mask import fit_mask, mask_phase
from ._mimo_ofdma import mimo_ofdma
from ._ofdm import ofdm
from ._phase import initial_phase, pll_phase, spur, wiener_phase
from ._phase_noise import phase_noise
from ._sources import data_symbol, pilot_pattern

__all__ = [
    "ComplexNormal",
    "Constellation",
    "Fading",
    "blind_cfo",
    "burst_length",
    "constant_cfo",
    "constellation",
    "data_symbol",
    "dc_offset",
    "delay_line",
    "direct_conversion",
    "drifting_carrier",
    "drifting_cfo",
    "fading_carrier",
    "fit_mask",
    "impulsive_noise",
    "initial_phase",
    "iq_imbalance",
    "mask_phase",
    "mimo_ofdma",
    "multipath",
    "noise_variance_from_snr",
    "ofdm",
    "phase_noise",
    "pilot_pattern",
    "pll_phase",
    "random_walk_cfo",
    "rapp_amplifier",
    "rayleigh_fading",
    "rician_fading",
    "sampling_clock_phase",
    "spur",
    "wiener_phase",
]
