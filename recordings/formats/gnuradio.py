"""GNU Radio's File Meta Sink: segments of samples, each behind a header that is a PMT dictionary."""

import math
import re
import struct
from collections.abc import Generator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from ..options import Options
from ..recording import RecordingError, warn
from .streams import Encoding, Run, SampleStream, Seam, picked_tracks, reader_of, whole_samples

# An entry is a link of the list (a pair in older versions), a pair, and a symbol of some length.
_ENTRY = re.compile(rb"[\x07\x09]\x07\x02\x00(.)", re.S)
SIGNATURE = re.compile(
    _ENTRY.pattern + rb"(?:strt|bytes|rx_rate|rx_time|cplx|type|size|version)", re.S
)

_HEADER_BYTES = 149
_TRUE, _FALSE, _END, _TUPLE = 0, 1, 6, 12
_NUMBERS = {3: ">i", 4: ">d", 11: ">Q", 13: ">q"}
# By gr_file_types. A long, which is 3, has the size that its machine gave it.
_COMPONENTS = {0: "i1", 1: "<i2", 2: "<i4", 4: "<i8", 5: "<f4", 6: "<f8"}
_LAYOUT = ("type", "size", "cplx")


@contextmanager
def open_gnuradio(path: Path, options: Options) -> Generator[SampleStream]:
    size = path.stat().st_size
    with path.open("rb") as file:
        first = header = _header(file, 0)
        if first is None:
            raise RecordingError(
                "it does not begin with a whole header of GNU Radio's File Meta Sink"
            )
        encoding = _encoding(first, options)
        runs, seams, position, count, before = [], [], 0, 0, first
        while header is not None:
            if any(header[key] != first[key] for key in _LAYOUT):
                raise RecordingError(f"the sample type changes at sample {count:,}")
            start, length = min(position + header["strt"], size), header["bytes"]
            following = _header(file, min(start + length, size))
            # A segment's length is filled in when it ends, so a crash leaves the last one at zero.
            if length > size - start or (length == 0 and start < size and following is None):
                warn("the last segment was cut short or never finished; all that is there was read")
                length = size - start
            if runs:
                seams += _seams(before, header, runs[-1])
            runs.append(Run(count, count + whole_samples(length, encoding.frame_size), start))
            count, position, before, header = runs[-1].stop, start + length, header, following
        if position < size:
            warn(f"the last {size - position:,} bytes have no whole header, and were left out")
        read = reader_of(file, encoding, runs)
        yield SampleStream(count, not first["cplx"], read, first["rx_rate"] or None, seams)


def _header(file: IO[bytes], position: int) -> dict[str, Any] | None:
    """The fixed part of the header at `position`, or None if there is none."""
    file.seek(position)
    content, header, at = file.read(_HEADER_BYTES), {}, 0
    try:
        while entry := _ENTRY.match(content, at):
            at = entry.end() + entry[1][0]
            header[content[entry.end() : at].decode("latin-1")], at = _value(content, at)
        seconds, fraction = header["rx_time"]
        counts = [header[key] for key in ("strt", "bytes", "type", "size")]
        valid = (
            content[at] == _END
            and all(type(count) is int and count >= 0 for count in counts)
            and header["strt"] > at
            and isinstance(header["cplx"], bool)
            and math.isfinite(header["rx_rate"] + seconds + fraction)
        )
    except (IndexError, KeyError, TypeError, ValueError, struct.error):
        return None
    return header if valid else None


def _value(content: bytes, at: int) -> tuple[Any, int]:
    """The serialised value at `at`, and where it ends."""
    tag, at = content[at], at + 1
    if tag in (_TRUE, _FALSE):
        return tag == _TRUE, at
    if tag == _TUPLE:
        (count,), items, at = struct.unpack_from(">I", content, at), [], at + 4
        for _ in range(count):
            item, at = _value(content, at)
            items.append(item)
        return items, at
    return struct.unpack_from(_NUMBERS[tag], content, at)[0], at + struct.calcsize(_NUMBERS[tag])


def _encoding(header: dict[str, Any], options: Options) -> Encoding:
    parts = 2 if header["cplx"] else 1
    component = np.dtype(_COMPONENTS[header["type"]]) if header["type"] in _COMPONENTS else None
    if component is None or header["size"] == 0 or header["size"] % (parts * component.itemsize):
        raise RecordingError(
            f"GNU Radio's type {header['type']} in items of {header['size']} bytes is not read"
        )
    # The elements of a vector item are taken as channels.
    channels = header["size"] // (parts * component.itemsize)
    return Encoding(component, *picked_tracks(options, channels, parts == 1))


def _seams(before: dict[str, Any], header: dict[str, Any], run: Run) -> list[Seam]:
    """What changes between the segment `run`, whose header is `before`, and the next."""
    rate = before["rx_rate"]
    if header["rx_rate"] != rate:
        detail = f"from {rate:g} to {header['rx_rate']:g} Hz; pick one part with --samples"
        return [Seam(run.stop, "the sample rate changes", detail)]
    elapsed = sum(a - b for a, b in zip(header["rx_time"], before["rx_time"], strict=True))
    lost = elapsed * rate - (run.stop - run.start)
    # A segment that some other tag has begun repeats the time of the one before.
    if elapsed == 0 or abs(lost) < 0.5:
        return []
    detail = f"by {lost:+,.0f} samples, as after an overflow; the segments were joined"
    return [Seam(run.stop, "rx_time jumps", detail)]
