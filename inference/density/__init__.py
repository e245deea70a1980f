"""A program's densities, in the forms that the algorithms need.

The kernel gives one step of one particle, with what can be summed or integrated taken out. The
joint density strings those steps together over a burst. Proposals draw a step.
"""

from .completion import complete
from .joint import Joint, chain_sites, continuous_sites, shifting_support
from .kernel import Kernel
from .particle import Particle, States, map_batched, particle_axes
from .proposals import LAPLACE, LINEARIZED, Advance, Proposal, ProposalContext, Proposer, Randomness
from .symmetry import comparable_sites, symmetric_variables
from .trellis import Paths, Surveyor, Trellis, by_step, forward, joint_weights, steers, unsummed

__all__ = [
    "Advance",
    "Joint",
    "Kernel",
    "LAPLACE",
    "LINEARIZED",
    "Particle",
    "Paths",
    "Proposal",
    "ProposalContext",
    "Proposer",
    "Randomness",
    "States",
    "Surveyor",
    "Trellis",
    "by_step",
    "chain_sites",
    "comparable_sites",
    "complete",
    "continuous_sites",
    "forward",
    "joint_weights",
    "map_batched",
    "particle_axes",
    "shifting_support",
    "steers",
    "symmetric_variables",
    "unsummed",
]
