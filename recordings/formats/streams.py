"""Samples that stay in their file until a range is asked for, and how their bytes are decoded."""

import bisect
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from ..options import Options
from ..recording import RecordingError, warn

_BLOCK_BYTES = 2**22
_PROBE, _PROBES, _MOST_PROBES = 1024, 32, 1024
_SILENT = 1e-4  # of the other track's power; no radio's I and Q are 40 dB apart


class Seam(NamedTuple):
    """A place where the sample at `position` does not simply follow the one before it."""

    position: int
    kind: str
    detail: str


@dataclass(frozen=True)
class SampleStream:
    """One channel of `length` samples. `read(range)` gives them as complex128, or float64 if real."""

    length: int
    is_real: bool
    read: Callable[[range], np.ndarray]
    sample_rate: Any = None
    seams: Sequence[Seam] = ()
    settings: dict[str, Any] = field(default_factory=dict)
    sources: tuple[Path, ...] = ()

    def warn_of_seams(self, wanted: range) -> None:
        """One warning for each kind of seam that lies inside `wanted`."""
        inside = [seam for seam in self.seams if wanted.start < seam.position < wanted.stop]
        for kind in dict.fromkeys(seam.kind for seam in inside):
            first, *others = (seam for seam in inside if seam.kind == kind)
            more = f" and at {len(others):,} later place(s)" if others else ""
            warn(f"{kind} at sample {first.position:,}{more}: {first.detail}")


class Run(NamedTuple):
    """The samples `start` to `stop`, which lie together in the file from `first_byte` on."""

    start: int
    stop: int
    first_byte: int


@dataclass(frozen=True)
class Encoding:
    """How one instant is stored: `tracks` numbers, of which `picked` are I and Q, or a real signal.

    Attributes:
        component: The type of one number.
        tracks: Numbers for each instant, over all channels.
        picked: The position of the real signal, or those of I and Q.
        width: Bytes of one number, where they are only the upper ones of `component`.
        zero: The integer that stands for zero. None is the middle of the type's range.
        step: What one unit stands for. None is 2^(1-n) for an n-bit integer, and 1 for a float.
    """

    component: np.dtype
    tracks: int = 2
    picked: range = range(2)
    width: int | None = None
    zero: float | None = None
    step: float | None = None

    @property
    def frame_size(self) -> int:
        return self.tracks * (self.width or self.component.itemsize)

    def decode(self, content: bytes) -> np.ndarray:
        size, width = self.component.itemsize, self.width or self.component.itemsize
        stored = np.frombuffer(content, np.uint8).reshape(-1, self.tracks, width)
        stored = stored[:, self.picked.start : self.picked.stop]
        if width < size:
            low = (0, size - width) if self.component.str[0] == ">" else (size - width, 0)
            stored = np.pad(stored, [(0, 0), (0, 0), low])
        full_scale = 2.0 ** (8 * size - 1) if self.component.kind in "iu" else 1.0
        with np.errstate(invalid="ignore", over="ignore"):
            values = np.ascontiguousarray(stored).view(self.component)[..., 0].astype(np.float64)
            if self.component.kind == "u":
                values -= full_scale - 0.5 if self.zero is None else self.zero
            values *= 1 / full_scale if self.step is None else self.step
        return as_signal(values)


def as_signal(values: np.ndarray) -> np.ndarray:
    """(samples, 2) floats as I and Q, or (samples, 1) as a real signal."""
    values = np.ascontiguousarray(values, np.float64)
    return (values.view(np.complex128) if values.shape[1] == 2 else values)[:, 0]


def picked_tracks(options: Options, channels: int, is_real: bool) -> tuple[int, range]:
    """The `tracks` and `picked` of an `Encoding` of interleaved channels."""
    parts = 1 if is_real else 2
    first = parts * options.channel_index(channels)
    return parts * channels, range(first, first + parts)


def audio_tracks(options: Options, tracks: int) -> range:
    """Audio tracks pair up as I and Q, unless they are odd in number or `real` is asked for."""
    is_real = bool(options.real) or tracks % 2 == 1
    return picked_tracks(options, tracks if is_real else tracks // 2, is_real)[1]


def reader_of(
    file: IO[bytes], encoding: Encoding, runs: Sequence[Run]
) -> Callable[[range], np.ndarray]:
    """A `SampleStream.read` for `runs`, which are in order. Samples between them are missing (NaN)."""
    size = encoding.frame_size
    block = max(1, _BLOCK_BYTES // size)

    def read(wanted: range) -> np.ndarray:
        received = np.full(len(wanted), np.nan, float if len(encoding.picked) == 1 else complex)
        first = bisect.bisect_right(runs, wanted.start, key=lambda run: run.stop)
        last = bisect.bisect_left(runs, wanted.stop, key=lambda run: run.start)
        for run in runs[first:last]:
            stop = min(wanted.stop, run.stop)
            for start in range(max(wanted.start, run.start), stop, block):
                count = min(block, stop - start)
                file.seek(run.first_byte + (start - run.start) * size)
                content = file.read(count * size)
                if len(content) < count * size:
                    raise RecordingError(f"the file ends before sample {start + count:,}")
                received[start - wanted.start :][:count] = encoding.decode(content)
        return received

    return read


def whole_samples(size: int, sample_size: int) -> int:
    """How many samples `size` bytes hold. A recorder that is stopped may leave part of one."""
    count, spare = divmod(size, sample_size)
    if spare and count:
        warn(
            f"an incomplete last sample ({spare} of {sample_size} bytes) was left out: "
            "the recording was cut short, or is of another sample type"
        )
    return count


def checked_once(
    read: Callable[[range], np.ndarray], check: Callable[[np.ndarray], None]
) -> Callable[[range], np.ndarray]:
    """`read`, with `check` applied to the first samples that it gives."""
    pending = [check]

    def checked(wanted: range) -> np.ndarray:
        received = read(wanted)
        if pending:
            check(received)
            pending.clear()
        return received

    return checked


def warn_of_mono_in_stereo(received: np.ndarray) -> None:
    """A sound card often records one signal on both tracks."""
    if not np.iscomplexobj(received) or len(received) < 64:
        return
    left, right = np.real(received[:65536]), np.imag(received[:65536])
    if np.array_equal(left, right) and (left != left[0]).any():
        warn(
            "left and right are the same, and were read as I and Q; "
            "for real audio give --real --channel 0"
        )


def probe(read: Callable[[range], np.ndarray], length: int) -> np.ndarray:
    """Some blocks from all over a file, with none that is wholly zero or missing."""
    count = -(-length // _PROBE)
    # In bit-reversed order, the first few are already spread evenly.
    shares = (int(f"{index:010b}"[::-1], 2) / _MOST_PROBES for index in range(_MOST_PROBES))
    starts = dict.fromkeys(int(share * count) * _PROBE for share in shares)
    blocks = (read(range(start, min(start + _PROBE, length))) for start in starts)
    sounding = (block for block in blocks if np.nan_to_num(block).any())
    found = np.concatenate([np.zeros(0), *itertools.islice(sounding, _PROBES)])
    return found[np.isfinite(found)]


def without_silent_track(
    stream: SampleStream, options: Options, read: Callable[[range], np.ndarray]
) -> SampleStream:
    """Stereo audio as mono if one track is silent, unless its pair was asked for. `read` never warns."""
    if stream.is_real or options.channel is not None:
        return stream
    if len(found := probe(read, stream.length)) < 64:
        return stream
    with np.errstate(over="ignore", invalid="ignore"):
        powers = np.var(np.real(found)), np.var(np.imag(found))
    if not min(powers) < _SILENT * max(powers):
        return stream
    silent, part = ("right", np.real) if powers[0] > powers[1] else ("left", np.imag)
    warn(f"the {silent} track is silent, so the other was read as mono; --channel 0 keeps both")
    return replace(stream, is_real=True, read=lambda wanted: part(stream.read(wanted)))
