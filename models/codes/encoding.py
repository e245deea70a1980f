"""Solves H c = 0 over GF(2) for the parity bits, without making a sparse H dense.

A check with one unknown bit gives that bit, which may leave further checks with one. Where none has, some
bits are set aside as if they were known. The checks that are left over, the gap, then constrain only bits
that were given or set aside, and Gaussian elimination solves this small dense system. Redundant checks
vanish there. This is the approximate triangulation of Richardson and Urbanke (2001).
"""

import heapq
from collections.abc import Iterable

import numpy as np


def _as_integers(bits: np.ndarray) -> list[int]:
    """Each row as one integer, so that a single XOR adds two rows."""
    return [int.from_bytes(row.tobytes(), "little") for row in _packed(bits)]


def _packed(bits: np.ndarray) -> np.ndarray:
    return np.packbits(bits, axis=1, bitorder="little")


def _as_bits(integers: Iterable[int], width: int) -> np.ndarray:
    rows = [np.frombuffer(each.to_bytes(width // 8 + 1, "little"), np.uint8) for each in integers]
    packed = np.array(rows, np.uint8).reshape(len(rows), width // 8 + 1)
    return np.unpackbits(packed, axis=1, count=width, bitorder="little")


def _triangulate(checks: list[list[int]], length: int) -> dict[int, int]:
    """By check, the bit that it gives, in an order in which its other bits are known by then."""
    # Standards put the message first, so those bits count as known from the start.
    first = max(length - len(checks), 0)
    unknown = [{bit for bit in bits if bit >= first} for bits in checks]
    checks_of: list[list[int]] = [[] for _ in range(length)]
    for check, bits in enumerate(unknown):
        for bit in bits:
            checks_of[bit].append(check)
    waiting, pivots = sorted((len(bits), check) for check, bits in enumerate(unknown)), {}
    while waiting:
        check = heapq.heappop(waiting)[1]
        if not (bits := sorted(unknown[check])):
            continue
        pivots[check] = bits[-1]
        for bit in bits:
            for other in checks_of[bit]:
                unknown[other].discard(bit)
                heapq.heappush(waiting, (len(unknown[other]), other))
    return pivots


def _gap(checks: list[list[int]], pivots: dict[int, int], length: int) -> list[int]:
    """The checks that give no bit, with the bits that others give substituted away; bit i is 2ⁱ."""
    left = [bits for check, bits in enumerate(checks) if check not in pivots]
    columns = [0] * length
    for row, bits in enumerate(left):
        for bit in bits:
            columns[bit] ^= 1 << row
    for check, pivot in reversed(pivots.items()):
        column = columns[pivot]
        for bit in checks[check]:
            columns[bit] ^= column
    return _as_integers(_as_bits(columns, len(left)).T)


def _echelon(rows: list[int]) -> dict[int, int]:
    """Independent rows with the same span, by their last bit, in ascending order."""
    basis: dict[int, int] = {}
    for row in rows:
        while (last := row.bit_length() - 1) in basis:
            row ^= basis[last]
        if row:
            basis[last] = row
    return dict(sorted(basis.items()))


class Encoder:
    """The systematic encoder of some parity checks. It holds only arrays, so it is quick to pickle.

    Args:
        checks: Each check's bits, (checks, the most in one), filled up with `length`.

    Attributes:
        message_positions: The bits that are free, in ascending order.
    """

    def __init__(self, checks: np.ndarray, length: int) -> None:
        lists = [[bit for bit in bits if bit < length] for bits in checks.tolist()]
        pivots = _triangulate(lists, length)
        gap = _echelon(_gap(lists, pivots, length))
        self._length, self._checks = length, checks[list(pivots)]
        self._pivots = np.array(list(pivots.values()), int)
        self._gap, self._gap_bits = _packed(_as_bits(gap.values(), length)), np.array([*gap], int)
        self.message_positions = np.setdiff1d(range(length), np.r_[self._pivots, self._gap_bits])

    def __call__(self, messages: np.ndarray) -> np.ndarray:
        """From (codewords, dimension) to (codewords, length)."""
        words = np.zeros((len(messages), self._length), np.uint8)
        words[:, self.message_positions] = messages
        each = _as_integers(words)
        for bit, packed in zip(self._gap_bits.tolist(), self._gap, strict=True):
            row = int.from_bytes(packed.tobytes(), "little")
            each = [word | ((word & row).bit_count() & 1) << bit for word in each]
        # From here an integer holds one bit of all the codewords. The last stands for the filling.
        columns = [*_as_integers(_as_bits(each, self._length).T), 0]
        for pivot, bits in zip(self._pivots.tolist(), self._checks.tolist(), strict=True):
            parity = 0
            for bit in bits:
                parity ^= columns[bit]
            columns[pivot] = parity
        return np.ascontiguousarray(_as_bits(columns[:-1], len(messages)).T)
