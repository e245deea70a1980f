"""Learns the static sites that many bursts share, from the bursts' evidences.

`evidence` gives one burst's as a function of those sites, quickly or exactly, and `campaign` sums it over
the bursts. `search` finds the peaks of the quick sum, `screening` the bursts that do not fit, and
`weighing` the `posterior` by the exact sum. `marginal` is the evidence for a user's own sampler.
"""

from .campaign import Campaign, shareable
from .marginal import log_evidence
from .posterior import SharedPosterior
from .weighing import ISLANDS
