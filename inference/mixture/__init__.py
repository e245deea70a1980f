"""A mixture of Kalman filters: the receiver that any declared link gets.

Its hypotheses are the most probable histories of the discrete sites, each with one Gaussian over
every continuous unknown. `roles` and `space` turn a program into a state-space model; `bank`,
`survivors` and `propagation` filter it; `lattice` and `smoother` go back over the result.
`turbo` takes the steps that are too large for them.
"""

from .interface import MixtureKalman, TurboKalman
from .posterior import MixturePosterior, has_lost_lock, is_misfit
from .turbo import TurboPosterior
