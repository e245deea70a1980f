"""A program's densities, in the forms that the algorithms need.

The kernel gives one step of one particle, with what can be summed or integrated taken out. The
joint density strings those steps together over a burst. Proposals draw a step.
"""

from .completion import complete
from .coordinates import continuous_sites, shifting_support
from .excerpt import Excerpt
from .forecasting import forecast
from .joint import Joint, Terms, chain_sites, joint_weights, through_steps
from .kernel import Kernel
from .particle import Particle, States, map_batched, particle_axes
from .predictive import covering, predictor_of, replayed
from .proposals import LAPLACE, LINEARIZED, Advance, Proposal, ProposalContext, Proposer, Randomness
from .static import StaticCoordinates, constrained
from .symmetry import Symmetry, comparable_sites, declares_blindness, find_symmetry, rotations_in
from .trellis import (
    MAX_BRANCHES,
    MAX_STATES,
    Paths,
    Surveyor,
    Trellis,
    by_step,
    distinct,
    steers,
    unsummed,
)
