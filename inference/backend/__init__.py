"""All that leans on XLA's habits, and the one cache of compiled code.

XLA's CPU backend is slow on long loops of tiny operations, and slow to compile them. Each shortcut
here has a plain form, which `CARRIERZOO_PLAIN_JAX` chooses; `benchmarks/shortcuts.py` measures what
each one buys.
"""

from . import equations
from .arithmetic import once, running_total, times
from .batching import batched
from .buffers import at, lanes_at, put_lanes, read_now
from .compiling import Compiled, Effort, padded_length, to_numpy
from .kernels import in_few_kernels
from .noise import quick_normal, truncated_normal
from .phasor import phasor, with_quick_phasors
from .store import share_with_jax
from .stored import differentiable, replay_stored, tangent_map
from .threads import in_background, in_threads, one_blas_thread
