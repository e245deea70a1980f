"""Ways to make XLA's CPU backend quick on long loops of tiny operations. None changes a result."""

from . import equations
from .batching import batched
from .kept import Kept, padded_length
from .kernels import in_few_kernels
from .loops import compiled_loop, compiled_probe
from .options import quickly_compiled
from .simplifying import simplified

__all__ = [
    "Kept",
    "batched",
    "compiled_loop",
    "compiled_probe",
    "equations",
    "in_few_kernels",
    "padded_length",
    "quickly_compiled",
    "simplified",
]
