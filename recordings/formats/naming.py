"""Which format a file is in, from `--format`, its name or its first bytes."""

import difflib
import re
from pathlib import Path

from ..recording import RecordingError, quoted, warn
from .gnuradio import SIGNATURE as GNURADIO_SIGNATURE, detached_header
from .raw import DATATYPE, GQRX_NAME
from .sdrangel import has_sdriq_header
from .sigmf import ARCHIVE_SUFFIXES, DATA, META, pair_paths
from .text import GZIP_MARK
from .wav import SIGNATURE as WAV_SIGNATURE

_CONTAINERS = {
    "sigmf": "a SigMF archive",
    "npz": "a zip archive, such as NumPy's .npz",
    "npy": "a NumPy array",
    "mat": "a MATLAB file",
    "wav": "a WAV file",
    "flac": "a FLAC file",
    "ogg": "an OGG file",
    "sdriq": "an SDRangel recording",
    "iq.tar": "a tar archive, such as Rohde & Schwarz's iq.tar",
    "gnuradio": "a GNU Radio file with headers",
    "csv": "text",
}
_ARCHIVES = {"sigmf", "npz", "iq.tar"}

_SIGNATURES = {
    "npy": re.compile(rb"\x93NUMPY"),
    "npz": re.compile(rb"PK\x03\x04"),
    "mat": re.compile(rb"MATLAB \d\.\d MAT"),
    "wav": WAV_SIGNATURE,
    "flac": re.compile(rb"fLaC[\0\x80]"),
    "ogg": re.compile(rb"OggS\0"),
    "iq.tar": re.compile(rb".{257}ustar[\0 ]", re.S),
    "gnuradio": GNURADIO_SIGNATURE,
}

# The names that GNU Radio, the USRP tools, rtl_433 and others give to the same few things.
_ALIASES = {
    "cfile": "cf32",
    "fc32": "cf32",
    "fc64": "cf64",
    "cs8": "ci8",
    "sc8": "ci8",
    "cs16": "ci16",
    "sc16": "ci16",
    "cs32": "ci32",
    "sc32": "ci32",
    "c64": "cf32",  # NumPy counts the bits of I and Q together,
    "complex64": "cf32",
    "c128": "cf64",
    "complex128": "cf64",
    "complex": "cf32",  # as does Universal Radio Hacker,
    "complex16u": "cu8",
    "complex16s": "ci8",
    "complex32u": "cu16",
    "complex32s": "ci16",
    "c16": "ci16",  # but a PortaPack counts those of one.
    "c8": "ci8",
    "txt": "csv",
    "tsv": "csv",
    "text": "csv",
    "wave": "wav",
    "oga": "ogg",
    "opus": "ogg",
}

_CHOICES = (
    "cf32 (GNU Radio), cu8 (RTL-SDR), cs8 (HackRF), cs16 (USRP), cf64, "
    "or csv, wav, flac, ogg, npy, npz, mat, sigmf, sdriq, iq.tar, gnuradio"
)


def choose_format(path: Path, format: str | None) -> str:
    """The container or raw type to read `path` as. A header that we know is never read as samples."""
    by_name = format_from_suffix(path)
    chosen = by_name if format is None else _named_format(format)
    if chosen == "sigmf" and path.suffix.lower() in (META, DATA) and pair_paths(path)[0].is_file():
        return chosen  # The metadata says what the data file holds, headers included.
    with path.open("rb") as file:
        start = file.read(16384)
    found = _format_from_header(start)
    if found is None and format is None and chosen not in _CONTAINERS and detached_header(path):
        return "gnuradio"
    # GNU Radio gives the same suffixes to files with headers and without.
    if found and (chosen is None or (found == "gnuradio" and format is None)):
        return found
    if chosen is None:
        choices = "csv" if _is_text(start) or start.startswith(GZIP_MARK) else _CHOICES
        raise RecordingError(f"its name does not say how it is stored; give --format {choices}")
    is_raw = chosen not in _CONTAINERS
    if is_raw and found is None and _is_text(start):
        found = "csv"
    if found not in (None, chosen) and not {found, chosen} <= _ARCHIVES:
        meant = "raw samples" if is_raw else chosen
        raise RecordingError(f"this is {_CONTAINERS[found]}, not {meant}; give --format {found}")
    if (
        is_raw
        and by_name
        and DATATYPE.fullmatch(by_name)
        and chosen.split("_")[0] != by_name.split("_")[0]
    ):
        warn(f"the name of {path.name} says {by_name}, and it was read as --format {chosen}")
    return chosen


def _named_format(name: str) -> str:
    """The container or SigMF sample type that a `--format` value means."""
    format = _look_up(name)
    if format is None:
        nearest = difflib.get_close_matches(name.lower(), [*_CONTAINERS, *_ALIASES, "cf32"], n=1)
        hint = f" (did you mean {nearest[0]}?)" if nearest else ""
        raise RecordingError(f"{quoted(name)} is not a format{hint}; --format takes {_CHOICES}")
    return format


def format_from_suffix(path: Path) -> str | None:
    if path.name.lower().endswith((META, DATA, *ARCHIVE_SUFFIXES)):
        return "sigmf"
    if path.name.lower().endswith(".iq.tar"):
        return "iq.tar"
    if path.suffix.lower() == ".gz" and _look_up(Path(path.stem).suffix) == "csv":
        return "csv"
    if GQRX_NAME.search(path.name):
        return "cf32"
    # EBU's long WAV files end in .rf64, which as a --format is SigMF's real type.
    return "wav" if path.suffix.lower() == ".rf64" else _look_up(path.suffix)


def _format_from_header(start: bytes) -> str | None:
    found = next((name for name, mark in _SIGNATURES.items() if mark.match(start)), None)
    if found in _ARCHIVES and b".sigmf-" in start:
        return "sigmf"
    return "sdriq" if found is None and has_sdriq_header(start) else found


def _is_text(start: bytes) -> bool:
    start = start[:256]
    return bool(re.fullmatch(rb"[\t\r\n -~]{64,}", start) and re.search(rb"\d[ \t\r]*\n", start))


def _look_up(name: str) -> str | None:
    base, underscore, order = name.strip().lower().removeprefix(".").partition("_")
    format = _ALIASES.get(base, base) + underscore + order
    return format if format in _CONTAINERS or DATATYPE.fullmatch(format) else None
