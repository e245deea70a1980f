"""Constellations with their bit labels, and the one converter of Es/N0 and Eb/N0."""

import difflib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np
from numpy.typing import ArrayLike

_GRAY_SIZES = {"bpsk": 2, "qpsk": 4, "8psk": 8, "16qam": 16, "64qam": 64, "256qam": 256}

# DVB-S2 at code rate 3/4: the rings' radii, and in the order of the labels each point's ring and
# its angle in degrees.
# fmt: off
_APSK = {
    "16apsk": (
        (1, 2.85),
        [1] * 12 + [0] * 4,
        (45, -45, 135, -135, 15, -15, 165, -165, 75, -75, 105, -105, 45, -45, 135, -135),
    ),
    "32apsk": (
        (1, 2.84, 5.27),
        [1] * 8 + [2] * 8 + [1, 0] * 4 + [2] * 8,
        (45, 75, -45, -75, 135, 105, -135, -105, 22.5, 67.5, -45, -90, 135, 90, -157.5, -112.5,
         15, 45, -15, -45, 165, 135, -165, -135, 0, 45, -22.5, -67.5, 157.5, 112.5, 180, -135),
    ),
}
# fmt: on


@dataclass(frozen=True, eq=False)
class Constellation:
    """A symbol alphabet. The index of a point, written in binary, is its label.

    Attributes:
        name: As given to `constellation`, or "custom" for an array of points.
        points: Complex, (size,). A named constellation has mean |point|² = 1.
        symmetry: The number of rotations that map the points onto themselves.

    >>> qpsk = constellation("qpsk")
    >>> qpsk.bits[qpsk.nearest([1 + 1j, -1 + 1j])].tolist()
    [[0, 0], [1, 0]]
    """

    name: str
    points: np.ndarray
    symmetry: int

    @property
    def size(self) -> int:
        return len(self.points)

    @property
    def has_bits(self) -> bool:
        """Whether the points have bit labels, which takes a power of two of them."""
        return self.size > 1 and self.size.bit_count() == 1

    @property
    def bits_per_symbol(self) -> int:
        if not self.has_bits:
            raise ValueError(f"Bit labels need 2, 4, 8, … points, but there are {self.size}.")
        return self.size.bit_length() - 1

    @property
    def bits(self) -> np.ndarray:
        """The labels, (size, bits per symbol), most significant bit first."""
        return (np.arange(self.size)[:, None] >> np.arange(self.bits_per_symbol)[::-1]) & 1

    def nearest(self, values: ArrayLike) -> np.ndarray:
        """The index of the point nearest to each of `values`, in their shape."""
        return np.abs(np.asarray(values)[..., None] - self.points).argmin(axis=-1)


Alphabet = str | Constellation | ArrayLike | Sequence[complex]
"""A constellation, its name, or its points."""


def _in_gray_order(values: np.ndarray) -> np.ndarray:
    position = np.arange(len(values))
    return values[np.argsort(position ^ (position >> 1))]


def constellation(name: Alphabet) -> Constellation:
    """The constellation of a name, or of an array of points, which are taken as they are.

    `bpsk`, `qpsk`, `8psk`, `16qam`, `64qam` and `256qam` have Gray labels. `16apsk` and `32apsk`
    have the labels of DVB-S2, and its ring ratios for code rate 3/4: 2.85, and 2.84 and 5.27.

    >>> constellation("bpsk").points.real
    array([ 1., -1.])
    >>> constellation([0, 1, 1j, -1, -1j]).symmetry
    4
    """
    if isinstance(name, Constellation):
        return name
    if isinstance(name, str) or np.ndim(name) == 0:
        return _named(str(name))
    points = np.asarray(name)
    if points.ndim != 1 or points.size == 0:
        raise ValueError(f"The points must have the shape (points,), not {points.shape}.")
    if points.dtype.kind not in "iufc" or not np.isfinite(points).all():
        raise ValueError("A constellation's points must be finite numbers.")
    return _custom(tuple(points.astype(complex)))


@cache
def _named(name: str) -> Constellation:
    label, names = name.lower(), [*_GRAY_SIZES, *_APSK]
    if label not in names:
        close = difflib.get_close_matches(label, names, n=1)
        hint = f"did you mean {close[0]!r}?" if close else f"choose from {', '.join(names)}."
        raise ValueError(f"There is no constellation {name!r}; {hint}")
    if label in _APSK:
        radii, rings, degrees = _APSK[label]
        points = np.take(radii, rings) * np.exp(1j * np.radians(degrees))
    elif label == "bpsk":
        points = np.array([1 + 0j, -1 + 0j])
    elif label == "8psk":
        points = _in_gray_order(np.exp(2j * np.pi * np.arange(8) / 8))
    else:
        side = round(_GRAY_SIZES[label] ** 0.5)
        levels = _in_gray_order(np.arange(side - 1, -side, -2))
        points = (levels[:, None] + 1j * levels).ravel()
    return _frozen(label, points / np.sqrt(np.mean(np.abs(points) ** 2)))


@lru_cache(maxsize=64)
def _custom(points: tuple[complex, ...]) -> Constellation:
    return _frozen("custom", np.array(points))


def _frozen(name: str, points: np.ndarray) -> Constellation:
    points.flags.writeable = False
    return Constellation(name, points, _symmetry(points))


def _symmetry(points: np.ndarray) -> int:
    """The largest M for which a turn by 2π/M leaves the points as they are, to float32's digits."""
    tolerance = 1e-5 * np.abs(points).max()

    def copies(turns: float) -> np.ndarray:
        turned = points * np.exp(2j * np.pi * turns)
        return np.sum(np.abs(turned[:, None] - points) <= tolerance, axis=-1)

    # The rotations take each point but the origin through M places, so M divides their number.
    count, own = int(np.sum(np.abs(points) > tolerance)), copies(0)
    orders = (order for order in range(count, 1, -1) if count % order == 0)
    return next((order for order in orders if np.array_equal(copies(1 / order), own)), 1)


def noise_variance_from_snr(
    snr_db: ArrayLike, *, bits_per_symbol: float = 1, data_fraction: float = 1.0
) -> np.ndarray:
    """E|w|² of one complex sample, for symbols of unit energy.

    Args:
        snr_db: Es/N0 in dB, or Eb/N0 when the next two are given.
        bits_per_symbol: Data bits in a data symbol.
        data_fraction: The share of the sent energy that is neither pilot nor prefix.

    >>> float(noise_variance_from_snr(10, bits_per_symbol=2))
    0.05
    """
    if not 0 < data_fraction <= 1:
        raise ValueError(f"data_fraction must be above 0 and at most 1, not {data_fraction}.")
    return 10 ** (-np.asarray(snr_db, float) / 10) / (bits_per_symbol * data_fraction)
