"""A capture's power by time and frequency, and where in it a modulated carrier lies.

Nothing here knows the modulation: a carrier is a hump of the width of its symbol rate.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from .analytic import Samples, analytic_range
from .symbol_rate import raised_cosine

BINS_PER_SYMBOL_RATE = 32
# In the logarithm of power. Noise seldom gives this much, and an Es/N0 of 2 dB mostly does.
LEAST_CONTRAST = 0.65
OFFSETS = np.linspace(-0.9, 0.9, 59)
"""Where a spectrum is compared with that of a pulse, in symbol rates from its centre."""
_READ = 2**19
_REACH = 1.0  # symbol rates; a neighbouring channel is farther away


class Waterfall(NamedTuple):
    """`power` is (times, frequencies), at `times` in samples and `frequencies` in cycles per sample."""

    power: np.ndarray
    times: np.ndarray
    frequencies: np.ndarray


def is_real(source: Samples) -> bool:
    return not np.iscomplexobj(source[:1])


def complex_range(source: Samples, start: int, stop: int, analytic: bool) -> np.ndarray:
    """I and Q from `start` to `stop`, with zeros beyond the ends."""
    first, last = max(start, 0), min(stop, len(source))
    samples = analytic_range(source, first, last) if analytic else source[first:last]
    return np.pad(samples.astype(complex, copy=False), (first - start, stop - last))


def waterfall(
    source: Samples, size: int, column: int, center: float = 0.0, reach: float = 0.5
) -> Waterfall:
    """Periodograms of `size` bins, averaged over about `column` samples, up to `reach` from `center`.

    The negative frequencies of a real signal mirror the positive ones.
    """
    hop = max(size // 2, 1)
    each = max(column // hop, 1)
    count = max(len(source) // (each * hop), 1)  # The last column takes what is left over.
    half = min(int(reach * size), size // 2)
    bins = round(center * size) + np.arange(-half, half + 1)
    power = np.zeros((count, len(bins)), np.float32)
    window, scale = np.hanning(size + 1)[:-1].astype(np.float32), 0.0
    for first in range(0, math.ceil(len(source) / hop), step := max(_READ // hop, 1)):
        frames = np.arange(first, min(first + step, math.ceil(len(source) / hop)))
        samples = complex_range(source, first * hop, frames[-1] * hop + size, False)
        # One scale for all keeps powers within float32, whatever the recording's units.
        scale = scale or float(np.abs(np.nan_to_num(samples, copy=False)).max())
        samples = (np.nan_to_num(samples, copy=False) / (scale or 1)).astype(np.complex64)
        pieces = np.lib.stride_tricks.sliding_window_view(samples, size)[::hop]
        spectra = np.abs(np.asarray(fft.fft(pieces * window))[:, bins % size]) ** 2
        rows, starts = np.unique(np.minimum(frames // each, count - 1), return_index=True)
        power[rows] += np.add.reduceat(spectra, starts) / each
    power[-1] *= each / (math.ceil(len(source) / hop) - (count - 1) * each)
    return Waterfall(power, (np.arange(count) + 0.5) * each * hop + hop / 2, bins / size)


def humps(power: np.ndarray, width: float, roll_off: float) -> tuple[np.ndarray, np.ndarray]:
    """For a carrier of `width` bins at each place: the power in its band, and its contrast.

    The contrast is by how much the middle stands above the higher of the two edges. It is taken on
    logarithms, so that a tone adds little to it.
    """
    offsets = np.arange(-math.ceil(width), math.ceil(width) + 1) / width
    # Beyond the waterfall's edge lies its other edge, or at any rate nothing like a flank.
    passed = ndimage.correlate1d(power, raised_cosine(offsets, roll_off), mode="wrap")
    logs = np.log(power + 1e-7 * power.max(axis=-1, keepdims=True) + 1e-30)
    middle, lower, upper = (
        ndimage.correlate1d(logs, inside / inside.sum(), mode="wrap")
        for inside in (
            np.abs(offsets - at) <= half for at, half in ((0, 0.3), (-0.72, 0.13), (0.72, 0.13))
        )
    )
    return passed, middle - np.maximum(lower, upper)


def follow_center(
    found: Waterfall, center: float, samples_per_symbol: float, roll_off: float
) -> np.ndarray | None:
    """The carrier's frequency at each of the times, in cycles per sample; None if it never shows.

    It is picked up where it is strongest near `center`, and followed from there both ways.
    """
    frequencies, reach = found.frequencies, _REACH / samples_per_symbol
    width = 1 / (samples_per_symbol * (frequencies[1] - frequencies[0]))
    scores = np.zeros_like(found.power)
    for first in range(0, len(scores), 1024):
        passed, contrast = humps(found.power[first : first + 1024], width, roll_off)
        is_peak = passed == ndimage.maximum_filter1d(passed, int(width) | 1, mode="wrap")
        scores[first : first + 1024] = passed * (is_peak & (contrast > LEAST_CONTRAST))
    near = np.abs(frequencies - center) <= reach / 2
    near = near if scores[:, near].any() else np.abs(frequencies - center) <= reach
    if not scores[:, near].any():
        return None
    anchor = int(scores[:, near].max(axis=1).argmax())
    track, weight = np.zeros(len(scores)), np.zeros(len(scores))
    for rows in (range(anchor, len(scores)), range(anchor, -1, -1)):
        last = frequencies[np.argmax(scores[anchor] * near)]
        for row in rows:
            own = scores[row] * (near | (np.abs(frequencies - last) <= reach))
            if own.any():
                last = track[row] = frequencies[own.argmax()]
                weight[row] = own.max()
    total, mean = (ndimage.convolve1d(x, [1, 2, 3, 2, 1]) for x in (weight, weight * track))
    seen = weight > 0
    return np.interp(found.times, found.times[seen], mean[seen] / total[seen])


def likeness(spectrum: np.ndarray, roll_off: float, width: float = 1.0) -> float:
    """The correlation of a spectrum at `OFFSETS` with that of a pulse, `width` symbol rates wide."""
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.nan_to_num(np.corrcoef(spectrum, raised_cosine(OFFSETS / width, roll_off))[0, 1])


def fit_roll_off(found: Waterfall, track: np.ndarray, samples_per_symbol: float) -> float:
    """The roll-off whose spectrum, above a flat floor, is most like that of the strongest columns."""
    places = (track[:, None] + OFFSETS / samples_per_symbol - found.frequencies[0]) / np.diff(
        found.frequencies[:2]
    )
    rows = np.broadcast_to(np.arange(len(track))[:, None], places.shape)
    spectra = ndimage.map_coordinates(found.power, [rows, places], order=1, mode="nearest")
    power = spectra[:, np.abs(OFFSETS) < 0.5].sum(axis=1)
    spectrum = spectra[power >= power.max() / 2].mean(axis=0)
    trials = np.arange(2, 21) / 20
    return float(trials[np.argmax([likeness(spectrum, each) for each in trials])])
