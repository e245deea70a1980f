"""What a reader gives back, and what it raises."""

import math
import numbers
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np


class RecordingError(ValueError):
    """A recording cannot be read, written or used as asked. The message says why."""


class RecordingWarning(UserWarning):
    """A recording was read, written or converted, but the result deserves a second look."""


@dataclass(frozen=True, eq=False)
class Recording:
    """Samples, with what their file says about them.

    Attributes:
        received: (..., samples), complex128, or float64 for real observations. NaN is missing.
        settings: The file's other named entries, as arrays or Python scalars.
        sample_rate: In hertz, or None where the file does not state it.
        sources: The files that were read.

    >>> Recording(np.ones(100, complex), sample_rate=48e3).received.shape
    (100,)
    """

    received: np.ndarray
    settings: dict[str, Any] = field(default_factory=dict)
    sample_rate: float | None = None
    sources: tuple[Path, ...] = ()


def warn(message: str) -> None:
    warnings.warn(message, RecordingWarning, stacklevel=2)


def as_samples(values: Any) -> np.ndarray:
    """A complex128 or float64 copy of `values`, refusing what cannot be samples."""
    array = np.atleast_1d(values)
    if array.dtype.kind not in "biufc":
        raise RecordingError(f"the samples must be numbers, not values of type {array.dtype}")
    if array.size == 0:
        raise RecordingError("there are no samples")
    with np.errstate(invalid="ignore", over="ignore"):
        array = np.array(array, np.complex128 if array.dtype.kind == "c" else np.float64, order="C")
    infinite = np.isinf(array)
    if infinite.any():
        first = np.unravel_index(np.argmax(infinite), array.shape)
        position = ", ".join(str(index) for index in first)
        raise RecordingError(
            f"sample {position} is infinite ({infinite.sum()} in all); mark a missing sample "
            "with NaN, or leave it out with --samples START:STOP"
        )
    return array


def as_sample_rate(value: Any) -> float | None:
    """A sample rate in hertz as a float; None stays None."""
    if value is None:
        return None
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    # JSON can hold an integer that is too large for a float.
    is_huge = isinstance(value, int) and value.bit_length() > 1000
    if not is_number or is_huge or not 0 < float(value) < math.inf:
        raise RecordingError(
            f"the sample rate must be a positive number of hertz, not {quoted(value)}"
        )
    return float(value)


def quoted(value: Any) -> str:
    """Text from a file, made short and free of control characters for a message."""
    text = repr(value)
    return text if len(text) <= 48 else f"{text[:44]}...{text[-1]}"


def listed(values: Iterable[Any], most: int = 8) -> str:
    """The first few of `values`, for a message."""
    items = [quoted(value) for value in values]
    rest = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(items[:most]) + rest
