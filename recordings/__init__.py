"""Reading and writing sample files, and bringing a radio's capture to one sample per symbol."""

# A name that is imported as itself is for the rest of carrierzoo, and may change.
from .annotating import (
    Annotation as Annotation,
    check_annotated as check_annotated,
    write_annotated as write_annotated,
)
from .front_end import (
    Judge as Judge,
    SteadyLine as SteadyLine,
    Unsquelched as Unsquelched,
    WithoutLines as WithoutLines,
    capture_to_symbols as capture_to_symbols,
    check_pulse as check_pulse,
    checked_rate as checked_rate,
    cycles_per_sample as cycles_per_sample,
    find_center as find_center,
    found_rate as found_rate,
    in_hertz as in_hertz,
    rate_candidates as rate_candidates,
    to_analytic,
    to_ofdm_symbols,
    to_symbol_rate,
    waterfall as waterfall,
)
from .output import atomic_output, check_output
from .reading import open_capture, read
from .recording import Recording, RecordingError, RecordingWarning
from .writing import write

__all__ = [
    "Recording",
    "RecordingError",
    "RecordingWarning",
    "atomic_output",
    "check_output",
    "open_capture",
    "read",
    "to_analytic",
    "to_ofdm_symbols",
    "to_symbol_rate",
    "write",
]
