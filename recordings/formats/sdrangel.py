"""SDRangel's .sdriq: a header of 32 bytes, then I and Q as integers."""

import struct
import zlib
from collections.abc import Generator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import numpy as np

from ..options import Options
from ..recording import RecordingError, warn
from .streams import Encoding, Run, SampleStream, picked_tracks, probe, reader_of, whole_samples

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
        size, component = path.stat().st_size - _HEADER.size, _COMPONENTS[bits]
        if bits == 16 and _is_widened(file, size):
            component = "<i4"
            warn(
                "the header says 16 bits, and each number lies in 32, as SDRangel's File Output "
                "writes them; they were read so"
            )
        encoding = Encoding(np.dtype(component), *tracks, step=2.0 ** (1 - bits))
        count = whole_samples(size, encoding.frame_size)
        read = reader_of(file, encoding, [Run(0, count, _HEADER.size)])
        yield SampleStream(count, False, read, rate or None)


def _is_widened(file: IO[bytes], size: int) -> bool:
    """Whether every second 16-bit number only extends the sign of the one before.

    File Output always states 16 bits, but without interpolation it writes the program's own samples,
    which have 32 in a 24-bit build. A true 16-bit file with I ≥ 0 and Q = 0 throughout could pass
    for that, so without a negative number every other one must be zero.
    """
    wide = Encoding(np.dtype("<i4"), step=1.0)
    count = size // wide.frame_size
    found = probe(reader_of(file, wide, [Run(0, count, _HEADER.size)]), count)
    parts = np.array([np.real(found), np.imag(found)])
    if not len(found) or parts.min() < -(2**15) or parts.max() >= 2**15:
        return False
    return bool(parts.min() < 0 or not parts[1].any())
