"""GNU Radio's File Meta Sink: segments of samples, each with a header that is a PMT dictionary.

The headers stand before their segments, or are detached: together in a file NAME.hdr.
"""

import itertools
import math
import os
import re
import struct
from collections.abc import Generator, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from ..options import Options
from ..recording import RecordingError, warn
from .streams import Encoding, Run, SampleStream, Seam, picked_tracks, reader_of, whole_samples

# An entry is a link of the list (a pair in older versions), a pair, and a symbol of some length.
_ENTRY = re.compile(rb"[\x07\x09]\x07\x02\x00(.)", re.S)
SIGNATURE = re.compile(
    _ENTRY.pattern + rb"(?:strt|bytes|rx_rate|rx_time|cplx|type|size|version)", re.S
)

# Among a header's extras, which may be of any type and so are not parsed.
_FREQUENCY = re.compile(rb"\x07\x02\x00\x07rx_freq(\x04.{8}|\x03.{4}|[\x0b\x0d].{8})", re.S)

_HEADER_BYTES, _MOST_EXTRAS = 149, 2**16
_TRUE, _FALSE, _END, _TUPLE = 0, 1, 6, 12
_NUMBERS = {3: ">i", 4: ">d", 11: ">Q", 13: ">q"}
# By gr_file_types. A long, which is 3, has the size that its machine gave it.
_COMPONENTS = {0: "i1", 1: "<i2", 2: "<i4", 4: "<i8", 5: "<f4", 6: "<f8"}
_LAYOUT = ("type", "size", "cplx")


class _Segment(NamedTuple):
    header: dict[str, Any]
    run: Run


def detached_header(path: Path) -> Path | None:
    """The file that holds the headers of the samples in `path`, if there is one."""
    beside = path.with_name(path.name + ".hdr")
    if not os.path.isfile(beside):  # Unlike Path's, it takes a name that is too long.
        return None
    with beside.open("rb") as file:
        return beside if SIGNATURE.match(file.read(_HEADER_BYTES)) else None


@contextmanager
def open_gnuradio(path: Path, options: Options) -> Generator[SampleStream]:
    if path.suffix.lower() == ".hdr":
        headers, path = path, path.with_suffix("")
        if not path.is_file():
            raise RecordingError(
                f"it holds GNU Radio's detached headers, and their samples, {path.name}, are not there"
            )
    else:
        with path.open("rb") as file:
            headers = path if _header(file, 0) else detached_header(path) or path
    with headers.open("rb") as header_file, path.open("rb") as file:
        first = _header(header_file, 0)
        if first is None:
            raise RecordingError(
                f"{headers.name} does not begin with a whole header of GNU Radio's File Meta Sink"
            )
        encoding = _encoding(first, options)
        segments = [*_segments(header_file, first, path.stat().st_size, encoding, headers == path)]
        if counted := _counted_rate(segments):
            warn(
                f"the header states {first['rx_rate']:g} Hz, and its times advance at {counted:g} Hz, "
                "as under a relative rate; the latter was taken"
            )
        runs, rate = [each.run for each in segments], counted or first["rx_rate"] or None
        seams = [*_changes(segments), *([] if counted else _time_jumps(segments))]
        read, sources = reader_of(file, encoding, runs), tuple(dict.fromkeys([path, headers]))
        yield SampleStream(runs[-1].stop, not first["cplx"], read, rate, seams, sources=sources)


def _segments(
    headers: IO[bytes], first: dict[str, Any], size: int, encoding: Encoding, is_inline: bool
) -> Iterator[_Segment]:
    """`size` is that of the file with the samples."""
    place = end = count = 0
    header = latest = first
    while header is not None:
        if any(header[key] != first[key] for key in _LAYOUT):
            raise RecordingError(f"the sample type changes at sample {count:,}")
        place, length = place + header["strt"], header["bytes"]
        start = min(place, size) if is_inline else end
        if is_inline and length and _header(headers, start):
            raise RecordingError(
                "it holds GNU Radio's detached headers and no samples; name it as their file, "
                "with .hdr added"
            )
        place += length * is_inline
        following = _header(headers, place)
        # A segment's length is filled in when it ends, so a crash leaves the last one at zero.
        if length > size - start or (length == 0 and start < size and following is None):
            warn("the last segment was cut short or never finished; all that is there was read")
            length, following = size - start, None
        run = Run(count, count + whole_samples(length, encoding.frame_size), start)
        yield _Segment(header, run)
        count, end, latest, header = run.stop, start + length, header, following
    if end < size and is_inline:
        warn(f"the last {size - end:,} bytes have no whole header, and were left out")
    elif end < size:
        warn(f"the headers end before the last {size - end:,} bytes, which were read too")
        yield _Segment(latest, Run(count, count + (size - end) // encoding.frame_size, end))


def _header(file: IO[bytes], position: int) -> dict[str, Any] | None:
    """The fixed part of the header at `position` and its `rx_freq`, or None if there is none."""
    if position >= file.seek(0, os.SEEK_END):
        return None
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
    if not valid:
        return None
    tuned = _FREQUENCY.search(file.read(min(max(header["strt"] - _HEADER_BYTES, 0), _MOST_EXTRAS)))
    return header | {"rx_freq": _value(tuned[1], 0)[0] if tuned else None}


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


def _elapsed(earlier: _Segment, later: _Segment) -> float:
    times = later.header["rx_time"], earlier.header["rx_time"]
    return sum(a - b for a, b in zip(*times, strict=True))


def _counted_rate(segments: list[_Segment]) -> float | None:
    """The rate by which the sink counted time, if that is not the one that it states.

    Without a radio's tags the time starts at zero, and the relative rate shows in nothing else.
    """
    first = segments[0].header
    rates = [
        (before.run.stop - before.run.start) / elapsed
        for before, after in itertools.pairwise(segments)
        if (elapsed := _elapsed(before, after)) and after.header["rx_rate"] == first["rx_rate"]
    ]
    if any(first["rx_time"]) or first["rx_freq"] is not None or not rates:
        return None
    rate = float(f"{rates[0]:.10g}")
    is_steady = 0 < rate < math.inf and all(math.isclose(x, rate, rel_tol=1e-8) for x in rates)
    return rate if is_steady and not math.isclose(rate, first["rx_rate"], rel_tol=1e-8) else None


def _changes(segments: list[_Segment]) -> Iterator[Seam]:
    kinds = {"rx_rate": "the sample rate changes", "rx_freq": "the radio was retuned"}
    for (before, _), (after, run) in itertools.pairwise(segments):
        for key, kind in kinds.items():
            if before[key] is not None and after[key] not in (None, before[key]):
                detail = f"from {before[key]:,.10g} to {after[key]:,.10g} Hz"
                yield Seam(run.start, kind, f"{detail}; pick one part with --samples")


def _time_jumps(segments: list[_Segment]) -> Iterator[Seam]:
    """Holds each time that the radio stamped against its stamp before.

    The other times are the sink's own. It repeats the last one where some other tag begins a segment,
    and counts on from that after a full one, so they fall behind.
    """
    stamped = segments[0]
    for before, after in itertools.pairwise(segments):
        rate = before.header["rx_rate"]
        counted, lost = (
            _elapsed(each, after) * rate - (after.run.start - each.run.start)
            for each in (before, stamped)
        )
        if after.header["rx_rate"] != rate:
            stamped = after
        elif _elapsed(before, after) and abs(counted) >= 0.5:
            if abs(lost) >= 0.5:
                detail = f"by {lost:+,.0f} samples, as after an overflow; the segments were joined"
                yield Seam(after.run.start, "rx_time jumps", detail)
            stamped = after
