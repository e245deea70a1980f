"""Reading a NumPyro program.

A model with one `scan` becomes two pure functions, a start and a step. Their jaxpr proves what
depends on what, and from that a plan gives each site its role. No data are needed for any of it.
"""

from .cache import Cache, read
from .chains import FixedTrellis
from .chunking import require_chunkable, takes_clock
from .gaps import Gaps
from .informing import LOG_PRIOR, with_symbol_prior
from .jaxprs import Dependence, sources
from .naming import data_argument, data_site, observed_sites, taking_received
from .plan import MAX_CONFIGURATIONS, Plan, configurations, count_configurations
from .reading import (
    TRACING_ERRORS,
    Chooser,
    Data,
    Execution,
    HandlersInSteps,
    Program,
    Site,
    ThrowawayScan,
    Values,
    can_be_edited,
    gaussian_of,
    identify,
    is_complete,
    peel,
    running_model,
    trace_sites,
    unedited,
)
from .structure import Structure, Variable
from .tracing import Traced, widened_type
from .windows import Window, windows_of
