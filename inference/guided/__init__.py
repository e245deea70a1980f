"""A particle filter that looks ahead through a Gaussian fit of the whole burst, and so is quick and exact.

`density` is the declaration's exact density on the mixture's vectors. `modes` fits a `guide` to each mode
that the mixture found, `filter` draws and weighs particles under one, and `islands` runs it as often as
the `posterior` and its errors need.
"""

from .density import check
from .interface import NUM_PARTICLES, GuidedSMC, corrected
from .islands import Islands
from .nearby import Nearby
from .posterior import GuidedPosterior
