"""Feedforward convolutional codes of rate 1/n, with puncturing.

Output j at step t is the parity of gⱼ AND the register (uₜ, uₜ₋₁, …, uₜ₋ₘ), in which the newest bit is
the most significant. The register's last m bits are the trellis's state.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from ..blocks import whole_number
from .protocol import checked_bits

_LONGEST_REGISTER = 15


class ConvolutionalCode:
    """A block of a convolutional code. The encoder starts from zeros, and sends each step's outputs in turn.

    Args:
        polynomials: One for each output, usually written in octal: `[0o171, 0o133]`.
        dimension: The bits in a message.
        puncturing: (outputs, period), with 1 where an output is sent: `[[1, 0, 1], [1, 1, 0]]`.
        terminated: Whether zeros follow the message, until the register is empty.

    Attributes:
        length: The bits in a codeword.
        memory: The constraint length less one.
        outputs: For each value of the register, (2 ** (memory + 1), outputs).
        is_sent: What the puncturing leaves, (steps, outputs).

    >>> ConvolutionalCode([0o7, 0o5], dimension=3).encode([1, 0, 1]).tolist()
    [1, 1, 1, 0, 0, 0, 1, 0, 1, 1]
    """

    def __init__(
        self,
        polynomials: Sequence[int],
        dimension: int,
        *,
        puncturing: ArrayLike | None = None,
        terminated: bool = True,
    ) -> None:
        if np.ndim(polynomials) != 1 or not len(polynomials):
            raise ValueError(f"polynomials must be a list of whole numbers, not {polynomials!r}.")
        most = 2**_LONGEST_REGISTER - 1
        self.polynomials = tuple(whole_number("A polynomial", g, 1, most) for g in polynomials)
        self.dimension = whole_number("dimension", dimension)
        self.memory = max(max(self.polynomials).bit_length() - 1, 1)
        registers = np.arange(2 ** (self.memory + 1))
        self.outputs = np.bitwise_count(registers[:, None] & np.array(self.polynomials)) % 2
        count = len(self.polynomials)
        pattern = np.ones((count, 1)) if puncturing is None else np.asarray(puncturing)
        if pattern.ndim != 2 or len(pattern) != count or not pattern.size:
            raise ValueError(
                f"puncturing must have the shape ({count}, period), with a row for each "
                f"polynomial, not {pattern.shape}."
            )
        pattern = checked_bits("puncturing", pattern, pattern.shape[1]).T.astype(bool)
        steps = self.dimension + self.memory * bool(terminated)
        self.is_sent = pattern[np.arange(steps) % len(pattern)]
        self.length = int(self.is_sent.sum())
        if self.length < self.dimension:
            raise ValueError(
                f"The puncturing leaves {self.length} bits for a message of {self.dimension}."
            )

    def __repr__(self) -> str:
        polynomials = ", ".join(map(oct, self.polynomials))
        return (
            f"ConvolutionalCode([{polynomials}], length={self.length}, dimension={self.dimension})"
        )

    def encode(self, message: ArrayLike) -> np.ndarray:
        """From zeros and ones, (..., dimension), to codewords, (..., length)."""
        message, memory = checked_bits("message", message, self.dimension), self.memory
        padded = np.pad(message.astype(int), [(0, 0)] * (message.ndim - 1) + [(memory, memory)])
        steps = len(self.is_sent)
        registers = sum(padded[..., place : place + steps] << place for place in range(memory + 1))
        return self.outputs[registers][..., self.is_sent]
