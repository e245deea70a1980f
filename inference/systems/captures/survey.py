"""A first look at a capture: the line that a carrier leaves in the samples' M-th power.

It uses no model. Its results are the priors of one, and say where running it is worth the time.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from ....models import Constellation
from .variants import are_soft

CELL = 32
"""The survey has one entry for this many symbols."""

_SHORT, _LONG = 2 * CELL, 8 * CELL
_FALSE_ALARM = 12.0  # Noise passes for a line in about one of exp(this) blocks.
_LARGEST_DRIFT = 1.2e-4  # cycles per symbol²
_PADDING = 4
_BATCH = 2048
SHORTEST_GAP = _SHORTEST_BURST = 16


class Survey(NamedTuple):
    """By cell. Where there is no line, the values are those of the nearest one.

    Attributes:
        found: Whether there is a line.
        active: Whether a burst may reach into the cell.
        locked: Whether the line is strong, and continues those of the neighbours.
        frequency, phase: At the cell's middle, in cycles per symbol and in radians modulo 2π/M.
        amplitude, noise_level: The gain and E|w|².
    """

    found: np.ndarray
    active: np.ndarray
    locked: np.ndarray
    frequency: np.ndarray
    phase: np.ndarray
    amplitude: np.ndarray
    noise_level: np.ndarray


def is_psk(alphabet: Constellation) -> bool:
    return alphabet.symmetry == alphabet.size


def _blocks(received: np.ndarray, cells: np.ndarray, length: int) -> tuple[np.ndarray, np.ndarray]:
    """The samples about the middle of each cell, NaN beyond the ends; and their positions."""
    places = (cells * CELL + (CELL - length) // 2)[:, None] + np.arange(length)
    inside = np.clip(places, 0, len(received) - 1)
    return np.where(places == inside, received[inside], np.nan), inside


def _lines(blocks: np.ndarray, alphabet: Constellation, drifts: np.ndarray) -> np.ndarray:
    """Rows of strength, frequency, phase, power and kurtosis. In noise a bin's strength is Exp(1)."""
    order, length = alphabet.symmetry, blocks.shape[1]
    present, size = np.maximum(np.sum(~np.isnan(blocks), axis=1), 1), np.nan_to_num(np.abs(blocks))
    power = np.sum(size**2, axis=1) / present
    size /= np.sqrt(np.where(power > 0, power, 1))[:, None]
    # The corners of a QAM constellation make its line, so they get more weight.
    weight = size ** (2 if is_psk(alphabet) else 4)
    turn = np.angle(np.mean(alphabet.points**order))
    raised = weight * np.exp(1j * (order * np.angle(np.nan_to_num(blocks)) - turn))
    times, rows = np.arange(length) - (length - 1) / 2, np.arange(len(blocks))
    peak, frequency = np.zeros(len(blocks), complex), np.zeros(len(blocks))
    for drift in drifts:
        chirp = np.exp(-1j * np.pi * order * drift * times**2)
        spectrum = np.asarray(fft.fft((raised * chirp).astype(np.complex64), _PADDING * length))
        best = np.argmax(np.abs(spectrum), axis=1)
        cycles = fft.fftfreq(_PADDING * length)[best]
        value = spectrum[rows, best] * np.exp(-2j * np.pi * cycles * times[0])
        better = np.abs(value) > np.abs(peak)
        peak, frequency = np.where(better, value, peak), np.where(better, cycles / order, frequency)
    strength = np.abs(peak) ** 2 / np.maximum(np.sum(weight**2, axis=1), 1e-30)
    kurtosis = np.sum(size**4, axis=1) / present
    return np.array([strength, frequency, np.angle(peak) / order, power, kurtosis])


def _search(
    received: np.ndarray, alphabet: Constellation, cells: np.ndarray, length: int, taken: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Which of `cells` have a line without the cells that are `taken`, and the `_lines` of those."""
    spacing = 2 / (alphabet.symmetry * length**2)
    drifts = spacing * np.arange(-(reach := int(_LARGEST_DRIFT / spacing)), reach + 1)
    parts = [np.zeros((5, 0))]
    for first in range(0, len(cells), _BATCH):
        blocks, places = _blocks(received, cells[first : first + _BATCH], length)
        parts.append(_lines(np.where(taken[places // CELL], np.nan, blocks), alphabet, drifts))
    lines = np.hstack(parts)
    passed = lines[0] > np.log(length * len(drifts)) + _FALSE_ALARM
    return cells[passed], lines[:, passed]


def _widened(cells: np.ndarray, reach: int) -> np.ndarray:
    return ndimage.maximum_filter1d(cells, 2 * reach + 1)


def runs(mask: np.ndarray) -> np.ndarray:
    """The start and the stop of each stretch of True, (stretches, 2)."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def bursts_in(presence: np.ndarray, gap: int = SHORTEST_GAP) -> np.ndarray:
    """Starts and stops, (bursts, 2). A click neither ends a burst nor makes one."""
    edges = runs(presence > 0.5)
    apart = edges[1:, 0] - edges[:-1, 1] >= gap
    starts, stops = edges[:, 0], edges[:, 1]
    edges = np.c_[
        np.append(starts[:1], starts[1:][apart]), np.append(stops[:-1][apart], stops[-1:])
    ]
    return edges[edges[:, 1] - edges[:, 0] >= _SHORTEST_BURST]


def wrapped(values: np.ndarray, period: float) -> np.ndarray:
    return values - period * np.round(values / period)


def _locked(strong: np.ndarray, frequency: np.ndarray, phase: np.ndarray, order: int) -> np.ndarray:
    advance = np.pi * CELL * (frequency[1:] + frequency[:-1])
    continues = strong[1:] & strong[:-1] & (order * np.abs(np.diff(frequency)) < 0.014)
    continues &= order * np.abs(wrapped(np.diff(phase) - advance, 2 * np.pi / order)) < 0.8
    return ~_widened(~(np.append(continues, False) & np.append(False, continues)), 1)


def _levels(
    lines: np.ndarray, alphabet: Constellation, real: bool
) -> tuple[np.ndarray, np.ndarray]:
    """From the second and fourth moments of the best block nearby, as one at an edge is half empty."""
    strength, *_, power, kurtosis = lines
    near = np.clip(np.arange(len(power))[:, None] + np.arange(-2, 3), 0, len(power) - 1)
    best = near[np.arange(len(power)), strength[near].argmax(axis=1)]
    # A few dozen QAM symbols tell next to nothing of the noise.
    squared = (3 - kurtosis[best]) / 2 if real else 2 - kurtosis[best]
    share = np.sqrt(np.clip(squared, 0.16, 1 - 1e-6)) if is_psk(alphabet) else 0.99
    energy = np.mean(np.abs(alphabet.points) ** 2)
    return np.sqrt(share * power[best] / energy), (1 + real) * (1 - share) * power[best]


def survey(
    received: np.ndarray,
    alphabet: Constellation,
    coarse_cfo: np.ndarray | None,
    always_on: bool = False,
) -> Survey:
    """Short blocks find strong lines, and long ones the weak lines that are left.

    A line gives the frequency modulo 1/M. Each stretch takes the value nearest to `coarse_cfo`,
    (symbols,), or without that starts nearest to zero.
    """
    count, order = -(-len(received) // CELL), alphabet.symmetry
    lines, strong, weak = np.zeros((5, count)), np.zeros(count, bool), np.zeros(count, bool)
    cells, values = _search(received, alphabet, np.arange(count), _SHORT, strong)
    lines[:, cells], strong[cells] = values, True
    taken = _widened(strong, 1)
    cells, values = _search(received, alphabet, np.flatnonzero(~taken)[::4], _LONG, taken)
    lines[:, cells], weak[cells] = values, True
    found, active = strong | weak, _widened(strong, 2) | _widened(weak, 8)
    # Only a whole long block without a line rules a carrier out, and QAM's line is too weak for that.
    doubted = ndimage.grey_opening(~active, 2 * _LONG // CELL, mode="constant") == 0
    is_heard = np.logical_or.reduceat(~np.isnan(received), np.arange(0, len(received), CELL))
    active = (doubted | always_on | (not is_psk(alphabet))) & _widened(is_heard, 2)
    for start, stop in runs(active):
        if len(cells := start + np.flatnonzero(found[start:stop])):
            track = np.unwrap(lines[1, cells], period=1 / order)
            if coarse_cfo is not None:
                track -= np.round(order * np.median(track - coarse_cfo[cells * CELL])) / order
            # A cell's middle is half-way between two symbols, where the aliases differ in phase.
            lines[2, cells] += np.pi * (track - lines[1, cells])
            lines[1, cells] = track
    real = are_soft(received, alphabet)  # Then noise has a line too.
    locked = _locked(strong, lines[1], lines[2], order) & (is_psk(alphabet) and not real)
    if found.any():
        nearest = np.asarray(ndimage.distance_transform_edt(~found, None, False, True))[0]
    else:
        nearest, lines[3], lines[4] = np.arange(count), np.nanmean(np.abs(received) ** 2), 1
    amplitude, noise = _levels(lines, alphabet, real)
    return Survey(found, active, locked, *(x[nearest] for x in (*lines[1:3], amplitude, noise)))
