"""What the algorithms hand back: moments, draws of a reference, and their form in ArviZ.

The checks that any result must pass, whichever algorithm made it, are here too.
"""

from .arviz import (
    TIME,
    bulk_ess,
    dataset,
    dimensions,
    inference_data,
    mcse,
    rhat,
    with_slashes,
    without_slashes,
)
from .convergence import Draws, diagnose, failed_check, side_by_side
from .face import Result, datasets, sample_last
from .files import replacing, stored_state
from .reference import Mode, Reference
from .residuals import check_residuals, residual_problem
from .summaries import Moments, moments

__all__ = [
    "Draws",
    "Mode",
    "Moments",
    "Reference",
    "Result",
    "TIME",
    "bulk_ess",
    "check_residuals",
    "dataset",
    "datasets",
    "diagnose",
    "dimensions",
    "failed_check",
    "inference_data",
    "mcse",
    "moments",
    "replacing",
    "stored_state",
    "residual_problem",
    "rhat",
    "sample_last",
    "with_slashes",
    "without_slashes",
    "side_by_side",
]
