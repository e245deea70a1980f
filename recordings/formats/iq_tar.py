"""Rohde & Schwarz's .iq.tar: a plain tar archive of one XML description and one file of samples."""

import itertools
import math
import re
import tarfile
from collections.abc import Generator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path, PurePosixPath
from xml.etree import ElementTree

import numpy as np

from ..limits import check_text_size
from ..options import Options
from ..recording import RecordingError, quoted, warn
from .streams import Encoding, Run, SampleStream, picked_tracks, reader_of

_MAX_MEMBERS = 100
_RS_WAVEFORM = "Python iq.tar Writer"  # The <Name> in the files of that library.
_FORMATS, _TYPES = "complex|real|polar", "int8|int16|int32|float32|float64"
# As in name.complex.1ch.float32, which repeats what the description says.
_DATA_NAME = re.compile(rf"\.({_FORMATS})\.?(?:(\d+)ch\.)?({_TYPES})$")


@contextmanager
def open_iq_tar(path: Path, options: Options) -> Generator[SampleStream]:
    """The samples in volts, as the instrument's `ScalingFactor` makes them."""
    fields, data = _contents(path)
    if named := _DATA_NAME.search(data.name):
        repeated = {"Format": named[1], "NumberOfChannels": named[2] or "1", "DataType": named[3]}
        fields = repeated | fields
    format, datatype = _choice(fields, "Format", _FORMATS), _choice(fields, "DataType", _TYPES)
    channels = math.ceil(_positive(fields, "NumberOfChannels") or 1)
    scale = _positive(fields, "ScalingFactor") or 1.0
    encoding = Encoding(
        np.dtype(datatype).newbyteorder("<"),
        *picked_tracks(options, channels, format == "real"),
        step=1.0 if format == "polar" else scale,
    )
    start, size = data.offset_data, data.size
    if channels > 1 and fields.get("Name", "").startswith(_RS_WAVEFORM):
        warn(
            "RsWaveform stores channels one after another, and not interleaved as iq.tar "
            "prescribes; they were read so, and other programs will mix them up"
        )
        encoding = replace(
            encoding, tracks=len(encoding.picked), picked=range(len(encoding.picked))
        )
        if size != channels * encoding.frame_size * (_positive(fields, "Samples") or 0):
            raise RecordingError("its channels differ in length, so where each begins is unknown")
        size //= channels
        start += size * options.channel_index(channels)
    count = max(min(size, path.stat().st_size - start), 0) // encoding.frame_size
    if (stated := _positive(fields, "Samples")) not in (None, count):
        warn(
            f"the description counts {stated:,.0f} samples; the {count:,} that are there were read"
        )
    with path.open("rb") as file:
        stored = reader_of(file, encoding, [Run(0, count, start)])

        def from_polar(wanted: range) -> np.ndarray:
            pairs = stored(wanted)
            with np.errstate(invalid="ignore", over="ignore"):
                return scale * np.real(pairs) * np.exp(1j * np.imag(pairs))

        read = from_polar if format == "polar" else stored
        yield SampleStream(count, format == "real", read, _positive(fields, "Clock"))


def _contents(path: Path) -> tuple[dict[str, str], tarfile.TarInfo]:
    """The description's fields, and the member that holds the samples."""
    members: dict[str, tarfile.TarInfo] = {}
    try:
        with tarfile.open(path, "r:") as archive:
            for member in itertools.islice(archive, _MAX_MEMBERS):
                name = PurePosixPath(member.name).name
                if member.isfile() and not name.startswith("._"):
                    members[name] = member
                if member.offset_data + member.size > path.stat().st_size:
                    break  # It was cut short here, and what came before can still be read.
    except tarfile.TarError as error:
        raise RecordingError(
            f"an iq.tar is a plain tar archive, and this is not ({error})"
        ) from None
    descriptions = [member for name, member in members.items() if name.lower().endswith(".xml")]
    if len(descriptions) != 1:
        raise RecordingError(f"an iq.tar holds one XML file, and this holds {len(descriptions)}")
    check_text_size(descriptions[0].size)
    with path.open("rb") as file:
        file.seek(descriptions[0].offset_data)
        fields = _fields(file.read(max(descriptions[0].size, 0)))
    stated = fields.get("DataFilename")
    found = [name for name in members if name == stated] or list(filter(_DATA_NAME.search, members))
    if len(found) != 1 or members[found[0]].size < 0:
        raise RecordingError(f"the archive lacks its data file {quoted(stated or '')}")
    return fields, members[found[0]]


def _fields(description: bytes) -> dict[str, str]:
    try:
        root = ElementTree.fromstring(description)
    except (ElementTree.ParseError, LookupError, ValueError) as error:
        raise RecordingError(f"the description is not valid XML ({error})") from None
    if not root.tag.endswith("RS_IQ_TAR_FileFormat"):
        raise RecordingError(f"the XML file describes {quoted(root.tag)}, not an iq.tar")
    return {each.tag.rpartition("}")[2]: (each.text or "").strip() for each in root}


def _choice(fields: dict[str, str], name: str, choices: str) -> str:
    value = fields.get(name, "").lower()
    if value not in choices.split("|"):
        raise RecordingError(f"<{name}> must be one of {choices}, not {quoted(value)}")
    return value


def _positive(fields: dict[str, str], name: str) -> float | None:
    if name not in fields:
        return None
    try:
        value = float(fields[name])
    except ValueError:
        value = math.nan
    if not 0 < value < 2**62:
        raise RecordingError(f"<{name}> must be a positive number, not {quoted(fields[name])}")
    return value
