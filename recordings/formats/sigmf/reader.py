"""Samples out of a SigMF recording.

The bytes are decoded here, because the `sigmf` library rounds every type to float32, and reads
the header bytes of later captures as samples.
"""

import hashlib
from collections.abc import Generator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ...limits import check_sample_count
from ...options import Options
from ...recording import Recording, RecordingError, listed, quoted, warn
from ..raw import DATATYPE, component_type, warn_of_wrong_type
from ..streams import Encoding, SampleStream, checked_once, picked_tracks, reader_of
from ..variables import StoredArray, check_version, load_signal
from .storage import Stored, open_recording
from .timeline import Timeline, whole_number
from .writer import SETTINGS_KEY, SHAPE_KEY, VERSION_KEY, decode_settings

# Hashing reads the whole dataset, which would undo reading a large one in part.
_MAX_HASHED_BYTES = 2**26
_MAX_HASHED_BYTES_FOR_A_RANGE = 2**20


@contextmanager
def open_sigmf(path: Path, options: Options) -> Generator[SampleStream | Recording]:
    """A stream, or a whole recording for annotated bursts and for an array of several axes."""
    with open_recording(path, options.variable) as stored:
        fields, annotations = stored.metadata["global"], stored.metadata["annotations"]
        check_version(fields.get(VERSION_KEY, 1))
        _refuse_required_extensions(fields.get("core:extensions"))
        # In an array of ours, the channel is an index into the first axis, as in an .npz.
        shaped = SHAPE_KEY in fields and options.annotation is None
        stream, timeline = _dataset(stored, Options(samples=options.samples) if shaped else options)
        if options.annotation is not None:
            received = _read_annotated(stream, timeline, annotations, options)
        elif shaped:
            received = _read_shaped(stream, fields[SHAPE_KEY], options)
        else:
            whole = range(stream.length)
            if options.samples is None and any(timeline.span(a) != whole for a in annotations):
                warn(
                    f"the whole recording was read, though it has {len(annotations)} "
                    "annotation(s); --annotation picks bursts by number or label, or 'all'"
                )
            yield stream
            return
        yield Recording(received, stream.settings, stream.sample_rate, stream.sources)


def _dataset(stored: Stored, options: Options) -> tuple[SampleStream, Timeline]:
    fields = stored.metadata["global"]
    datatype = _datatype(fields.get("core:datatype"))
    is_real = datatype.startswith("r")
    channels = whole_number(fields, "core:num_channels", least=1)
    encoding = Encoding(component_type(datatype), *picked_tracks(options, channels, is_real))
    timeline = Timeline(stored.metadata, stored.size, encoding.frame_size)

    def check(received: np.ndarray) -> None:
        limit = _MAX_HASHED_BYTES if options.samples is None else _MAX_HASHED_BYTES_FOR_A_RANGE
        if stored.size <= limit:
            _verify_checksum(stored, fields.get("core:sha512"))
        if VERSION_KEY not in fields:  # What we wrote ourselves has the type that it states.
            warn_of_wrong_type(received, datatype, "correct core:datatype")

    stream = SampleStream(
        timeline.length,
        is_real,
        checked_once(reader_of(stored.dataset, encoding, timeline.runs), check),
        fields.get("core:sample_rate"),
        timeline.seams,
        decode_settings(fields.get(SETTINGS_KEY, {})),
        stored.sources,
    )
    return stream, timeline


def _read_shaped(stream: SampleStream, shape: Any, options: Options) -> np.ndarray:
    valid = isinstance(shape, list) and all(type(length) is int and length > 0 for length in shape)
    if not valid or np.prod(shape, dtype=object) != stream.length:
        raise RecordingError(f"{SHAPE_KEY} {quoted(shape)} does not fit {stream.length} samples")
    check_sample_count(stream.length)
    array = stream.read(range(stream.length)).reshape(shape)
    variable = StoredArray(array.shape, array.dtype, array.__getitem__)
    return load_signal(variable, options)


def _read_annotated(
    stream: SampleStream, timeline: Timeline, annotations: list[dict[str, Any]], options: Options
) -> np.ndarray:
    """One annotation as (samples,), or several as (bursts, samples), padded with NaN."""
    ranges = []
    for index in _annotation_indices(annotations, str(options.annotation)):
        span = timeline.span(annotations[index])
        if span is None:
            raise RecordingError(
                f"annotation {index} is empty or outside the {timeline.stored:,} samples "
                "recorded; pick a range with --samples instead"
            )
        wanted = options.sample_range(len(span))
        ranges.append(span[wanted.start : wanted.stop])
    longest = max(map(len, ranges))
    check_sample_count(len(ranges) * longest)
    bursts = np.full((len(ranges), longest), np.nan, float if stream.is_real else complex)
    for burst, wanted in zip(bursts, ranges, strict=True):
        stream.warn_of_seams(wanted)
        burst[: len(wanted)] = stream.read(wanted)
    return bursts[0] if len(ranges) == 1 else bursts


def _annotation_indices(annotations: list[dict[str, Any]], wanted: str) -> list[int]:
    if not annotations:
        raise RecordingError("there are no annotations; pick a range with --samples START:STOP")
    if wanted == "all":
        return list(range(len(annotations)))
    if wanted.isdecimal() and int(wanted) < len(annotations):
        return [int(wanted)]
    labels = [annotation.get("core:label") for annotation in annotations]
    if wanted in labels:
        return [index for index, label in enumerate(labels) if label == wanted]
    known = listed(dict.fromkeys(str(label) for label in labels if label))
    raise RecordingError(
        f"there is no annotation {quoted(wanted)}; --annotation takes 'all' or a number from 0 "
        f"to {len(annotations) - 1}" + (f", or a label: {known}" if known else "")
    )


def _datatype(stated: Any) -> str:
    name = str(stated).strip().lower()
    if not DATATYPE.fullmatch(name):
        raise RecordingError(f"core:datatype must be a type like cf32_le, not {quoted(stated)}")
    if component_type(name).itemsize > 1 and "_" not in name:
        raise RecordingError(f"core:datatype {name} lacks its byte order, _le or _be")
    return name


def _refuse_required_extensions(extensions: Any) -> None:
    """An extension that is not optional may change what the bytes mean."""
    required = [
        each.get("name")
        for each in (extensions if isinstance(extensions, list) else [])
        if isinstance(each, dict) and each.get("optional") is False
        if each.get("name") != "carrierzoo"
    ]
    if required:
        raise RecordingError(
            f"it requires the SigMF extension {listed(required)}, which is not supported; if that "
            'does not change how samples are stored, mark it "optional": true in core:extensions'
        )


def _verify_checksum(stored: Stored, expected: Any) -> None:
    if not expected:
        return
    digest = hashlib.sha512()
    stored.dataset.seek(0)
    while block := stored.dataset.read(2**20):
        digest.update(block)
    if digest.hexdigest() != str(expected).strip().lower():
        raise RecordingError(
            "the data does not match the metadata's core:sha512: one of them is damaged or was "
            "changed; remove that field to read it anyway"
        )
