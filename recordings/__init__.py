"""Reading and writing sample files, and bringing a radio's capture to one sample per symbol."""

from ._output import atomic_output, check_output
from ._read import read
from ._recording import Recording, RecordingError, RecordingWarning
from ._symbol_rate import to_symbol_rate
from ._write import write

__all__ = [
    "Recording",
    "RecordingError",
    "RecordingWarning",
    "atomic_output",
    "check_output",
    "read",
    "to_symbol_rate",
    "write",
]
