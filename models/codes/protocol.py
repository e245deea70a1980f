"""What carrierzoo asks of a binary code."""

from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike


class Code(Protocol):
    """A code of your own. Any object with these four members goes wherever `code=` does.

    Attributes:
        length: The bits in a codeword.
        dimension: The bits in a message.
    """

    length: int
    dimension: int

    def encode(self, message: np.ndarray, /) -> ArrayLike:
        """From zeros and ones, (codewords, dimension), to (codewords, length)."""
        ...

    def decode(self, llr: np.ndarray, /) -> tuple[ArrayLike, ArrayLike, ArrayLike]:
        """From the channel's log P(0)/P(1), (codewords, length), to three arrays.

        They are the coded bits' LLRs after decoding, which include the channel's; the messages,
        (codewords, dimension); and whether each codeword passed, (codewords,).
        """
        ...


def checked_bits(name: str, bits: Any, size: int) -> np.ndarray:
    """`bits` as bytes, if they are zeros and ones in the shape (..., size)."""
    bits = np.asarray(bits)
    if bits.shape[-1:] != (size,):
        raise ValueError(f"{name} must have the shape (..., {size}), not {bits.shape}.")
    if bits.dtype.kind not in "biuf" or not np.all((bits == 0) | (bits == 1)):
        raise ValueError(f"{name} must hold only zeros and ones.")
    return bits.astype(np.uint8)
