"""Steady lines, such as a zero-IF radio's DC or a whistle: finding them, and taking them out.

    x_n = s_n + Σ a_i(n) exp(j 2π f_i n)

A line is a bin that stands above those on both sides in nine periodograms of ten. The lines of a
preamble or an idle carrier go when data come, and so stay in the signal. Those of unscrambled data do not;
only a model can tell them, and put them back.

Mixed down by f_i and averaged in blocks, the samples give a_i(n) in noise. A constant would take
least from the signal, but lines wander, and follow a radio's gain control. So at each place the average
is shortened for as long as that predicts a left-out block clearly better (Stone's cross-validation, 1974).
"""

from typing import NamedTuple

import numpy as np
import scipy  # Its `signal` takes a second to import, and loads itself at the first use.
from scipy import fft, ndimage, special

from .analytic import Samples
from .spectra import is_real

_SIZE, _SYMBOLS, _FEWEST_SYMBOLS = 8192, 64, 32  # of a periodogram
_MOST_PERIODOGRAMS, _MOST_LINES = 256, 16
_FLANK = np.arange(4, 17)  # bins; beyond the window's main lobe, and within any signal's hump
_FALSE_ALARM = 1e-9  # by bin
# A signal's hump rises less than this above its flanks, and a line below that power spoils nothing.
_LEAST_RISE, _NEGLIGIBLE = 3.0, 1e-4
_GONE = 10.0  # times weaker than it usually is, and less than so many times its flanks
_BLOCKS_PER_SIZE, _COMPARED_BLOCKS, _CLEARLY = 8, 33, 0.7
_READ = 2**18


class SteadyLine(NamedTuple):
    """`frequency` is in cycles per sample, and `level_db` against the power of all that is no line."""

    frequency: float
    level_db: float


def _periodograms(source: Samples, size: int) -> np.ndarray:
    """(periodograms, bins) from all over the capture, on one scale. None has a missing sample."""
    count = min(2 * len(source) // size - 1, _MOST_PERIODOGRAMS)
    starts = np.linspace(0, len(source) - size, count).astype(int)
    window, scale, found = np.hanning(size + 1)[:-1], 0.0, [np.zeros((0, size), np.float32)]
    for samples in (source[start : start + size] for start in starts):
        if np.isfinite(samples).all() and samples.any():
            scale = scale or np.abs(samples).max()
            found.append(np.abs(np.fft.fft(samples / scale * window))[None].astype(np.float32) ** 2)
    return np.concatenate(found)


def _above_flanks(spectrum: np.ndarray) -> np.ndarray:
    """What a bin would hold without a line: the higher of the medians on its two sides."""
    medians = ndimage.median_filter(spectrum, len(_FLANK), mode="wrap")
    return np.maximum(*(np.roll(medians, side * int(np.median(_FLANK))) for side in (-1, 1)))


def _find(source: Samples, size: int) -> list[SteadyLine]:
    """The strongest first, each to the nearest bin."""
    power = _periodograms(source, size)
    if len(power) < 3:
        return []
    rank = 1 + len(power) // 10
    low, mean = np.partition(power, rank - 1, axis=0)[rank - 1], power.mean(axis=0, dtype=float)
    # In noise, a low order statistic of exponentials is about gamma distributed.
    rise = special.gammainccinv(rank, _FALSE_ALARM) / special.gammainccinv(rank, 0.5)
    is_line = low > max(rise, _LEAST_RISE) * _above_flanks(low)
    is_line &= low == ndimage.maximum_filter1d(low, 2 * _FLANK[0] - 1, mode="wrap")
    for each in np.flatnonzero(is_line):
        # When data replace an idle carrier, its bin falls, but only to the level of their hump.
        beside = np.median(power[:, (each + np.r_[-_FLANK, _FLANK]) % size], axis=1)
        is_gone = power[:, each] < np.minimum(np.median(power[:, each]) / _GONE, beside * _GONE)
        is_line[each] = np.count_nonzero(is_gone) < rank
    floor = _above_flanks(mean)
    rest = np.where(ndimage.maximum_filter1d(is_line, 2 * _FLANK[-1] + 1, mode="wrap"), floor, mean)
    excess = ndimage.convolve1d(mean - floor, np.ones(5), mode="wrap")
    total = rest.sum() + 1e-12 * mean.sum()
    levels, frequencies = (
        (is_line & (low > _NEGLIGIBLE * total)) * excess / total,
        fft.fftfreq(size),
    )
    if is_real(source):
        frequencies = np.abs(frequencies)
        levels[1 : size // 2] *= 2
        levels[size // 2 + 1 :] = 0
    bins = [each for each in np.argsort(-levels)[:_MOST_LINES] if levels[each] > _NEGLIGIBLE]
    return [SteadyLine(float(frequencies[each]), 10 * np.log10(levels[each])) for each in bins]


def _block_means(
    source: Samples, frequencies: np.ndarray, hop: int
) -> tuple[np.ndarray, np.ndarray]:
    """Of the samples mixed down, about every `hop`-th, (blocks, lines); and the blocks' weights."""
    lags = np.arange(-hop, hop)
    window = np.cos(np.pi / 2 * lags / hop) ** 2 / hop
    basis = window[:, None] * np.exp(-2j * np.pi * lags[:, None] * frequencies)
    middles, sums, weights = np.arange(0, len(source) + hop - 1, hop), [], []
    for own in np.array_split(middles, min(1 + len(source) // _READ, len(middles))):
        start, stop = own[0] - hop, own[-1] + hop
        ends = max(-start, 0), max(stop - len(source), 0)
        samples = np.pad(source[max(start, 0) : stop], ends, constant_values=np.nan)
        blocks = np.lib.stride_tricks.sliding_window_view(samples, 2 * hop)[::hop]
        sums.append(
            np.nan_to_num(blocks) @ basis * np.exp(-2j * np.pi * own[:, None] * frequencies)
        )
        weights.append(~np.isnan(blocks) @ window)
    weight = np.concatenate(weights)
    # A block that is cut off lets all else leak in.
    return np.concatenate(sums) / np.maximum(weight, 0.9)[:, None], weight * (weight > 0.9)


def _turning(means: np.ndarray, weights: np.ndarray) -> float:
    """The frequency of a line's block means, in cycles per block; at most one bin."""
    size, times = 8 << len(means).bit_length(), np.arange(len(means))
    values, grid = means * weights / (np.abs(means).max() or 1), fft.fftfreq(size)
    near = grid[np.argmax(np.abs(np.fft.fft(values, size)) * (np.abs(grid) * _BLOCKS_PER_SIZE < 1))]
    best = scipy.optimize.minimize_scalar(
        lambda x: -abs(values @ np.exp(-2j * np.pi * (near + x / size) * times)), bounds=(-1, 1)
    )
    return near + best.x / size


def _smoothed(means: np.ndarray, weights: np.ndarray) -> np.ndarray:
    def around(values: np.ndarray, kernel: np.ndarray) -> np.ndarray:
        return scipy.signal.convolve(values, kernel, "same")

    def error(predicted: np.ndarray) -> np.ndarray:
        return around(
            weights * np.abs((means - predicted) / scale) ** 2, np.hanning(_COMPARED_BLOCKS)
        )

    scale = np.abs(means).max() or 1
    best = np.full(len(means), np.sum(weights * means) / (weights.sum() or 1))
    least = error(best)
    for reach in 2 ** np.arange((len(means) // 2).bit_length() - 1, 1, -1):
        kernel = np.hanning(2 * reach + 1)
        # Neighbouring blocks overlap, and so are left out too.
        others = kernel * (np.abs(np.arange(-reach, reach + 1)) > 1)
        whole, predicted = (
            (around(weights * means, each) + 1e-6 * best) / (around(weights, each) + 1e-6)
            for each in (kernel, others)
        )
        is_better = (errors := error(predicted)) < _CLEARLY * least
        best, least = np.where(is_better, whole, best), np.where(is_better, errors, least)
    return best


class WithoutLines:
    """`source` less its steady `lines`, the strongest first.

    A periodogram must resolve the signal, or that would pass for a line. So `samples_per_symbol` is
    needed if it is above 300, and from a capture of under 128 symbols nothing is taken.
    """

    def __init__(self, source: Samples, samples_per_symbol: float = 1.0) -> None:
        self.source, self._is_real = source, is_real(source)
        size = min(max(_SIZE, _SYMBOLS * samples_per_symbol), len(source) / 4)
        self._hop = int(size) // _BLOCKS_PER_SIZE
        is_resolved = size >= _FEWEST_SYMBOLS * max(samples_per_symbol, 4)
        self.lines = _find(source, self._hop * _BLOCKS_PER_SIZE) if is_resolved else []
        self._amplitudes: list[np.ndarray] = []
        if self.lines:
            self._fit()

    def _fit(self) -> None:
        bins = np.array([line.frequency for line in self.lines])
        means, weights = _block_means(self.source, bins, self._hop)
        for index, (line, own) in enumerate(zip(self.lines, means.T, strict=True)):
            has_mirror = self._is_real and line.frequency not in (0, 0.5)
            turning = _turning(own, weights) if has_mirror or not self._is_real else 0.0
            # The Hann window's response to a line beside its bin.
            response = np.sinc(2 * turning) / (1 - 4 * turning**2)
            own = own * np.exp(-2j * np.pi * turning * np.arange(len(own))) / response
            # An average shrinks a line that wanders in frequency, unless its phase is undone first.
            phasor = np.exp(1j * np.angle(_smoothed(own, weights)))
            self._amplitudes.append((1 + has_mirror) * phasor * _smoothed(own / phasor, weights))
            self.lines[index] = line._replace(frequency=line.frequency + float(turning) / self._hop)

    def __len__(self) -> int:
        return len(self.source)

    def tone(self, index: int, places: np.ndarray) -> np.ndarray:
        """One of the lines at these `places`, in samples. A real signal holds its real part."""
        amplitude = self._amplitudes[index]
        amplitude = np.interp(places / self._hop, np.arange(len(amplitude)), amplitude)
        return amplitude * np.exp(2j * np.pi * self.lines[index].frequency * places)

    def __getitem__(self, samples: slice) -> np.ndarray:
        values, places = self.source[samples], np.arange(*samples.indices(len(self)))
        for index in range(len(self.lines)):
            tone = self.tone(index, places)
            values = values - (np.real(tone) if self._is_real else tone)
        return values
