"""One way out for every format."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .formats import (
    RESERVED_NAMES,
    format_from_suffix,
    is_raw_iq,
    write_mat,
    write_npy,
    write_npz,
    write_raw,
    write_sigmf,
    write_text,
    write_wav,
)
from .output import PathLike, atomic_output
from .recording import Recording, RecordingError, as_sample_rate, as_samples, listed, quoted, warn

_WRITERS = {
    "npz": write_npz,
    "npy": write_npy,
    "mat": write_mat,
    "wav": write_wav,
    "csv": write_text,
}


def write(
    path: PathLike,
    received: ArrayLike,
    *,
    settings: Mapping[str, Any] | None = None,
    sample_rate: float | None = None,
    inputs: Iterable[PathLike] = (),
) -> None:
    """Write samples atomically, in the format that the suffix of `path` names.

    .npz, .mat and SigMF keep everything. The others warn of what they lose, and refuse values
    that they would clip.

    Args:
        path: The file. For a SigMF pair, either file.
        received: (..., samples). WAV, text and raw IQ take only (samples,).
        settings: Numbers, strings and arrays by name. Those that are None are left out.
        sample_rate: In hertz.
        inputs: Files that must not be replaced.

    >>> write("burst.npz", [1 + 1j, 1 - 1j], settings={"constellation": "qpsk"}, sample_rate=9600)
    """
    path, inputs = Path(path), tuple(inputs)
    format = format_from_suffix(path)
    if format is None or not (format in (*_WRITERS, "sigmf") or is_raw_iq(format)):
        raise RecordingError(
            f"cannot write {path}: its suffix names no format that is written; use .npz, .mat, "
            ".sigmf-meta, .sigmf, .npy, .csv, .wav, or a raw type such as .cf32"
        )
    recording = Recording(as_samples(received), _plain(settings or {}), as_sample_rate(sample_rate))
    _check_fit(path, format, recording.received)
    if format == "sigmf":
        write_sigmf(path, recording, inputs)
        return
    with atomic_output(path, inputs=inputs) as temporary:
        if format in _WRITERS:
            _WRITERS[format](temporary, recording)
        else:
            write_raw(temporary, recording.received, format)
    lost = [] if format in ("npz", "mat") else list(recording.settings)
    if sample_rate is not None and format not in ("npz", "mat", "wav"):
        lost.append("sample_rate")
    if lost:
        warn(f"{path} cannot keep {listed(lost)}; .npz, .mat and SigMF can")


def _plain(settings: Mapping[str, Any]) -> dict[str, np.ndarray]:
    arrays = {}
    for name, value in settings.items():
        if value is None:
            continue
        if not isinstance(name, str) or not name or name in RESERVED_NAMES:
            raise RecordingError(f"a setting cannot be named {quoted(name)}")
        refusal = RecordingError(f"the setting {name!r} is not a number, a string or an array")
        try:
            arrays[name] = np.asarray(value)
        except ValueError as error:
            raise refusal from error
        if arrays[name].dtype.kind not in "biufcU":
            raise refusal
    return arrays


def _check_fit(path: Path, format: str, received: np.ndarray) -> None:
    if format in ("npz", "npy", "mat"):
        return
    if received.ndim > 1 and format != "sigmf":
        raise RecordingError(
            f"cannot write {path}: it holds one row of samples, not the shape {received.shape}; "
            "use .npz, .mat or SigMF"
        )
    if not np.iscomplexobj(received):
        raise RecordingError(
            f"cannot write {path}: it holds I and Q, and these samples are real; use .npz or .mat"
        )
