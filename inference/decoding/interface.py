"""One way to encode and decode with any code: ours, or one that follows `models.Code`."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...models import LDPC, ConvolutionalCode, Interleaved
from ...models.blocks import whole_number
from ...models.codes import checked_bits
from .convolutional import forward_backward
from .sum_product import sum_product


class Decoding(NamedTuple):
    """What `decode` gives.

    Attributes:
        llr: Of the coded bits after decoding, (..., length).
        message: Zeros and ones, (..., dimension).
        passed: Whether the checks hold, (...). For a convolutional code, whether the codeword has a
            probability above 99 %.
        extrinsic_llr: What the decoder has added to the LLRs that it was given; a detector's next prior.
    """

    llr: np.ndarray
    message: np.ndarray
    passed: np.ndarray
    extrinsic_llr: np.ndarray


def checked_code(code: Any) -> Any:
    """`code`, if it has all that a code needs."""
    if isinstance(code, Interleaved):
        checked_code(code.code)
    elif not isinstance(code, LDPC | ConvolutionalCode):
        members = "length", "dimension", "encode", "decode"
        if missing := [name for name in members if not hasattr(code, name)]:
            raise ValueError(
                "code must be an LDPC, a ConvolutionalCode or an object like carrierzoo.models.Code, "
                f"and this {type(code).__name__} has no {', '.join(missing)}."
            )
        whole_number(
            "The code's length", code.length, whole_number("Its dimension", code.dimension)
        )
    return code


def encode(code: Any, messages: np.ndarray) -> np.ndarray:
    """From (codewords, dimension) to (codewords, length), with a check of what a user's code gives."""
    return checked_bits("What the code's encode gives", code.encode(messages), code.length)


def _decode_by_own(code: Any, llr: np.ndarray) -> list[np.ndarray]:
    llr = np.clip(llr, -700, 700)  # An infinite one would leave no extrinsic part.
    wanted = [llr.shape, (len(llr), code.dimension), (len(llr),)]
    found = [np.asarray(each) for each in code.decode(llr.copy())]
    if (shapes := [each.shape for each in found]) != wanted:
        raise ValueError(
            f"The code's decode must give LLRs, messages and passes in the shapes {wanted}, not {shapes}."
        )
    if np.isnan(found[0]).any():
        raise ValueError("The code's decode gave an LLR that is NaN.")
    checked_bits("The message that the code's decode gives", found[1], code.dimension)
    return [*found, found[0] - llr]


def decode(code: Any, llr: ArrayLike, *, max_iterations: int = 200) -> Decoding:
    """Decodes codewords: an `LDPC` by sum-product, and a `ConvolutionalCode` by BCJR.

    Args:
        code: One of those, an `Interleaved` one, or your own `Code`.
        llr: The channel's log P(0)/P(1), (..., length). Zero is an erasure.
        max_iterations: Of sum-product, which stops earlier if the checks hold. Short codes gain from
            many: CCSDS's of 128 bits loses 20 % fewer frames with 200 than with 100.

    >>> from carrierzoo.models import ConvolutionalCode
    >>> decode(ConvolutionalCode([0o7, 0o5], 2), [-4, -4, 1, 4, -4, -4, 4, 4]).message.tolist()
    [1, 0]
    """
    code, llr = checked_code(code), np.asarray(llr)
    max_iterations = whole_number("max_iterations", max_iterations, 1, 2**31 - 1)
    if llr.shape[-1:] != (code.length,) or not llr.size:
        raise ValueError(f"llr must have the shape (..., {code.length}), not {llr.shape}.")
    if llr.dtype.kind not in "iuf" or np.isnan(llr).any():
        raise ValueError("llr must hold real numbers; give a missing bit 0, and not NaN.")
    if isinstance(code, Interleaved):
        inner = decode(code.code, llr[..., np.argsort(code.order)], max_iterations=max_iterations)
        sent = {name: getattr(inner, name)[..., code.order] for name in ("llr", "extrinsic_llr")}
        return inner._replace(**sent)
    rows = llr.reshape(-1, code.length).astype(float)
    if hasattr(code, "decode"):
        found = _decode_by_own(code, rows)
    elif isinstance(code, LDPC):
        found = sum_product(code, rows, max_iterations)
    else:
        found = forward_backward(code, rows)
    posterior, message, passed, extrinsic = (
        each.reshape(llr.shape[:-1] + each.shape[1:]) for each in found
    )
    return Decoding(posterior, message.astype(np.uint8), passed.astype(bool), extrinsic)
