"""SDRangel's .sdriq: a header of 32 bytes, then I and Q as integers."""

import struct
import zlib
from collections.abc import Generator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from ..options import Options
from ..recording import RecordingError
from .streams import Encoding, Run, SampleStream, picked_tracks, reader_of, whole_samples

# Sample rate, centre frequency, start time, bits of a sample, filler, and the CRC-32 of those.
_HEADER = struct.Struct("<IQQIII")
# Samples of 24 bits lie in the lower bytes of 32.
_COMPONENTS = {16: "<i2", 24: "<i4"}


def has_sdriq_header(start: bytes) -> bool:
    if len(start) < _HEADER.size:
        return False
    *_, bits, _, checksum = _HEADER.unpack_from(start)
    return bits in _COMPONENTS and checksum == zlib.crc32(start[: _HEADER.size - 4])


@contextmanager
def open_sdriq(path: Path, options: Options) -> Generator[SampleStream]:
    with path.open("rb") as file:
        start = file.read(_HEADER.size)
        if not has_sdriq_header(start):
            raise RecordingError(
                "its SDRangel header fails its checksum: it is damaged, or from an early version; "
                "SDRangel's rescuesdriq rewrites it"
            )
        rate, _, _, bits, _, _ = _HEADER.unpack(start)
        tracks = picked_tracks(options, 1, is_real=False)
        encoding = Encoding(np.dtype(_COMPONENTS[bits]), *tracks, step=2.0 ** (1 - bits))
        count = whole_samples(path.stat().st_size - _HEADER.size, encoding.frame_size)
        read = reader_of(file, encoding, [Run(0, count, _HEADER.size)])
        yield SampleStream(count, False, read, rate or None)
