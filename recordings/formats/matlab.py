"""MATLAB's .mat: versions 4 to 7 through SciPy, and 7.3, which is HDF5, through h5py."""

import dataclasses
import io
import json
import math
import re
import struct
import zlib
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy.io import matlab
from scipy.io.matlab._mio5 import varmats_from_mat  # SciPy 1.14 has it only here.

from ..limits import check_loaded_size, check_unpacked_size
from ..options import Options
from ..recording import Recording, RecordingError, quoted
from .variables import StoredArray, assemble, named_entries

# MATLAB cannot tell (80,) from (1, 80), one OFDM symbol. Our own files note such shapes here.
_SHAPES = "carrierzoo_shapes"

# From the version 5 format: the tags of a zlib stream, and of integers, floats and text.
_HEADER_BYTES = 128
_COMPRESSED = 15
_PLAIN_ELEMENTS = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}

_NUMERIC_CLASSES = {
    "double": np.dtype(np.float64),
    "single": np.dtype(np.float32),
    "logical": np.dtype(bool),
    **{name: np.dtype(name) for bits in (8, 16, 32, 64) for name in (f"int{bits}", f"uint{bits}")},
}


def read_mat(path: Path, options: Options) -> Recording:
    if not h5py.is_hdf5(path):
        return _assemble(*_load_classic(path), options)
    with h5py.File(path, "r") as file:
        return _assemble(*_describe_hdf5(file, path.stat().st_size), options)


def write_mat(path: Path, recording: Recording) -> None:
    entries = named_entries(recording)
    for name in entries:
        if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,62}", name):
            raise RecordingError(f"{quoted(name)} cannot be a MATLAB variable's name; write .npz")
    shapes = {
        name: shape
        for name, value in entries.items()
        if (shape := np.shape(value)) != _squeezed(np.atleast_2d(value).shape)
    }
    if shapes:
        entries[_SHAPES] = json.dumps(shapes)
    with path.open("wb") as file:
        matlab.savemat(file, entries, oned_as="column", long_field_names=True)


def _assemble(
    variables: dict[str, StoredArray], unreadable: dict[str, str], options: Options
) -> Recording:
    if _SHAPES in variables:
        for name, shape in json.loads(str(variables.pop(_SHAPES).load(()))).items():
            # Someone may have changed the variable in MATLAB since.
            if name in variables and variables[name].size == math.prod(shape):
                whole = variables[name].load((slice(None),) * len(variables[name].shape))
                variables[name] = _in_memory(np.reshape(whole, shape))
    recording = assemble(variables, options, unreadable)
    if "format_version" in variables:
        return recording
    settings = {name: _integer_if_whole(value) for name, value in recording.settings.items()}
    return dataclasses.replace(recording, settings=settings)


def _integer_if_whole(value: Any) -> Any:
    """MATLAB users keep lengths and indices as doubles, like every other number."""
    array = np.asarray(value)
    if array.dtype != np.float64 or not np.all((np.abs(array) < 2**31) & (array == array.round())):
        return value
    return array.astype(np.int64) if array.ndim else int(value)


def _squeezed(shape: tuple[int, ...]) -> tuple[int, ...]:
    """1 x 1 is a scalar, and a row or a column is a vector."""
    if shape == (0, 0):
        return (0,)
    return tuple(length for length in shape if length != 1) if len(shape) <= 2 else shape


def _in_memory(array: np.ndarray) -> StoredArray:
    return StoredArray(array.shape, array.dtype, array.__getitem__)


def _text(rows: list[str]) -> StoredArray:
    """The rows of a character matrix, without the blanks that pad them to one length."""
    if len(rows) <= 1:
        return _in_memory(np.array("".join(rows)))
    return _in_memory(np.array([row.rstrip() for row in rows]))


def _unreadable(matlab_class: str) -> str:
    return (
        f"of the MATLAB class {quoted(matlab_class)}, and only plain numeric arrays and text in "
        "single quotes are read"
    )


def _load_classic(path: Path) -> tuple[dict[str, StoredArray], dict[str, str]]:
    packed = path.stat().st_size
    check_loaded_size(packed, "a MAT-file older than v7.3")
    with path.open("rb") as file:
        # One small file for each variable, so that an object in one cannot spoil the rest.
        tagged = matlab.matfile_version(file)[0] == 1
        pieces = varmats_from_mat(file) if tagged else [("", io.BytesIO(path.read_bytes()))]
    variables, unreadable, unpacked = {}, {}, 0
    for piece_name, piece in pieces:
        try:
            contents = matlab.whosmat(piece, chars_as_strings=False)
        except TypeError:  # Objects, "strings" among them, have no shape to list.
            contents = [("an object" if piece_name == "None" else piece_name, (), "object")]
        for name, shape, matlab_class in contents:
            if name.startswith("__"):
                continue
            if matlab_class != "char" and matlab_class not in _NUMERIC_CLASSES:
                unreadable[name] = _unreadable(matlab_class)
                continue
            unpacked += 16 * math.prod(shape)
            check_unpacked_size(unpacked, packed)
            check_loaded_size(unpacked, "a MAT-file older than v7.3")
            if tagged and not shape:
                raise RecordingError(f"the MAT-file is damaged: {quoted(name)} has no shape")
            if tagged:
                _check_elements(piece.getvalue(), math.prod(shape))
            array = matlab.loadmat(piece, variable_names=[name])[name]
            if not isinstance(array, np.ndarray):
                unreadable[name] = _unreadable("sparse")
            elif matlab_class == "char":
                variables[name] = _text([str(row) for row in array.ravel()])
            else:
                # MATLAB stores whole doubles as small integers. SciPy's own way to undo that,
                # mat_dtype, would drop imaginary parts.
                if array.dtype.kind != "c":
                    array = array.astype(_NUMERIC_CLASSES[matlab_class])
                variables[name] = _in_memory(array.reshape(_squeezed(array.shape)))
    return variables, unreadable


def _check_elements(piece: bytes, count: int) -> None:
    """Walk the tags of a file of one array, with `count` values, before SciPy does.

    Its compiled reader crashes the process on an unknown type, and unpacks whatever a tag asks.
    """
    order = "<" if piece[126:128] == b"IM" else ">"
    content = piece[_HEADER_BYTES:]
    if struct.unpack_from(f"{order}I", content)[0] == _COMPRESSED:
        content = zlib.decompressobj().decompress(content[8:], 16 * count + 4096)
    position = 24  # Past the array's own tag and its flags, whose tag SciPy does not read.
    while position + 8 <= len(content):
        kind, size = struct.unpack_from(f"{order}II", content, position)
        if kind >> 16:  # Up to four bytes of data share the tag's own eight.
            kind, size = kind & 0xFFFF, 0
        if kind not in _PLAIN_ELEMENTS or position + 8 + size > len(content):
            raise RecordingError("the MAT-file is damaged: an array's parts do not fit together")
        position += 8 + size + -size % 8


def _describe_hdf5(file: h5py.File, packed: int) -> tuple[dict[str, StoredArray], dict[str, str]]:
    variables, unreadable, unpacked = {}, {}, 0
    for name in map(str, file):
        if name.startswith("#"):
            continue
        linked = not isinstance(file.get(name, getlink=True), h5py.HardLink)
        item = None if linked else file[name]
        if item is None or (isinstance(item, h5py.Dataset) and (item.external or item.is_virtual)):
            unreadable[name] = "a link to data kept elsewhere"
            continue
        # Without a class, the order of the axes is anyone's guess.
        matlab_class = np.asarray(item.attrs.get("MATLAB_class", "none")).astype(str).item()
        if not isinstance(item, h5py.Dataset) or matlab_class not in ("char", *_NUMERIC_CLASSES):
            unreadable[name] = _unreadable(matlab_class)
            continue
        unpacked += item.nbytes
        check_unpacked_size(unpacked, packed)
        if item.attrs.get("MATLAB_empty"):
            variables[name] = _text([]) if matlab_class == "char" else _in_memory(np.zeros(0))
        elif matlab_class == "char":
            check_loaded_size(item.nbytes, quoted(name))
            rows = np.atleast_2d(item[()].T).astype("<u2")
            variables[name] = _text([row.tobytes().decode("utf-16-le", "replace") for row in rows])
        else:
            variables[name] = _describe_dataset(item, _NUMERIC_CLASSES[matlab_class])
    return variables, unreadable


def _describe_dataset(dataset: h5py.Dataset, dtype: np.dtype) -> StoredArray:
    """MATLAB is column-major, so HDF5 holds the axes in reverse."""
    matlab_shape = dataset.shape[::-1]
    has_parts = dataset.dtype.names == ("real", "imag")
    if has_parts or dataset.dtype.kind == "c":
        dtype = np.dtype(np.complex128)

    def load(index: tuple[int | slice, ...]) -> np.ndarray:
        if len(index) < len(matlab_shape):
            index = tuple(0 if length == 1 else index[0] for length in matlab_shape)
        stored = np.asarray(dataset[index[::-1]]).T
        if not has_parts:
            return stored.astype(dtype)
        values = stored["real"].astype(np.complex128)
        values.imag = stored["imag"]
        return values

    return StoredArray(_squeezed(matlab_shape), dtype, load)
