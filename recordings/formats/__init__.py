"""One module for each file format.

`read_…` gives a whole `Recording`. `open_…` reads only headers, and yields a `SampleStream` whose
samples are fetched by range. Either says why if it cannot.
"""

from .compressed_audio import open_compressed_audio
from .gnuradio import open_gnuradio
from .iq_tar import open_iq_tar
from .matlab import read_mat, write_mat
from .naming import choose_format, format_from_suffix
from .numpy_files import read_npy, read_npz, write_npy, write_npz
from .raw import is_raw_iq, open_raw, write_raw
from .sdrangel import open_sdriq
from .sigmf import open_sigmf, pair_paths, write_sigmf
from .streams import SampleStream
from .text import read_text, write_text
from .variables import RESERVED_NAMES
from .wav import open_wav, write_wav

__all__ = [
    "RESERVED_NAMES",
    "SampleStream",
    "choose_format",
    "format_from_suffix",
    "is_raw_iq",
    "open_compressed_audio",
    "open_gnuradio",
    "open_iq_tar",
    "open_raw",
    "open_sdriq",
    "open_sigmf",
    "open_wav",
    "pair_paths",
    "read_mat",
    "read_npy",
    "read_npz",
    "read_text",
    "write_mat",
    "write_npy",
    "write_npz",
    "write_raw",
    "write_sigmf",
    "write_text",
    "write_wav",
]
