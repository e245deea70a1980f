"""From a real signal, such as an SSB receiver's audio, to I and Q: its positive frequencies."""

import dataclasses
from typing import Protocol

import numpy as np
import scipy  # Its `signal` takes a second to import, and loads itself at the first use.

from ..recording import Recording, RecordingError, as_samples

# Taps on each side of the Hilbert filter. With this window the mirror image is 80 dB down, from
# 0.00125 cycles per sample (60 Hz at 48 kHz) to as near half the sample rate.
REACH = 1023
_KAISER_BETA = 8.0
_BLOCK = 2**18


class Samples(Protocol):
    """One row of samples: an array, or a capture that is still in its file."""

    def __len__(self) -> int: ...

    def __getitem__(self, samples: slice, /) -> np.ndarray: ...


def to_analytic(recording: Recording) -> Recording:
    """Make a real recording analytic: A cos(ωk + φ) becomes A exp(j(ωk + φ)).

    The Hilbert filter has 2,047 taps. At 48 kHz it holds the mirror image 80 dB down from 60 Hz
    to 23,940 Hz.

    Args:
        recording: `received` is (..., samples). One that is complex is returned as it is.

    Returns:
        A recording of the same shape and rate, whose real part is the input. A missing sample
        stays missing, and counts as zero for its neighbours. A `noise_variance` setting becomes
        that of complex white noise with the same density at positive frequencies.

    >>> tone = Recording(np.cos(0.5 * np.arange(10_000)))
    >>> print(f"{abs(to_analytic(tone).received[5000]):.3f}")
    1.000
    """
    if np.iscomplexobj(recording.received):
        return recording
    real = np.atleast_1d(recording.received)
    if real.size == 0:
        raise RecordingError("there are no samples")
    rows = [analytic_range(row, 0, len(row)) for row in real.reshape(-1, real.shape[-1])]
    received = rows[0] if len(rows) == 1 else np.stack(rows)
    settings = dict(recording.settings)
    if np.asarray(settings.get("noise_variance")).dtype.kind in "iuf":
        settings["noise_variance"] = 4 * np.asarray(settings["noise_variance"])[()]
    return dataclasses.replace(recording, received=received.reshape(real.shape), settings=settings)


def analytic_range(samples: Samples, start: int, stop: int) -> np.ndarray:
    """The samples `start` to `stop` of the analytic signal, read and filtered block by block.

    Each block is read with `REACH` neighbours on both sides, so that ranges join without a seam.
    """
    start, stop, _ = slice(start, stop).indices(len(samples))
    lags = np.arange(-REACH, REACH + 1)
    taps = np.where(lags % 2, 2 / (np.pi * (lags | 1)), 0) * np.kaiser(len(lags), _KAISER_BETA)
    analytic = np.empty(max(stop - start, 0), np.complex128)
    for first in range(start, stop, _BLOCK):
        last = min(first + _BLOCK, stop)
        before, after = min(first, REACH), min(len(samples) - last, REACH)
        real = as_samples(samples[first - before : last + after])
        if np.iscomplexobj(real):
            raise RecordingError("these samples are I and Q already, and not a real signal")
        real = np.pad(real, (REACH - before, REACH - after))
        quadrature = scipy.signal.oaconvolve(np.nan_to_num(real), taps, mode="valid")
        analytic[first - start : last - start] = real[REACH:-REACH] + 1j * quadrature
    return analytic
