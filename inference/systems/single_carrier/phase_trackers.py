"""Classical estimators of a wandering phase. Each gives the phases and their variances, in rad².

Windows and gains are those with the least error in linear theory, and the variances are that
theory's. They leave out cycle slips and wrong decisions, and so are too small at a low SNR.
"""

import numpy as np
from scipy.ndimage import convolve1d

from ..demapping import remove_modulation
from .shared import CheckedBurst

Track = tuple[np.ndarray, np.ndarray]

_TEST_PHASES = 64
_VOTING_PILOTS = 5


def usable_pilots(burst: CheckedBurst) -> tuple[np.ndarray, np.ndarray]:
    """The positions and values of the pilots whose samples are not missing."""
    present = ~np.isnan(burst.received[burst.positions])
    if not present.any():
        raise ValueError(
            "The burst has no pilot to fix the phase; without any, use drifting-carrier."
        )
    return burst.positions[present], burst.known[present]


def _step_variance(burst: CheckedBurst) -> float:
    return float(burst.settings["phase_step_variance"])


def mean_phase(burst: CheckedBurst) -> Track:
    """One phase for the whole burst, from the pilots."""
    (positions, pilots), length = usable_pilots(burst), len(burst.received)
    energies = np.bincount(positions, np.abs(pilots) ** 2, length)
    # The step into symbol j moves the estimate by the share of the pilots from j on.
    later = np.cumsum(energies[::-1])[::-1] / energies.sum()
    floor = np.cumsum((1 - later) ** 2) + np.sum(later**2) - np.cumsum(later**2)
    phase = np.angle(np.vdot(pilots, burst.received[positions]))
    noise = burst.noise_variance / (2 * energies.sum())
    return np.full(length, phase), noise + _step_variance(burst) * np.maximum(floor, 0)


def interpolation(burst: CheckedBurst) -> Track:
    """Straight lines between the pilots' unwrapped angles."""
    (positions, pilots), times = usable_pilots(burst), np.arange(len(burst.received))
    seen = burst.received[positions] * pilots.conj()
    angles = np.unwrap(np.angle(seen))
    place = np.interp(times, positions, np.arange(len(positions)))
    left, right, share = np.floor(place).astype(int), np.ceil(place).astype(int), place % 1
    # A pilot that noise has left short has the less certain angle.
    noises = burst.noise_variance / np.maximum(2 * np.abs(seen), 1e-12)
    noise = (1 - share) ** 2 * noises[left] + share**2 * noises[right]
    floor = _step_variance(burst) * np.abs(times - positions[left]) * (1 - share)
    return np.interp(times, positions, angles), noise + floor


def _turned_to_pilots(burst: CheckedBurst, phase: np.ndarray) -> np.ndarray:
    """Unwraps a phase known modulo the constellation's symmetry; nearby pilots vote on the turn."""
    positions, pilots = usable_pilots(burst)
    turn = 2 * np.pi / burst.alphabet.symmetry
    phase = np.unwrap(phase, period=turn)
    errors = burst.received[positions] * pilots.conj() * np.exp(-1j * phase[positions])
    votes = np.round(np.angle(_window_sums(errors, _VOTING_PILOTS // 2)) / turn)
    nearest = np.round(np.interp(np.arange(len(phase)), positions, np.arange(len(positions))))
    return np.unwrap(phase + turn * votes[nearest.astype(int)])


def _window_sums(values: np.ndarray, half: int) -> np.ndarray:
    return convolve1d(values, np.ones(2 * half + 1), axis=-1, mode="constant")


def _window(burst: CheckedBurst, sample_variance: float, least: int = 0) -> tuple[int, np.ndarray]:
    """The half-width that balances noise against wander, and the variance of a mean over it."""
    length, step_variance = len(burst.received), _step_variance(burst)
    half = min(max(round(np.sqrt(3 * sample_variance / step_variance)), least), length)
    sides = np.minimum([np.arange(length), np.arange(length)[::-1]], half)
    wander = np.sum(sides * (sides + 1.0) * (2 * sides + 1) / 6, axis=0) / (sides.sum(0) + 1) ** 2
    count = np.maximum(_window_sums(1.0 * ~np.isnan(burst.received), half), 1e-6)
    return half, sample_variance / count + step_variance * wander


def _without_pilots(burst: CheckedBurst) -> np.ndarray:
    """The samples, with each pilot turned and scaled to look like the constellation's point 0."""
    samples = burst.received.copy()
    samples[burst.positions] *= burst.alphabet.points[0] / burst.known
    return samples


def viterbi_viterbi(burst: CheckedBurst) -> Track:
    """The angle of a sliding sum of M-th powers."""
    tone, sample_variance = remove_modulation(burst.received, burst.noise_variance, burst.alphabet)
    order = burst.alphabet.symmetry
    # A pilot need be no point of the constellation, but its own modulation is known.
    tone[burst.positions] = np.nan_to_num(burst.received[burst.positions] / burst.known) ** order
    half, variance = _window(burst, sample_variance)
    return _turned_to_pilots(burst, np.angle(_window_sums(tone, half)) / order), variance


def phase_search(burst: CheckedBurst) -> Track:
    """Blind phase search: the test phase under which a window lies nearest to the constellation."""
    alphabet, samples = burst.alphabet, _without_pilots(burst)
    spacing = 2 * np.pi / alphabet.symmetry / _TEST_PHASES
    # In a short window, some wrong phase fits a dense constellation by chance.
    half, variance = _window(burst, burst.noise_variance / 2, 2 * alphabet.bits_per_symbol)
    distances = []
    for index in range(_TEST_PHASES):
        turned = samples * np.exp(-1j * index * spacing)
        distances.append(np.abs(turned - alphabet.points[alphabet.nearest(turned)]) ** 2)
    best = _window_sums(np.nan_to_num(distances), half).argmin(axis=0)
    return _turned_to_pilots(burst, best * spacing), variance + spacing**2 / 12


def locked_loop(burst: CheckedBurst) -> Track:
    """A first-order decision-directed loop with Kalman's gains, started at the first pilot's angle."""
    (positions, pilots), points = usable_pilots(burst), burst.alphabet.points
    known, noise = dict(zip(positions.tolist(), pilots, strict=True)), burst.noise_variance / 2
    phase = np.angle(burst.received[positions[0]] / pilots[0])
    variance = noise / abs(pilots[0]) ** 2 + _step_variance(burst) * positions[0]
    track = np.empty((2, len(burst.received)))
    for time, sample in enumerate(burst.received):
        # A symbol is decided with the predicted phase, which its own noise has not touched.
        track[:, time] = phase, variance
        if not np.isnan(sample):
            turned = sample * np.exp(-1j * phase)
            symbol = known.get(time) or points[np.abs(turned - points).argmin()]
            variance = 1 / (1 / variance + abs(symbol) ** 2 / noise)
            phase += variance / noise * (turned * symbol.conjugate()).imag
        variance += _step_variance(burst)
    return _turned_to_pilots(burst, track[0]), track[1]
