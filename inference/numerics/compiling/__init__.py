"""Ways to make XLA's CPU backend quick on long loops of tiny operations. None changes a result."""

from . import equations
from .batching import batched
from .kernels import in_few_kernels
from .options import quickly_compiled

__all__ = ["batched", "equations", "in_few_kernels", "quickly_compiled"]
