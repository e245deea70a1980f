"""A mixture of Kalman filters: the receiver that any declared link gets.

Its hypotheses are histories of the discrete sites, each with one Gaussian over every continuous unknown.
`space` turns a program into a state-space model. `survivors` filters that, or `blocks` if a step has too
many outcomes to try. `lattice` and `smoother` go back over the result. `turbo` takes the steps that are
too large for either.
"""

from .interface import MixtureKalman, TurboKalman, space_of
from .posterior import (
    MixturePosterior,
    Sketch,
    discrete_moments,
    doubt_of_modes,
    filtered_pass,
    has_lost_lock,
    is_misfit,
    sketches,
)
from .receiver import MixtureReceiver
from .reports import SiteMoments
from .space import Memory, Prepared, Space, Stage, is_circle
from .turbo import TurboPosterior
