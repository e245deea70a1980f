"""A mixture of Kalman filters: the receiver that any declared link gets.

Its hypotheses are histories of the discrete sites, each with one Gaussian over every continuous unknown.
`space` turns a program into a state-space model. `survivors` filters that, and `lattice` and `smoother` go
back over the result. `blocks` takes the steps that have too many outcomes to try, or too many unknowns.
"""

from .blocks import BlockPosterior
from .interface import BlockKalman, MixtureKalman, plain_space, receiver_for, space_of
from .lattice import Survivors
from .posterior import (
    MixturePosterior,
    Sketch,
    discrete_moments,
    doubt_of_modes,
    filtered_pass,
    has_lost_lock,
    is_misfit,
    misfit_of,
    sketches,
)
from .receiver import MixtureReceiver
from .repeating import RepeatedPass, repeated
from .reports import SiteMoments
from .space import Linearised, Memory, Prepared, Space, Stage, is_circle, linearise_stage
from .survivors import PIECES, WIDEST, Metric, bend_of, find_periods, first_prior, pieces
from .updating import conditioned
