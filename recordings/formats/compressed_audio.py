"""FLAC, and Vorbis or Opus in OGG. libsndfile decodes them; what it passes over is found here."""

import struct
import zlib
from collections.abc import Generator, Iterator
from contextlib import contextmanager
from mmap import ACCESS_READ, mmap
from pathlib import Path

import numpy as np
import soundfile

from ..options import Options
from ..recording import RecordingError, warn
from .streams import (
    SampleStream,
    as_signal,
    audio_tracks,
    checked_once,
    warn_of_mono_in_stereo,
    without_silent_track,
)

# A damaged stretch is marked as missing in whole blocks.
_BLOCK = 4096
_MAX_FLAC_LENGTH = 2**36

# Signature, version, flags, position in samples, stream, page number, checksum and segments.
_PAGE = struct.Struct("<4sBBqIIIB")
_FIRST_PAGE, _LAST_PAGE = 2, 4
_OPUS_CLOCK = 48_000
_REVERSED_BITS = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))


class _Decoder(soundfile.SoundFile):
    def seekable(self) -> bool:
        # Otherwise soundfile seeks after each read, which fails at the end of an unfinished file.
        return False


@contextmanager
def open_compressed_audio(path: Path, options: Options) -> Generator[SampleStream]:
    try:
        with _Decoder(path) as file:
            format, codec, rate = file.format, file.subtype, file.samplerate
            tracks, stated = file.channels, file.frames
    except soundfile.SoundFileError:
        raise RecordingError("its OGG or FLAC header is damaged, or of another codec") from None
    picked = audio_tracks(options, tracks)
    if format == "OGG":
        length = stated
        intact, last_seek = _intact_ogg(path, stated, rate / _OPUS_CLOCK if codec == "OPUS" else 1)
    else:
        length = _flac_length(path, stated)
        intact, last_seek = [range(length)], length

    def decoded(wanted: range) -> np.ndarray:
        values = np.full((len(wanted), len(picked)), np.nan)
        for part in intact:
            both = range(max(part.start, wanted.start), min(part.stop, wanted.stop))
            run_up = range(min(both.start, last_seek), both.stop) if both else both
            for start, block in _blocks(path, run_up):
                kept = block[max(both.start - start, 0) :, picked.start : picked.stop]
                values[max(start, both.start) - wanted.start :][: len(kept)] = kept
        return as_signal(values)

    def read(wanted: range) -> np.ndarray:
        received = decoded(wanted)
        if (lost := np.isnan(received)).any():
            warn(
                f"the file is damaged: {lost.sum():,} samples, the first of them sample "
                f"{wanted.start + lost.argmax():,}, are marked as missing (NaN)"
            )
        return received

    stream = SampleStream(
        length, len(picked) == 1, checked_once(read, warn_of_mono_in_stereo), rate
    )
    yield without_silent_track(stream, options, decoded)


def _blocks(path: Path, wanted: range) -> Iterator[tuple[int, np.ndarray]]:
    """The start and (samples, tracks) of each block in `wanted` that can be decoded."""
    start = wanted.start
    while start < wanted.stop:
        # A decoder that has failed cannot seek, so each try has its own.
        try:
            with _Decoder(path) as file:
                if start and file.seek(start) != start:
                    return
                while start < wanted.stop:
                    block = file.read(
                        min(_BLOCK - start % _BLOCK, wanted.stop - start), always_2d=True
                    )
                    if not len(block):
                        return
                    yield start, block
                    start += len(block)
        except soundfile.SoundFileError:
            start += _BLOCK - start % _BLOCK


def _flac_length(path: Path, stated: int) -> int:
    """The stated length if the last sample is there. Otherwise the end is found by bisection."""

    def holds(count: int) -> bool:
        return any(True for _ in _blocks(path, range(count - 1, count)))

    if 0 < stated < _MAX_FLAC_LENGTH and holds(stated):
        return stated
    present, absent = 0, min(stated, _MAX_FLAC_LENGTH)
    while absent - present > 1:
        middle = (present + absent) // 2
        present, absent = (middle, absent) if holds(middle) else (present, middle)
    warn(f"the FLAC file was cut short or never finished; its {present:,} whole samples were read")
    return present


def _intact_ogg(path: Path, length: int, scale: float) -> tuple[list[range], int]:
    """The stretches between damaged or lost pages, across which libsndfile would join samples.

    Also the last sample to seek to: in a Vorbis stream's last page, libsndfile lands elsewhere.
    `scale` is the number of samples in one unit of the pages' positions.
    """
    gaps: list[tuple[int, int]] = []
    last_page = 0
    streams, expected, position, flags, lost_from = set(), 0, 0, 0, None
    for flags, reached, stream, number in _pages(path):
        streams.add(stream)
        if len(streams) > 1 or (flags & _FIRST_PAGE and expected):
            raise RecordingError("the OGG file holds several streams; split it into one for each")
        if number != expected and lost_from is None:
            lost_from = position
        expected = number + 1
        if reached > 0:
            last_page, position = position, reached
            if lost_from is not None:
                gaps.append((lost_from, position))
                lost_from = None
    if not 0 <= length < 2**62:
        raise RecordingError("the OGG file is damaged at its end, so its length cannot be found")
    if not flags & _LAST_PAGE:
        warn(
            "the OGG file has no last page: the recording was cut short; all that is there was read"
        )

    def sample(at: int) -> int:  # Counted from the end, since a stream need not start at zero.
        return min(max(length - round((position - at) * scale), 0), length)

    # The decoder needs a block of good pages behind it before its output is right again.
    starts = [0, *(sample(stop) + 2 * _BLOCK for _, stop in gaps)]
    stops = [*(sample(start) for start, _ in gaps), length]
    last_seek = max(sample(last_page) - _BLOCK, 0)
    stretches = [range(*ends) for ends in zip(starts, stops, strict=True) if ends[0] <= last_seek]
    return stretches, last_seek


def _pages(path: Path) -> Iterator[tuple[int, int, int, int]]:
    """The flags, position, stream and number of each page whose checksum is right."""
    with path.open("rb") as file, mmap(file.fileno(), 0, access=ACCESS_READ) as content:
        at = 0
        while 0 <= (at := content.find(b"OggS", at)) <= len(content) - _PAGE.size:
            _, _, flags, position, stream, number, checksum, count = _PAGE.unpack_from(content, at)
            body = at + _PAGE.size + count
            end = body + sum(content[body - count : body])
            if checksum == _checksum(content[at : at + 22] + bytes(4) + content[at + 26 : end]):
                yield flags, position, stream, number
                at = end
            else:
                at += 1


def _checksum(page: bytes) -> int:
    """OGG's CRC-32 is zlib's with the bits in the other order, and with neither inversion."""
    mirrored = zlib.crc32(page.translate(_REVERSED_BITS), 0xFFFFFFFF) ^ 0xFFFFFFFF
    return int(f"{mirrored:032b}"[::-1], 2)
