"""Files of named arrays: which is the signal, and which are settings."""

import difflib
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..limits import check_loaded_size, check_sample_count
from ..options import Options
from ..recording import Recording, RecordingError, listed, quoted, warn

FORMAT_VERSION = 1
RESERVED_NAMES = ("received", "sample_rate", "format_version", "carrierzoo_shapes")


@dataclass(frozen=True)
class StoredArray:
    """An array as its header describes it. `load(index)` reads `array[index]`."""

    shape: tuple[int, ...]
    dtype: np.dtype
    load: Callable[[Any], Any]

    @property
    def size(self) -> int:
        return math.prod(self.shape)


def check_version(version: Any) -> None:
    if isinstance(version, bool) or not isinstance(version, int | float) or not version >= 1:
        raise RecordingError(f"format_version must be 1 or more, not {quoted(version)}")
    if version > FORMAT_VERSION:
        raise RecordingError(
            f"it has format_version {version}, and this carrierzoo reads up to {FORMAT_VERSION}; "
            "upgrade carrierzoo"
        )


def named_entries(recording: Recording) -> dict[str, Any]:
    """All that a file of named arrays stores for `recording`."""
    entries = {"received": recording.received, "format_version": FORMAT_VERSION}
    if recording.sample_rate is not None:
        entries["sample_rate"] = recording.sample_rate
    return entries | recording.settings


def assemble(
    variables: dict[str, StoredArray], options: Options, unreadable: dict[str, str]
) -> Recording:
    """Load a file's signal and settings. `unreadable` says what each of its other entries is."""
    variables = dict(variables)
    if "format_version" in variables:
        check_version(_load_setting(variables.pop("format_version")))
    names = _signal_names(variables, options.variable, unreadable)
    parts = [variables.pop(name) for name in names]
    if len(parts) == 1:
        received = load_signal(parts[0], options)
    elif any(part.shape != parts[0].shape for part in parts):
        raise RecordingError(
            f"{listed(names)} must be of one shape to serve as I and Q, or antennas"
        )
    elif len(parts) == 2 and all(part.dtype.kind in "iuf" for part in parts):
        received = load_signal(parts[0], options).astype(np.complex128)
        received.imag = load_signal(parts[1], options)
    elif len({part.dtype.kind == "c" for part in parts}) > 1:
        raise RecordingError(f"{listed(names)} must be real to serve as I and Q, or all complex")
    else:
        rows = [load_signal(parts[0], options)]
        check_sample_count(len(parts) * rows[0].size)
        received = np.stack(rows + [load_signal(part, options) for part in parts[1:]], axis=-1)
    variables.pop("received", None)
    size = sum(variable.size * variable.dtype.itemsize for variable in variables.values())
    check_loaded_size(size, "the other variables")
    settings = {name: _load_setting(variable) for name, variable in variables.items()}
    for name, what in unreadable.items():
        warn(f"{quoted(name)} was left out: it is {what}")
    sample_rate = settings.pop("sample_rate", None)
    # Keysight's analysers store the signal as Y, and the seconds between samples as XDelta.
    interval = settings.get("XDelta") if names == ["Y"] else None
    if sample_rate is None and isinstance(interval, float) and 0 < interval < 1:
        sample_rate = float(f"{1 / interval:.15g}")
    return Recording(received, settings, sample_rate)


def load_signal(variable: StoredArray, options: Options) -> np.ndarray:
    """Read only what is asked: `channel` indexes the first axis and `samples` the last."""
    if variable.dtype.kind not in "biufc":
        raise RecordingError(f"the samples must be numbers, not values of type {variable.dtype}")
    if not variable.shape:
        options.sample_range(1)
        return np.atleast_1d(variable.load(()))
    *leading, length = variable.shape
    index: list[int | slice] = [slice(None)] * len(leading)
    if options.channel is not None:
        channel = options.channel_index(leading[0] if leading else 1)
        if leading:
            index[0], leading[0] = channel, 1
    wanted = options.sample_range(length)
    check_sample_count(math.prod(leading) * len(wanted))
    return np.asarray(variable.load((*index, slice(wanted.start, wanted.stop))))


def _signal_names(
    variables: dict[str, StoredArray], wanted: str | None, unreadable: dict[str, str]
) -> list[str]:
    if wanted is None and ("received" in variables or "received" in unreadable):
        wanted = "received"
    if wanted is None:
        return [_lone_signal(variables, unreadable)]
    names = [wanted] if wanted in variables else [name.strip() for name in wanted.split(",")]
    if len(set(names)) < len(names):
        raise RecordingError(
            "--variable takes one name, the two of I and Q, or one for each antenna"
        )
    for name in names:
        if name in unreadable:
            raise RecordingError(f"{quoted(name)} is {unreadable[name]}")
        if name not in variables:
            nearest = difflib.get_close_matches(name, variables, n=1)
            hint = f"did you mean {quoted(nearest[0])}?" if nearest else "pick with --variable"
            raise RecordingError(f"there is no {quoted(name)} among {listed(variables)}; {hint}")
    return names


def _lone_signal(variables: dict[str, StoredArray], unreadable: dict[str, str]) -> str:
    numeric = [name for name, variable in variables.items() if variable.dtype.kind in "iufc"]
    arrays = [name for name in numeric if variables[name].size > 1] or numeric
    candidates = [name for name in arrays if variables[name].dtype.kind == "c"] or arrays
    if len(candidates) == 1:
        return candidates[0]
    if candidates:
        raise RecordingError(
            f"nothing is named 'received', and any of {listed(candidates)} could be the signal; "
            "pick with --variable NAME, --variable I,Q for two real arrays, "
            "or --variable A,B,C for antennas"
        )
    reasons = [f": {quoted(name)} is {what}" for name, what in unreadable.items()]
    raise RecordingError("there is no array of numbers" + "".join(reasons[:1]))


def _load_setting(variable: StoredArray) -> Any:
    value = np.array(variable.load((slice(None),) * len(variable.shape)))
    if value.dtype.kind == "S":
        value = np.asarray(np.char.decode(value, "utf-8", "replace"))
    if value.ndim == 0:
        return value.item()
    return value.astype(value.dtype.newbyteorder("="), order="C")
