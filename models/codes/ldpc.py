"""Low-density parity-check codes: the words c with H c = 0 over GF(2), after Gallager (1962)."""

from os import PathLike
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ..blocks import whole_number
from .alist import read_alist
from .encoding import Encoder
from .protocol import checked_bits

_REPAIRS = 300


def _lists(owners: np.ndarray, members: np.ndarray, count: int, filling: int) -> np.ndarray:
    """The `members` of each of `count` owners, (count, the most of one)."""
    order = np.argsort(owners, kind="stable")
    owners, members = owners[order], members[order]
    places = np.arange(len(owners)) - np.searchsorted(owners, owners)
    table = np.full(
        (count, places.max() + 1), filling, np.uint32, order="F"
    )  # Decoders go by column.
    table[owners, places] = members
    return table


def _repeats(keys: np.ndarray) -> np.ndarray:
    """Where `keys` have a value that they had before."""
    is_repeat = np.ones(keys.size, bool)
    is_repeat[np.unique(keys, return_index=True)[1]] = False
    return is_repeat.reshape(keys.shape)


def _faults(checks: np.ndarray, length: int, with_cycles: bool) -> np.ndarray:
    """The flat places of bits that stand twice in a check, or with the same partner in two checks."""
    first, second = np.triu_indices(checks.shape[1], 1)
    low, high = np.sort([checks[:, first], checks[:, second]], axis=0)
    rows, pairs = np.nonzero((low == high) | (with_cycles and _repeats(low * length + high)))
    return rows * checks.shape[1] + second[pairs]


class LDPC:
    """A binary code from its parity-check matrix, which may have redundant rows.

    The encoder is systematic. If the matrix's last columns form an invertible square, as in the
    standards, a codeword starts with its message.

    Args:
        parity_checks: Zeros and ones, (checks, length), as an array or a sparse matrix of SciPy's.

    Attributes:
        length: The bits in a codeword.
        dimension: The bits in a message: the length less the matrix's rank.
        message_positions: Where the message stands in a codeword, (dimension,).
        bits_of_checks: Each check's bits, (checks, the most in one), filled up with `length`.
        edges_of_bits: Where each bit stands in the flattened transpose of that table,
            (length, the most places of one), filled up with the table's size.

    >>> hamming = LDPC([[1, 1, 0, 1, 1, 0, 0], [1, 0, 1, 1, 0, 1, 0], [0, 1, 1, 1, 0, 0, 1]])
    >>> hamming.encode([1, 0, 1, 1]).tolist()
    [1, 0, 1, 1, 0, 1, 0]
    """

    def __init__(self, parity_checks: Any) -> None:
        given: Any = parity_checks if sparse.issparse(parity_checks) else np.asarray(parity_checks)
        if given.ndim != 2 or given.dtype.kind not in "biuf":
            raise ValueError(
                "parity_checks must be a matrix of zeros and ones, (checks, length), not of the shape "
                f"{given.shape} and the type {given.dtype}; for a file, use LDPC.from_alist."
            )
        rows, columns, values = sparse.find(given if sparse.issparse(given) else given * 1.0)
        if not len(values) or np.any(values != 1):
            raise ValueError("parity_checks must hold only zeros and ones, and not only zeros.")
        count, self.length = map(int, given.shape)
        self.bits_of_checks = table = _lists(rows, columns, count, self.length)
        edges = np.flatnonzero(self.length > table.T)
        self.edges_of_bits = _lists(table.T.ravel()[edges], edges, self.length, table.size)
        self._encoder = Encoder(table, self.length)
        self.message_positions = self._encoder.message_positions
        self.dimension = len(self.message_positions)
        if not self.dimension:
            raise ValueError(
                f"The {count} checks leave none of the {self.length} bits free; is the matrix transposed?"
            )

    @classmethod
    def from_alist(cls, path: str | PathLike[str]) -> Self:
        """From a file in MacKay's alist format, with or without padding zeros and comments."""
        return cls(read_alist(path))

    @classmethod
    def regular(
        cls, length: int, column_weight: int = 3, row_weight: int = 6, *, seed: int = 0
    ) -> Self:
        """A random code with each bit in `column_weight` checks, and `row_weight` bits in each check.

        Its rate is at least 1 − column_weight / row_weight. Unless it is too short for that, it has no
        cycle of length four.

        >>> LDPC.regular(96)
        LDPC(length=96, dimension=48)
        """
        column_weight = whole_number("column_weight", column_weight)
        row_weight = whole_number("row_weight", row_weight, column_weight + 1)
        length = whole_number("length", length, row_weight)
        if length * column_weight % row_weight:
            raise ValueError(
                f"{length} bits in {column_weight} checks each do not fill checks of {row_weight} bits."
            )
        random = np.random.default_rng(whole_number("seed", seed, 0))
        edges = random.permutation(np.repeat(np.arange(length), column_weight))
        checks = edges.reshape(-1, row_weight)
        for attempt in range(2 * _REPAIRS):
            faults = _faults(checks, length, with_cycles=attempt < _REPAIRS)
            if not len(faults):
                rows = np.repeat(np.arange(len(checks)), row_weight)
                return cls(sparse.coo_array((np.ones(len(edges)), (rows, edges))))
            for fault, other in zip(
                faults, random.integers(0, len(edges), len(faults)), strict=True
            ):
                edges[[fault, other]] = edges[[other, fault]]
        raise ValueError(f"{length} bits are too few for checks of {row_weight} different bits.")

    def __repr__(self) -> str:
        return f"LDPC(length={self.length}, dimension={self.dimension})"

    @property
    def parity_checks(self) -> sparse.csr_array:
        """The matrix, (checks, length)."""
        rows, places = np.nonzero(self.bits_of_checks < self.length)
        ones = np.ones(len(rows), int), (rows, self.bits_of_checks[rows, places])
        return sparse.csr_array(ones, (len(self.bits_of_checks), self.length))

    def encode(self, message: ArrayLike) -> np.ndarray:
        """From zeros and ones, (..., dimension), to codewords, (..., length)."""
        message = checked_bits("message", message, self.dimension)
        words = self._encoder(message.reshape(-1, self.dimension))
        return words.reshape(*message.shape[:-1], self.length)
