"""Finds a carrier's symbol rate and centre, where the user does not know them.

A symbol clock leaves a line in a signal's power (Oerder and Meyr, 1988). So do preambles, neighbours and
hum. Each line is therefore only a candidate, and is kept if the signal is about as wide as its rate.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from ..recording import RecordingError
from .analytic import Samples
from .spectra import (
    BINS_PER_SYMBOL_RATE,
    LEAST_CONTRAST,
    OFFSETS,
    Waterfall,
    complex_range,
    humps,
    is_real,
    likeness,
    waterfall,
)
from .timing import MAX_CLOCK_ERROR

_COLUMNS = 1024
_SIZE = 2048
_TRIAL_SAMPLES_PER_SYMBOL = 2 * 2 ** (np.arange(15) / 2)
_TRIAL_RANGE = 1.3
_EXCERPTS, _EXCERPT_SYMBOLS, _TILES = 4, 1024, 16
_LEAST_LINE = 14.0  # Noise gives a bin this height less than once in exp(14).
_LINES_PER_TRIAL, _MOST_CANDIDATES = 5, 6
# A pulse's half-power width is the symbol rate; a rectangle's is 0.89 of it, and a filter may take more.
_WIDTHS, _NARROWEST, _WIDEST = 2 ** (np.arange(-12, 7) / 6), 0.6, 1.5
_LEAST_LIKENESS = 0.6
BASEBAND = 0.25
"""In symbol rates. A real signal that is nearer to zero overlaps its mirror image, and lies at zero."""


class RateCandidate(NamedTuple):
    """A clock line of this `height` over the noise, in a signal that is strong at a `time` and `center`."""

    height: float
    samples_per_symbol: float
    time: float
    center: float
    is_baseband: bool


def _overview(source: Samples, size: int, least_column: int) -> Waterfall:
    return waterfall(source, size, max(least_column, len(source) // _COLUMNS))


def _strongest(
    found: Waterfall, samples_per_symbol: float, roll_off: float, allowed: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The times and the frequencies of the humps of this width, the strongest first."""
    width = 1 / (samples_per_symbol * (found.frequencies[1] - found.frequencies[0]))
    # Bins much finer than the hump only cost time.
    merged = max(int(width / BINS_PER_SYMBOL_RATE), 1)
    power = ndimage.uniform_filter1d(found.power, merged)[:, ::merged]
    # An opening takes away what is far narrower than the hump, such as a keyed tone or a preamble.
    power = ndimage.grey_opening(
        np.maximum(power, 0), (1, max(int(width / merged / 6) | 1, 5)), mode="wrap"
    )
    passed, contrast = humps(power, width / merged, roll_off)
    scores = passed * (contrast > LEAST_CONTRAST) * allowed[::merged]
    rows = np.argsort(-scores.max(axis=1))[: np.count_nonzero(scores.max(axis=1))]
    return found.times[rows], found.frequencies[::merged][scores[rows].argmax(axis=1)]


def _excerpt(
    source: Samples, time: float, center: float, size: int, bins: np.ndarray, column: float
) -> tuple[np.ndarray, float]:
    """These `bins` about `center` of the strongest `size` samples in a column, and their middle."""
    places, bands = (round(center * size) + bins) % size, []
    # With its mirror image, a real signal's power has a line at twice the carrier.
    is_kept = (places < size / 2) | (center == 0 or not is_real(source))
    for tile in range(-(reach := min(round(column / size / 2), _TILES)), reach + 1):
        start = int(np.clip(time + (tile - 0.5) * size, 0, max(len(source) - size, 0)))
        samples = np.nan_to_num(complex_range(source, start, start + size, False))
        bands.append((np.fft.fft(samples)[places] * is_kept, start + size / 2))
    return max(bands, key=lambda each: np.abs(each[0]).sum())


def _is_as_wide(power: np.ndarray, offsets: np.ndarray) -> bool:
    """Whether a spectrum is that of a pulse of this rate; `offsets` are in symbol rates."""
    # A median passes over the lines of a preamble.
    spectrum = np.sqrt([np.median(power[np.abs(offsets - each) < 0.1]) for each in OFFSETS])
    fits = [max(likeness(spectrum, each, width) for each in (0.35, 1)) for width in _WIDTHS]
    return max(fits) > _LEAST_LIKENESS and _NARROWEST < _WIDTHS[np.argmax(fits)] < _WIDEST


def _near(
    source: Samples, times: np.ndarray, centers: np.ndarray, trial: float, column: float
) -> list[RateCandidate]:
    """The candidates near `trial` samples per symbol, from excerpts at these times and centres."""
    size = int(fft.next_fast_len(int(_EXCERPT_SYMBOLS * trial)) or 0)
    bins = np.arange(-(reach := int(1.15 * size / trial)), reach + 1)
    centers = centers * ((centers * trial >= BASEBAND) | (not is_real(source)))
    excerpts = [
        _excerpt(source, *each, size, bins, column) for each in zip(times, centers, strict=True)
    ]
    bands = np.array([band for band, _ in excerpts])
    bands /= np.abs(bands).max() or 1
    inner = bands[:, np.abs(bins) <= 0.85 * size / trial]
    envelopes = np.abs(np.fft.ifft(inner, 8 * _EXCERPT_SYMBOLS)) ** 2
    envelopes -= envelopes.mean(axis=1, keepdims=True)
    spectra = np.abs(np.fft.rfft(envelopes, 16 * _EXCERPT_SYMBOLS)[:, : 4 * _EXCERPT_SYMBOLS]) ** 2
    floors = np.array([ndimage.median_filter(each, 257) for each in spectra]) / np.log(2)
    # Only the first few excerpts may hold the signal. In noise their sums are gamma distributed.
    # A height is the exponent of Chernoff's bound on that.
    counts = np.arange(1, len(bands) + 1)[:, None]
    means = np.maximum(np.cumsum(spectra / (floors + 1e-300), axis=0) / counts, 1)
    heights = np.max(counts * (means - 1 - np.log(means)), axis=0)
    rates = np.arange(len(heights)) / (2 * size)
    heights *= heights == ndimage.maximum_filter1d(heights, 41)
    heights *= np.abs(np.log(rates * trial + 1e-30)) < np.log(_TRIAL_RANGE)
    power, is_baseband = np.mean(np.abs(bands) ** 2, axis=0), is_real(source) and not centers[0]
    return [
        RateCandidate(
            float(heights[peak]), float(1 / rates[peak]), excerpts[0][1], centers[0], is_baseband
        )
        for peak in np.argsort(-heights)[:_LINES_PER_TRIAL]
        if heights[peak] > _LEAST_LINE and _is_as_wide(power, bins / size / rates[peak])
    ]


def rate_candidates(
    source: Samples, center: float | None, roll_off: float, near: float | None = None
) -> list[RateCandidate]:
    """The highest first. `center` is in cycles per sample.

    They have from 2 to 300 samples per symbol, or are within 30 % of `near`.
    """
    size = max(_SIZE, int(fft.next_fast_len(math.ceil(8 * (near or 0))) or 0))
    found, every = _overview(source, size, 2 * size), []
    for trial in [near] if near else _TRIAL_SAMPLES_PER_SYMBOL:
        allowed = np.abs(found.frequencies - (center or 0)) <= (1 if center is None else 1 / trial)
        allowed &= (found.frequencies >= 0) | (not is_real(source))
        times, centers = _strongest(found, trial, roll_off, allowed)
        # Excerpts that overlap would count the same noise twice.
        stretches = np.round((times - times[:1]) / (_EXCERPT_SYMBOLS * trial))
        if len(own := np.sort(np.unique(stretches, return_index=True)[1])[:_EXCERPTS]):
            every += _near(source, times[own], centers[own], trial, len(source) / len(found.times))
    kept: list[RateCandidate] = []
    for candidate in sorted(every, key=lambda each: (each.is_baseband, -each.height)):
        if not any(is_same_rate(candidate.samples_per_symbol, x.samples_per_symbol) for x in kept):
            kept.append(candidate)
    return sorted(kept[:_MOST_CANDIDATES], reverse=True)


def is_same_rate(first: float, second: float) -> bool:
    """Whether timing recovery at one finds the other."""
    return abs(first / second - 1) <= MAX_CLOCK_ERROR


def find_center(source: Samples, samples_per_symbol: float, roll_off: float) -> float:
    """Where the strongest carrier of this symbol rate lies, in cycles per sample."""
    size = int(fft.next_fast_len(math.ceil(BINS_PER_SYMBOL_RATE * samples_per_symbol)) or 0)
    found = _overview(source, size, 16 * size)
    allowed = (found.frequencies >= 0) | (not is_real(source))
    centers = _strongest(found, samples_per_symbol, roll_off, allowed)[1]
    if not len(centers):
        raise RecordingError("no carrier of this symbol rate stands out; give --center-offset")
    return (
        0.0 if is_real(source) and centers[0] * samples_per_symbol < BASEBAND else float(centers[0])
    )
