"""A mixture of Kalman filters: the receiver that any declared link gets.

Its hypotheses are histories of the discrete sites, each with one Gaussian over every continuous unknown.
`space` turns a program into a state-space model. `survivors` filters that, or `blocks` if a step has too
many outcomes to try. `lattice` and `smoother` go back over the result. `turbo` takes the steps that are
too large for either.
"""

from .interface import MixtureKalman, TurboKalman
from .posterior import MixturePosterior, has_lost_lock, is_misfit
from .turbo import TurboPosterior
