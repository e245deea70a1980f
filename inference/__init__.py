"""Inference that reads a model's declaration: particle filters, and the references that check them."""

from . import resampling
from .bounds import CramerRao
from .configuration import configure
from .density import ProposalContext
from .errors import (
    FilterError,
    FilterWarning,
    ProgramError,
    announce as announce,
    collected_problems as collected_problems,
)
from .grid import Grid, GridReference
from .guided import GuidedSMC
from .mcmc import NUTSReference
from .mixture import MixtureKalman
from .progress import Progress as Progress
from .results import Moments, Stream
from .smc import PMMH, SMC, Posterior

__all__ = [
    "PMMH",
    "SMC",
    "CramerRao",
    "FilterError",
    "FilterWarning",
    "Grid",
    "GridReference",
    "GuidedSMC",
    "MixtureKalman",
    "Moments",
    "NUTSReference",
    "Posterior",
    "ProgramError",
    "ProposalContext",
    "Stream",
    "configure",
    "resampling",
]
