"""The MIMO-OFDMA uplink in plain NumPy, written from the frequency domain, for the tests."""

import numpy as np


def responses(channel, subcarriers, size):
    """(..., users, transmit antennas, Nk) from taps, with the antennas' share of the energy."""
    delays = np.exp(-2j * np.pi * subcarriers[..., None] * np.arange(channel.shape[-1]) / size)
    return np.einsum("...kpl,kml->...kpm", channel, delays) / np.sqrt(channel.shape[-2])


def samples(cfo, channel, symbols, subcarriers, size):
    """One block without noise, (..., antennas, N), as a sum of shifted tones."""
    amplitudes = (responses(channel, subcarriers, size) * symbols[..., None, :, :, :]).sum(axis=-2)
    tones = np.exp(2j * np.pi * (subcarriers + cfo[..., None])[..., None] * np.arange(size) / size)
    return (amplitudes[..., None] * tones).sum(axis=(-2, -3)) / np.sqrt(size)
