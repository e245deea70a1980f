"""Any finite memory of a program as a trellis, which may change from step to step with the pilots.

Given the continuous sites, the forward algorithm sums the discrete ones out, and draws them exactly.
"""

from .paths import Paths, by_step, steers
from .states import MAX_BRANCHES, MAX_STATES, Surveyor, Trellis, distinct, unsummed
