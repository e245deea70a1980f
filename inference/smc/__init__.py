"""The particle filter.

A pure `init` and `step` are run by one driver, over a burst or chunk by chunk. Moves keep the
static sites diverse, and the smoother turns the filter's record into joint draws.
"""

from .filter import Filter, FilterConfig, StepInfo
from .health import check_memory, check_steps
from .interface import SMC, configure
from .pmmh import PMMH
from .posterior import Posterior
from .tempering import History, trace_back
from .updates import FilterState
