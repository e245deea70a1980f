"""Inference that reads a model's declaration: particle filters, and the references that check them."""

from . import resampling
from .bounds import CramerRao
from .configuration import configure
from .density import ProposalContext
from .errors import FilterError, FilterWarning, ProgramError
from .grid import Grid, GridReference
from .mcmc import NUTSReference
from .mixture import MixtureKalman
from .results import Moments
from .smc import PMMH, SMC, Posterior, Stream

__all__ = [
    "PMMH",
    "SMC",
    "CramerRao",
    "FilterError",
    "FilterWarning",
    "Grid",
    "GridReference",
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
