"""Exact error rates of the constellations in white Gaussian noise, with perfect synchronisation."""

import numpy as np
from scipy import integrate, stats

from ...models import constellation as find_constellation


def _beyond(angle: float, noise_variance: float) -> float:
    """The chance that noise turns a unit point by between `angle` and π (Craig's form)."""
    depth = np.sin(angle) ** 2 / noise_variance
    area = integrate.quad(lambda at: np.exp(-depth / np.sin(at) ** 2), 0, np.pi - angle, epsabs=0)
    return area[0] / (2 * np.pi)


def _sectors(size: int, noise_variance: float) -> np.ndarray:
    """P(decide j | sent i) for phase-shift keying, with the points in order of angle."""
    edges = [_beyond((2 * step + 1) * np.pi / size, noise_variance) for step in range(size // 2)]
    by_distance = np.array([1 - 2 * edges[0], *-np.diff(edges), 2 * edges[-1]])
    apart = np.abs(np.subtract.outer(np.arange(size), np.arange(size)))
    return by_distance[np.minimum(apart, size - apart)]


def _strips(values: np.ndarray, noise_variance: float) -> np.ndarray:
    """P(decide j's level | sent i) along one axis of a rectangular constellation."""
    levels, index = np.unique(values.round(12), return_inverse=True)
    edges = np.concatenate([[-np.inf], (levels[1:] + levels[:-1]) / 2, [np.inf]])
    distance = (edges - levels[:, None]) / np.sqrt(noise_variance / 2)
    # Each from its own tail, so that tiny probabilities keep their digits.
    pmf = np.where(
        distance[:, :-1] > 0, -np.diff(stats.norm.sf(distance)), np.diff(stats.norm.cdf(distance))
    )
    return pmf[np.ix_(index, index)]


def awgn_error_rates(constellation: str, noise_variance: float) -> dict[str, float]:
    """The `ber` and `ser` of nearest-point decisions, for E|w|² = `noise_variance`.

    >>> round(awgn_error_rates("bpsk", 1.0)["ber"], 4)
    0.0786
    """
    alphabet = find_constellation(constellation)
    points, bits = alphabet.points, alphabet.bits
    if "apsk" in alphabet.name:
        return {}  # its rings have no closed form
    if alphabet.symmetry > 4:
        bits = bits[np.argsort(np.angle(points))]
        pmf = _sectors(alphabet.size, noise_variance)
    else:
        pmf = _strips(np.real(points), noise_variance) * _strips(np.imag(points), noise_variance)
    wrong = (bits[:, None] != bits).mean(axis=-1)
    return {
        "ber": float((pmf * wrong).sum(axis=1).mean()),
        "ser": float((pmf * (wrong > 0)).sum(axis=1).mean()),
    }
