"""WAV: mono audio, or I on the left and Q on the right.

The chunks are walked here, because audio libraries trust the sizes in the header, and stop at the
first data chunk. A recorder that crashes, writes to a pipe or passes 4 GiB leaves those sizes
wrong, and a KiwiSDR writes a data chunk for every 512 samples.
"""

import re
import struct
from collections.abc import Generator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import numpy as np
from scipy.io import wavfile

from ..options import Options
from ..recording import Recording, RecordingError, warn
from .streams import (
    Encoding,
    Run,
    SampleStream,
    Seam,
    audio_tracks,
    checked_once,
    reader_of,
    warn_of_mono_in_stereo,
    without_silent_track,
)

SIGNATURE = re.compile(rb"(?:RIFF|RIFX|RF64|BW64)....WAVE", re.S)

_PCM, _FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE
_NAME = re.compile(rb"[0-9A-Za-z_][ -~]{3}")
# What is known to follow samples: chunks, a second file, and tags that stand outside any chunk.
_FOLLOWERS = re.compile(rb"data|kiwi|LIST|auxi|bext|iXML|JUNK|cue |id3 |ID3[ \2-\4]|RIFF")
_ID3V1_BYTES = 128
_GPS_WEEK = 604_800  # Seconds.


class _Chunks:
    """The format, the places of the samples, and a KiwiSDR's time stamps, from one walk."""

    def __init__(self, file: IO[bytes], size: int) -> None:
        self.file, self.size = file, size
        start = file.read(12)
        if not SIGNATURE.match(start):
            raise RecordingError("it does not begin as a WAV file does, with RIFF and WAVE")
        self.order = ">" if start.startswith(b"RIFX") else "<"
        self.format = b""
        self.data: list[tuple[int, int]] = []  # The first byte, and the number of bytes.
        self.stamps: dict[int, float] = {}  # GPS seconds, by the number of their data chunk.
        self._walk()

    def _bytes(self, position: int, count: int) -> bytes:
        self.file.seek(min(position, self.size))
        return self.file.read(count)

    def _header(self, position: int) -> tuple[bytes, int] | None:
        header = self._bytes(position, 8)
        if len(header) < 8 or not _NAME.match(header):
            return None
        return struct.unpack(self.order + "4sI", header)

    def _after(self, first: int, length: int) -> int:
        """Where the next chunk begins. Not every writer pads an odd length, as it should."""
        end = first + length
        return end + 1 if length % 2 and not _NAME.match(self._bytes(end, 4)) else end

    def _walk(self) -> None:
        position, long_length = 12, None
        while (header := self._header(position)) is not None:
            (name, length), first = header, position + 8
            if name == b"fmt ":
                format = self._bytes(first, min(length, 40))
                if self.data and self.format not in (b"", format):
                    raise RecordingError("the sample format changes within the WAV file")
                self.format = format
            elif name == b"ds64" and len(sizes := self._bytes(first, 16)) == 16:
                long_length = struct.unpack("<QQ", sizes)[1]  # RF64 keeps the true sizes here.
            elif name == b"kiwi" and len(stamp := self._bytes(first, 10)) == 10:
                seconds, nanoseconds = struct.unpack("<2xII", stamp)
                self.stamps[len(self.data)] = seconds + 1e-9 * nanoseconds
            elif name == b"data":
                if long_length is not None and length == 2**32 - 1:
                    length = long_length
                length = self._true_length(first, length)
                self.data.append((first, length))
            elif name == b"RIFF" or first + length > self.size:
                break
            position = self._after(first, length)
        if self.data and position < self.size and not self._is_tag(position):
            warn(
                f"the last {self.size - position:,} bytes of the WAV file were left out: it was cut "
                "short or damaged there, or a second file follows"
            )

    def _true_length(self, first: int, stated: int) -> int:
        room = self.size - first
        if stated > room:
            warn(
                "the WAV file ends before its header says: the recording was cut short, or was "
                "written to a pipe; all that is there was read"
            )
            return room
        if self.data or self.stamps or self._ends_samples(self._after(first, stated)):
            return stated
        wrapped = range(stated + 2**32, room + 1, 2**32)
        length = next((n for n in wrapped if self._ends_samples(self._after(first, n))), room)
        warn(
            f"the WAV header counts {stated:,} bytes of samples, and {length:,} are there: it was "
            "never finished, or has wrapped past 4 GiB; all of them were read"
        )
        return length

    def _ends_samples(self, position: int) -> bool:
        """Whether chunks follow. Samples can look like one, but not like a chain to the very end."""
        while position < self.size:
            if _FOLLOWERS.match(self._bytes(position, 4)) or self._is_tag(position):
                return True
            if (header := self._header(position)) is None:
                return False
            position = self._after(position + 8, header[1])
        return position <= self.size + 1

    def _is_tag(self, position: int) -> bool:
        start = self._bytes(position, 3)
        return start == b"ID3" or (start == b"TAG" and self.size - position == _ID3V1_BYTES)


@contextmanager
def open_wav(path: Path, options: Options) -> Generator[SampleStream]:
    with path.open("rb") as file:
        chunks = _Chunks(file, path.stat().st_size)
        if len(chunks.format) < 16 or not chunks.data:
            lacking = "fmt" if len(chunks.format) < 16 else "data"
            raise RecordingError(f"the WAV file has no whole {lacking} chunk: it is cut or damaged")
        encoding, rate = _encoding(chunks.format, chunks.order, options)
        runs, count = [], 0
        for first, length in chunks.data:
            runs.append(Run(count, count + length // encoding.frame_size, first))
            count = runs[-1].stop
        if spare := sum(length % encoding.frame_size for _, length in chunks.data):
            warn(f"{spare} byte(s) of an incomplete sample were left out: it was cut short")
        if len(runs) > 1:
            warn(f"the samples lie in {len(runs):,} data chunks, which were joined in order")
        stored = reader_of(file, encoding, runs)
        read = checked_once(stored, warn_of_mono_in_stereo)
        seams = _gps_jumps(chunks.stamps, runs, rate) if rate else []
        stream = SampleStream(count, len(encoding.picked) == 1, read, rate or None, seams)
        # What `write_wav` stores is I and Q, whatever they hold.
        is_ours = encoding.component == np.float64
        yield stream if is_ours else without_silent_track(stream, options, stored)


def write_wav(path: Path, recording: Recording) -> None:
    rate = recording.sample_rate
    if rate is None or not rate.is_integer() or rate >= 2**28:
        raise RecordingError(
            "WAV needs a sample rate in whole hertz, below 268 MHz; write .npz or SigMF"
        )
    received = recording.received
    wavfile.write(path, int(rate), np.stack([np.real(received), np.imag(received)], axis=-1))


def _encoding(format: bytes, order: str, options: Options) -> tuple[Encoding, int]:
    """The encoding and the sample rate that a fmt chunk states."""
    tag, tracks, rate, _, frame_size, bits = struct.unpack(order + "HHIIHH", format[:16])
    if tag == _EXTENSIBLE and len(format) >= 28:
        (tag,) = struct.unpack(order + "I", format[24:28])
    if tag not in (_PCM, _FLOAT):
        raise RecordingError(
            f"the WAV file is compressed (format {tag:#06x}); convert it to PCM, float or FLAC"
        )
    width = frame_size // tracks if tracks else 0
    widths = range(1, 9) if tag == _PCM else (4, 8)
    if width not in widths or width * tracks != frame_size or not 0 < bits <= 8 * width:
        raise RecordingError(
            f"the WAV header is damaged: {tracks} channel(s) of {bits} bits in {frame_size} bytes"
        )
    kind = "f" if tag == _FLOAT else "i" if width > 1 else "u"
    component = np.dtype(f"{order}{kind}{1 << (width - 1).bit_length()}")
    return Encoding(component, tracks, audio_tracks(options, tracks), width, zero=128), rate


def _gps_jumps(stamps: dict[int, float], runs: list[Run], rate: int) -> list[Seam]:
    """Where a KiwiSDR's time stamps show that the network has dropped blocks."""
    # The stamps of a stream's first blocks are stale, and without a GPS fix all are zero.
    timed = [
        (runs[index], time) for index, time in stamps.items() if time and 2 <= index < len(runs)
    ]
    seams = []
    for (before, earlier), (run, later) in zip(timed, timed[1:], strict=False):
        elapsed = (later - earlier + _GPS_WEEK / 2) % _GPS_WEEK - _GPS_WEEK / 2
        expected = (run.start - before.start) / rate
        if abs(elapsed - expected) > expected / 2:
            detail = f"by {elapsed - expected:+.3g} s, so samples may be lost; they were joined"
            seams.append(Seam(run.start, "the GPS time jumps", detail))
    return seams
