"""The receiver for whole captures at one sample per symbol, in linear time.

A `survey` of spectral lines says roughly where a carrier is. `steps` leave out the rest, and pool
the symbols of a carrier that is plainly locked. `windows` run the mixture on `bursty_carrier` over
those steps, and `bursts` sum up the track that it gives, with LLRs that allow for `slips`.
"""

from .bursts import receive_capture, steady_bursts
from .evidence import belongs, evidence_per_symbol
from .survey import is_psk
from .variants import are_soft
