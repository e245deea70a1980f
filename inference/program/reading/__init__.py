"""Running a NumPyro program one part at a time.

All that depends on how NumPyro's handlers and its `scan` work is here: a model's arguments, its
start and its step, each site's density, and the trace by which an edit is noticed.
"""

from .arguments import TRACING_ERRORS, Arguments, Data
from .execution import Chooser, Execution, Program, Values
from .identity import (
    can_be_edited,
    confirmed,
    identify,
    identity_of,
    is_complete,
    part_digest,
    trace_digest,
    unedited,
)
from .rows import row
from .scans import (
    HandlersInSteps,
    InEachStep,
    Scan,
    ThrowawayScan,
    is_scan,
    running_model,
    trace_sites,
)
from .sites import Site, gaussian_of, is_masked_out, peel
