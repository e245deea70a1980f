"""Inference that reads a model's declaration: particle filters, and the references that check them."""

from . import resampling
from ._bounds import CramerRao
from ._errors import FilterError, FilterWarning, ProgramError
from ._grid import Grid, GridReference
from ._moments import Moments
from ._nuts import NUTSReference
from ._posterior import Posterior
from ._proposals import ProposalContext
from ._smc import SMC
from ._stream import Stream

__all__ = [
    "SMC",
    "CramerRao",
    "FilterError",
    "FilterWarning",
    "Grid",
    "GridReference",
    "Moments",
    "NUTSReference",
    "Posterior",
    "ProgramError",
    "ProposalContext",
    "Stream",
    "resampling",
]
