"""One way in for every format: `read` for samples at once, `open_capture` for a long file."""

import dataclasses
import functools
from collections.abc import Callable, Generator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from .formats import (
    SampleStream,
    choose_format,
    format_from_suffix,
    open_compressed_audio,
    open_gnuradio,
    open_iq_tar,
    open_raw,
    open_sdriq,
    open_sigmf,
    open_wav,
    pair_paths,
    read_mat,
    read_npy,
    read_npz,
    read_text,
)
from .limits import check_sample_count
from .options import Options
from .output import PathLike
from .recording import Recording, RecordingError, as_sample_rate, as_samples, warn

# Each format's reader, and the options it takes besides `samples`.
_READERS: dict[str, tuple[Callable[[Path, Options], Any], tuple[str, ...]]] = {
    "sigmf": (open_sigmf, ("variable", "channel", "annotation")),
    "npz": (read_npz, ("variable", "channel")),
    "npy": (read_npy, ("channel",)),
    "mat": (read_mat, ("variable", "channel")),
    "wav": (open_wav, ("channel", "real")),
    "flac": (open_compressed_audio, ("channel", "real")),
    "ogg": (open_compressed_audio, ("channel", "real")),
    "sdriq": (open_sdriq, ("channel",)),
    "iq.tar": (open_iq_tar, ("channel",)),
    "gnuradio": (open_gnuradio, ("channel",)),
    "csv": (read_text, ("columns", "decimal")),
}


class Capture:
    """One row of samples that stays in its file. `len` counts them, and `[a:b]` reads a range.

    Attributes:
        is_real: Whether ranges come as float64, and not as complex128. NaN is missing.
        sample_rate: In hertz, or None where the file does not state it.
        settings: The file's other named entries.
        sources: The files that are read.
    """

    def __init__(self, stream: SampleStream, span: range, path: Path, format: str) -> None:
        self.is_real = stream.is_real
        self.sample_rate: float | None = stream.sample_rate
        self.settings = stream.settings
        self.sources = stream.sources
        self._stream, self._span, self._path, self._format = stream, span, path, format

    def __len__(self) -> int:
        return len(self._span)

    def __getitem__(self, samples: slice) -> np.ndarray:
        with _explained(self._path, self._format):
            wanted = Options(samples=samples).sample_range(len(self))
            check_sample_count(len(wanted))
            return as_samples(self._stream.read(self._span[wanted.start : wanted.stop]))


def read(
    path: PathLike,
    *,
    format: str | None = None,
    variable: str | None = None,
    channel: int | None = None,
    samples: slice | None = None,
    annotation: int | str | None = None,
    columns: str | None = None,
    decimal: str | None = None,
    real: bool | None = None,
    sample_rate: float | None = None,
) -> Recording:
    """Read a recording. All numbering is from zero.

    Args:
        path: The file. For a SigMF pair, either file or their common stem.
        format: Overrides the suffix: `sigmf`, `npz`, `npy`, `mat`, `wav`, `flac`, `ogg`,
            `sdriq`, `iq.tar`, `gnuradio`, `csv`, or a raw sample type such as
            `cf32`, `cu8`, `cs8`, `cs16` or `cs16_be`.
        variable: The signal's name in an .npz or .mat, or two of real arrays as `"I,Q"`; or the
            recording's name in a SigMF archive of several. Any other list of names gives antennas,
            along a last axis.
        channel: A channel of SigMF, a pair of audio tracks, or an index into an array's first axis.
        samples: A range of the last axis; with `annotation`, counted within each burst.
        annotation: A SigMF annotation's number or label, or `"all"`. One match gives
            (samples,). Several give (bursts, samples), the shorter ones padded with NaN.
        columns: For text, the names or numbers of the columns as `"I,Q"`, or of a single one.
        decimal: For text, `"point"` or `"comma"`, where the numbers leave it open.
        real: For audio, that each track is a real signal, and not I or Q. `channel` picks one.
        sample_rate: In hertz. Overrides what the file states.

    Raises:
        RecordingError: For any file or option that cannot be used, with the cause.

    >>> from carrierzoo.recordings import write
    >>> write("tone.sigmf-meta", np.exp(0.1j * np.arange(1000)), sample_rate=48e3)
    >>> recording = read("tone.sigmf-meta", samples=slice(0, 200))
    >>> recording.received.shape, recording.sample_rate
    ((200,), 48000.0)
    """
    options = Options(variable, channel, samples, annotation, columns, decimal, real or None)
    with _opened(Path(path), format, options, sample_rate) as (source, _):
        if isinstance(source, Capture):
            source = Recording(source[:], source.settings, source.sample_rate, source.sources)
    if np.isnan(source.received).all():
        warn(f"{path}: every sample is missing (NaN)")
    return source


@contextmanager
def open_capture(
    path: PathLike, *, format: str | None = None, sample_rate: float | None = None, **options: Any
) -> Generator[Capture]:
    """Open one row of samples, to be read range by range inside a `with` block.

    The arguments are those of `read`; with `samples`, the capture is that range and counts from its
    start. Only headers are read here, and they warn once. Text, NumPy and MATLAB files and SigMF
    annotations are loaded whole.

    >>> np.ones(1000, np.complex64).tofile("long.cfile")
    >>> with open_capture("long.cfile") as capture:
    ...     len(capture), capture[100:150].shape
    (1000, (50,))
    """
    chosen = Options(**options | {"real": options.get("real") or None})
    with _opened(Path(path), format, chosen, sample_rate) as (source, kind):
        if isinstance(source, Recording):
            row = source.received
            if row.ndim != 1:
                raise RecordingError(
                    f"{path}: a capture is one row of samples, not the shape {row.shape}; "
                    "pick one with --channel or --annotation"
                )
            stream = SampleStream(
                len(row),
                np.isrealobj(row),
                lambda wanted: row[wanted.start : wanted.stop],
                source.sample_rate,
                settings=source.settings,
                sources=source.sources,
            )
            source = Capture(stream, range(len(row)), Path(path), kind)
        yield source


@contextmanager
def _opened(
    path: Path, format: str | None, options: Options, sample_rate: float | None
) -> Generator[tuple[Capture | Recording, str]]:
    """The file's samples, loaded only if its format calls for that, and the name of the format."""
    with ExitStack() as files:
        with _explained(path, "file"):
            path = _locate(path)
            kind = choose_format(path, format)
        with _explained(path, kind):
            raw = functools.partial(open_raw, datatype=kind), ("channel",)
            reader, allowed = _READERS.get(kind, raw)
            options.allow_only(allowed, kind)
            found = reader(path, options)
            if not isinstance(found, Recording):
                found = files.enter_context(found)
            rate = as_sample_rate(found.sample_rate if sample_rate is None else sample_rate)
            found = dataclasses.replace(found, sample_rate=rate, sources=found.sources or (path,))
            if isinstance(found, Recording):
                source = dataclasses.replace(found, received=as_samples(found.received))
            else:
                span = options.sample_range(found.length)
                found.warn_of_seams(span)
                source = Capture(found, span, path, kind)
        yield source, kind


@contextmanager
def _explained(path: Path, format: str) -> Generator[None]:
    """Turn whatever goes wrong into a `RecordingError` that names the file."""
    try:
        yield
    except RecordingError as error:
        raise RecordingError(f"{path}: {error}") from error.__cause__
    except Warning:  # The caller has asked for warnings to be raised.
        raise
    except Exception as error:
        if isinstance(error, OSError) and error.strerror:
            raise RecordingError(f"{path}: {error.strerror}") from error
        # SciPy, h5py, NumPy and the archive modules each fail in many ways on a damaged file.
        detail = " ".join(str(error).split())[:120] or type(error).__name__
        raise RecordingError(
            f"{path}: it is damaged, or not in the {format} format ({detail}); --format names another"
        ) from error


def _locate(path: Path) -> Path:
    if not path.exists() and format_from_suffix(path) is None and pair_paths(path)[0].is_file():
        return pair_paths(path)[0]
    if not path.exists():
        raise RecordingError("there is no such file")
    if not path.is_file():
        raise RecordingError("it is a directory" if path.is_dir() else "it is not a regular file")
    if path.stat().st_size == 0:
        raise RecordingError("the file is empty")
    return path
