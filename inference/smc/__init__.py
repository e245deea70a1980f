"""The particle filter.

A pure `init` and `step` are run by one driver, over a burst or chunk by chunk. Moves keep the
static sites diverse, and the smoother turns the filter's record into joint draws.
"""

from .driver import Loops
from .filter import Filter, FilterConfig, StepInfo
from .health import check_memory, check_steps
from .interface import SMC, configure, resized
from .pmmh import PMMH
from .posterior import Posterior, draw_with_probabilities
from .stream import Stream
from .tempering import History, trace_back
from .updates import FilterState

__all__ = [
    "Filter",
    "FilterConfig",
    "FilterState",
    "History",
    "Loops",
    "PMMH",
    "Posterior",
    "SMC",
    "StepInfo",
    "Stream",
    "check_memory",
    "check_steps",
    "configure",
    "draw_with_probabilities",
    "resized",
    "trace_back",
]
