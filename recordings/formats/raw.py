"""Samples with no header, and what a file's name or neighbour says of their rate."""

import re
from collections.abc import Generator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from ..options import Options
from ..recording import RecordingError, warn
from .streams import (
    Encoding,
    Run,
    SampleStream,
    checked_once,
    picked_tracks,
    reader_of,
    whole_samples,
)

# SigMF's names for complex and real types, which serve for raw files too.
DATATYPE = re.compile(r"[cr](f32|f64|[iu](?:8|16|32))(?:_([lb])e)?")
# gqrx_DATE_TIME_CENTRE_RATE_fc.raw
GQRX_NAME = re.compile(r"(?:_\d+_([1-9]\d{0,11}))?_fc\.raw$", re.I | re.ASCII)


def is_raw_iq(format: str) -> bool:
    return format.startswith("c") and DATATYPE.fullmatch(format) is not None


def component_type(datatype: str) -> np.dtype:
    """The type of I or Q alone in a type such as `ci16_be`; little-endian unless stated."""
    match = DATATYPE.fullmatch(datatype)
    if match is None:
        raise RecordingError(f"{datatype!r} is not a sample type")
    order = ">" if match[2] == "b" else "<"
    return np.dtype(f"{order}{match[1][0]}{int(match[1][1:]) // 8}")


@contextmanager
def open_raw(path: Path, options: Options, datatype: str) -> Generator[SampleStream]:
    is_real = datatype.startswith("r")
    encoding = Encoding(component_type(datatype), *picked_tracks(options, 1, is_real))
    count = whole_samples(path.stat().st_size, encoding.frame_size)
    rate, sources = _stated_rate(path)
    with path.open("rb") as file:
        read = checked_once(
            reader_of(file, encoding, [Run(0, count, 0)]),
            lambda received: warn_of_wrong_type(received, datatype, "give --format"),
        )
        yield SampleStream(count, is_real, read, rate, sources=sources)


def write_raw(path: Path, received: np.ndarray, datatype: str) -> None:
    """Write (samples,) complex values, undoing the scaling of `Encoding`."""
    component = component_type(datatype)
    values = np.stack([np.real(received), np.imag(received)], axis=-1)
    largest = 1.0 if component.kind in "iu" else float(np.finfo(component).max)
    if (np.abs(values) > largest).any():
        raise RecordingError(
            f"{datatype} holds I and Q up to {largest:g}, and these reach "
            f"{np.nanmax(np.abs(values)):g}; scale them, or write .npz or SigMF"
        )
    if component.kind in "iu":
        if np.isnan(values).any():
            raise RecordingError(f"{datatype} cannot mark missing samples; write .npz or SigMF")
        full_scale = 2.0 ** (8 * component.itemsize - 1)
        values = values * full_scale + (full_scale - 0.5 if component.kind == "u" else 0)
        values = np.minimum(np.rint(values), np.iinfo(component).max)
    values.astype(component).tofile(path)


def warn_of_wrong_type(received: np.ndarray, datatype: str, remedy: str) -> None:
    """The bytes do not state their type, but the usual mistakes leave marks."""
    component = component_type(datatype)
    values = np.abs(received[:65536].view(np.float64))
    sizes = values[np.isfinite(values)]
    if component.kind == "f":
        sizes = sizes[sizes > 0]
        # Integers or swapped bytes read as floats have their exponents all over the range.
        odd = sizes.size > 0 and np.mean((sizes > 1e15) | (sizes < 1e-20)) > 0.1
        # A double made from a short integer reads as two floats: zero, and one near ±2.
        if component.itemsize == 4 and not values[::2].any() and len(np.unique(sizes)) >= 32:
            odd = odd or (sizes.min() > 0.1 and sizes.max() < 16)
    else:
        # Signed read as unsigned, or the reverse, moves small values out to the rails.
        odd = sizes.size >= 64 and np.mean(sizes > 0.75) > 0.6
    if odd:
        warn(f"the values are implausible for {datatype}; if the type is another, {remedy}")


def _stated_rate(path: Path) -> tuple[float | None, tuple[Path, ...]]:
    """The rate in gqrx's file name, or in the text file that a PortaPack writes beside a capture."""
    if (match := GQRX_NAME.search(path.name)) and match[1]:
        return float(match[1]), (path,)
    if path.suffix.lower() in (".c16", ".c8"):
        for notes in filter(Path.is_file, (path.with_suffix(".TXT"), path.with_suffix(".txt"))):
            with notes.open("rb") as file:
                stated = re.search(rb"(?m)^sample_rate=([1-9]\d{0,11})\s*$", file.read(4096))
            if stated:
                return float(stated[1]), (path, notes)
    return None, (path,)
