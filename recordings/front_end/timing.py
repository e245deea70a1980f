"""Where the symbols are in a matched filter's output.

The output's power ripples once per symbol, and peaks at the symbol instants. The phase of that
ripple is the timing (the square-law estimator of Oerder and Meyr). Power ignores the carrier, and
with no feedback loop there are no symbols lost to acquisition.
"""

import math

import numpy as np
import scipy  # Its `signal` takes a second to import, and loads itself at the first use.
from scipy import ndimage

from ..recording import warn

POINTS_PER_SYMBOL = 4
MAX_CLOCK_ERROR = 0.01

# The ripple weakens with the roll-off, so the average is over this many symbols divided by it.
_AVERAGED_SYMBOLS = 1000
# A whole capture's clock changes from burst to burst, so there the average is shorter.
_FOLLOWED_SYMBOLS = 200
RIPPLE_STEP = 8
_HOP, _NEIGHBOURS, _BATCH = 8, 6, 2048
_PHASORS = np.exp(-2j * np.pi * np.arange(POINTS_PER_SYMBOL) / POINTS_PER_SYMBOL)


def symbol_instants(power: np.ndarray, roll_off: float, duration: float) -> np.ndarray:
    """The instants of the symbols, in nominal symbol periods from the first sample.

    Args:
        power: (symbols, POINTS_PER_SYMBOL), the filter's output power on the nominal clock.
        roll_off: Of the pulse.
        duration: Of the capture, in nominal symbol periods.
    """
    grid = np.arange(len(power))
    ripple = power @ _PHASORS
    # With the steady clock error out of the way, a long average does not smear the phase.
    clock_error = _clock_error(ripple)
    steadied = ripple * np.exp(-2j * np.pi * clock_error * grid)
    half_width = int(min(_AVERAGED_SYMBOLS / roll_off / 2, 4 * len(grid)))
    averaged = scipy.signal.fftconvolve(steadied, np.hanning(2 * half_width + 1), mode="same")
    # This counts symbols: it passes a whole number at each instant.
    count = grid * (1 + clock_error) + np.unwrap(np.angle(averaged)) / (2 * np.pi)
    grid = np.concatenate([[-1], grid, [len(grid) + 1]])
    return _instants(grid, np.concatenate([[count[0] - 1], count, [count[-1] + 2]]), duration)


def ripple_of(power: np.ndarray) -> np.ndarray:
    """The ripple of `power`, (symbols, POINTS_PER_SYMBOL), summed over each RIPPLE_STEP symbols."""
    return np.add.reduceat(power @ _PHASORS, np.arange(0, len(power), RIPPLE_STEP))


def follow_clock(ripple: np.ndarray, roll_off: float, duration: float) -> tuple[np.ndarray, bool]:
    """`symbol_instants` from `ripple_of` a whole capture, and whether a clock stood out anywhere.

    Overlapping blocks each take the clock error that suits them and their neighbours best, and
    with that out of the way give the ripple's phase at their middle.
    """
    half = math.ceil(min(_FOLLOWED_SYMBOLS / min(roll_off, 0.35), 4000) / RIPPLE_STEP / 2)
    lags = RIPPLE_STEP * np.arange(-half, half + 1)
    steps = math.ceil(12 * MAX_CLOCK_ERROR * lags[-1])
    # The errors beyond the range show how high the noise is.
    errors = MAX_CLOCK_ERROR / steps * np.arange(-3 * steps, 3 * steps + 1)
    allowed = np.abs(errors) <= 1.05 * MAX_CLOCK_ERROR
    basis = np.hanning(len(lags))[:, None] * np.exp(-2j * np.pi * lags[:, None] * errors)
    padded = np.pad(ripple / (np.abs(ripple).max() or 1), (half, half + _HOP))
    blocks = np.lib.stride_tricks.sliding_window_view(padded, len(lags))[::_HOP]
    slopes, phases, height = [], [], 0.0
    for first in range(0, len(blocks), _BATCH):
        before = min(first, _NEIGHBOURS)
        spectra = blocks[first - before : first + _BATCH + _NEIGHBOURS] @ basis
        power = ndimage.convolve1d(
            np.abs(spectra) ** 2, np.ones(2 * _NEIGHBOURS + 1), 0, mode="constant"
        )
        spectra, power = (each[before : before + _BATCH] for each in (spectra, power))
        rows, best = np.arange(len(power)), np.argmax(power * allowed, axis=1)
        noise = np.median(power, axis=1) + 1e-300
        height = max(height, np.max(power[rows, best] / noise))
        # A short burst cannot show a small error, and a slope fitted to noise would only add jitter.
        best = np.where(power[rows, best] - power[:, 3 * steps] > noise, best, 3 * steps)
        slopes.append(errors[best])
        phases.append(np.angle(spectra[rows, best]) / (2 * np.pi))
    slope, hop = np.concatenate(slopes), _HOP * RIPPLE_STEP
    foreseen = np.cumsum(np.append(0, hop * (slope[1:] + slope[:-1]) / 2))
    lead = foreseen + np.unwrap(np.concatenate(phases) - foreseen, period=1)
    grid = hop * np.arange(len(lead)) + (RIPPLE_STEP - 1) / 2
    grid, lead = np.r_[-1, grid, grid[-1] + hop], np.r_[lead[0], lead, lead[-1]]
    return _instants(grid, grid + lead, duration), height > 6


def _instants(grid: np.ndarray, count: np.ndarray, duration: float) -> np.ndarray:
    """The times at which `count`, given on `grid`, is a whole number."""
    instants = np.interp(np.arange(np.ceil(count[0]), count[-1]), count, grid)
    # The margin keeps a symbol that lies on the very first sample, whichever way the noise falls.
    return instants[(instants >= -0.25) & (instants < duration - 0.25)]


def _clock_error(ripple: np.ndarray) -> float:
    """The ripple's frequency in cycles per symbol, which is the relative error of the clock."""
    size = 4 << len(ripple).bit_length()
    spectrum = np.abs(np.fft.fft(ripple, size)) ** 2
    frequencies = np.fft.fftfreq(size)
    peak = int(np.argmax(np.where(np.abs(frequencies) <= MAX_CLOCK_ERROR, spectrum, 0)))
    nearby = np.abs(frequencies) <= max(5 * MAX_CLOCK_ERROR, 16 / len(ripple))
    # Noise in a periodogram is exponential: the median is ln 2 times the mean, and the largest
    # of n values is about ln n times the mean.
    noise = np.median(spectrum[nearby]) / np.log(2)
    if spectrum[peak] <= noise * (np.log(1 + 2 * MAX_CLOCK_ERROR * len(ripple)) + 7):
        warn(
            f"no symbol clock stands out within {MAX_CLOCK_ERROR:.0%} of the stated rate, so the "
            "timing may be wrong: check --samples-per-symbol and --center-offset, or the burst "
            "is too short or too weak"
        )
    # A short burst cannot show a small error, and a slope fitted to noise would only add jitter.
    return float(frequencies[peak]) if spectrum[peak] - spectrum[0] > 3 * noise else 0.0
