"""A code whose bits are sent in another order."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..blocks import whole_number


class Interleaved:
    """`code`, with bit `order[i]` of each codeword sent in place i.

    A convolutional code needs this wherever the detector's errors come in runs.

    Args:
        code: Any code.
        order: A permutation of 0 to `code.length` − 1. None draws one from `seed`.

    >>> from carrierzoo.models import ConvolutionalCode
    >>> Interleaved(ConvolutionalCode([0o7, 0o5], 1), order=[5, 4, 3, 2, 1, 0]).encode([1]).tolist()
    [1, 1, 0, 1, 1, 1]
    """

    def __init__(self, code: Any, order: ArrayLike | None = None, *, seed: int = 0) -> None:
        self.code, self.length, self.dimension = code, code.length, code.dimension
        random = np.random.default_rng(whole_number("seed", seed, 0))
        order = random.permutation(self.length) if order is None else np.asarray(order)
        if order.ndim != 1 or not np.array_equal(np.sort(order), np.arange(self.length)):
            raise ValueError(
                f"order must hold each of 0 to {self.length - 1} once, as the code has "
                f"{self.length} bits; it has the shape {order.shape}."
            )
        self.order = order.astype(int)

    @property
    def message_positions(self) -> np.ndarray:
        """Where the message is sent, if `code` has this attribute."""
        return np.argsort(self.order)[self.code.message_positions]

    def __repr__(self) -> str:
        return f"Interleaved({self.code!r})"

    def encode(self, message: ArrayLike) -> np.ndarray:
        """From zeros and ones, (..., dimension), to the bits as they are sent, (..., length)."""
        return np.asarray(self.code.encode(message))[..., self.order]
