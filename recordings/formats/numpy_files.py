"""NumPy's .npy and .npz. Headers are read first, and nothing is ever unpickled."""

import math
import struct
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from ..limits import UNPACKING_ALLOWANCE_BYTES, check_loaded_size, check_unpacked_size
from ..options import Options
from ..recording import Recording, RecordingError
from .variables import StoredArray, assemble, load_signal, named_entries

_PICKLED = "pickled Python objects, which are never loaded; save plain arrays"


def read_npy(path: Path, options: Options) -> Recording:
    with path.open("rb") as file:
        shape, _, dtype = _read_header(file, path.stat().st_size)
    if dtype.hasobject:
        raise RecordingError(f"it holds {_PICKLED}")
    variable = StoredArray(shape, dtype, lambda index: np.load(path, mmap_mode="r")[index])
    return Recording(load_signal(variable, options))


def read_npz(path: Path, options: Options) -> Recording:
    variables, unreadable = {}, {}
    with zipfile.ZipFile(path) as archive:
        members = archive.infolist()
        check_unpacked_size(sum(member.file_size for member in members), path.stat().st_size)
        for member in members:
            name = member.filename.removesuffix(".npy")
            if name == member.filename:
                unreadable[name] = "not a NumPy array"
            elif (variable := _describe(path, archive, member)).dtype.hasobject:
                unreadable[name] = f"made of {_PICKLED}"
            else:
                variables[name] = variable
        return assemble(variables, options, unreadable)


def write_npy(path: Path, recording: Recording) -> None:
    with path.open("wb") as file:
        np.save(file, recording.received, allow_pickle=False)


def write_npz(path: Path, recording: Recording) -> None:
    # np.savez would take a setting named `file` or `allow_pickle` for its own argument.
    with zipfile.ZipFile(path, "w") as archive:
        for name, value in named_entries(recording).items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                npy.write_array(file, np.asarray(value), allow_pickle=False)


def _read_header(file: IO[bytes], size: int) -> tuple[tuple[int, ...], bool, np.dtype]:
    """Shape, Fortran order and type of the array in `size` bytes, leaving `file` at its data."""
    major, _ = npy.read_magic(file)
    read = npy.read_array_header_1_0 if major == 1 else npy.read_array_header_2_0
    shape, fortran_order, dtype = read(file)
    if not dtype.hasobject and math.prod(shape) * dtype.itemsize > size - file.tell():
        raise RecordingError(f"the file is cut short: it is too small for its shape {shape}")
    return shape, fortran_order, dtype


def _describe(path: Path, archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> StoredArray:
    with archive.open(member) as file:
        shape, fortran_order, dtype = _read_header(file, member.file_size)
        header_size = file.tell()

    def load(index: Any) -> np.ndarray:
        # Mapping skips the archive's checksum, so it is kept for arrays large enough to need it.
        large = member.file_size > UNPACKING_ALLOWANCE_BYTES
        if large and member.compress_type == zipfile.ZIP_STORED:
            offset = _data_offset(path, member) + header_size
            return np.memmap(path, dtype, "r", offset, shape, "F" if fortran_order else "C")[index]
        check_loaded_size(member.file_size, "a compressed array")
        with archive.open(member) as file:
            return npy.read_array(file, allow_pickle=False)[index]

    return StoredArray(shape, dtype, load)


def _data_offset(path: Path, member: zipfile.ZipInfo) -> int:
    """A zip member's bytes follow a 30-byte header, which ends in the sizes of two more fields."""
    with path.open("rb") as file:
        file.seek(member.header_offset + 26)
        return member.header_offset + 30 + sum(struct.unpack("<HH", file.read(4)))
