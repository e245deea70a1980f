"""The filter for steps whose outcomes can be tried one by one: a sum of Gaussians that follows the posterior.

`scoring` and `filter` take a step, with the operations of `splitting` and `merging`. `start` gives it its
first survivors, and `receiver` runs it over a burst.
"""

from .merging import Metric
from .receiver import SurvivorReceiver
from .splitting import PIECES, WIDEST, bend_of, pieces
from .start import find_periods, first_prior
