"""The receiver for whole captures at one sample per symbol, in linear time.

A `survey` of spectral lines says roughly where a carrier is. `steps` leave out the rest, and pool
the symbols of a carrier that is plainly locked. `tracking` runs the mixture on `bursty_carrier`, or one
of its `variants`, over a window of those steps, and `detection` gives the symbols. `windows` join that
into one track, and `bursts` sum it up, with LLRs that allow for `slips`.
"""

from .bursts import receive_capture, steady_bursts
from .evidence import belongs, evidence_per_symbol
from .survey import is_psk
from .variants import are_soft
