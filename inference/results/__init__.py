"""What all algorithms share: one `Engine`, one `Result` and one `Stream`, with their form in ArviZ.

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
from .colours import colour_of
from .convergence import Draws, diagnose, failed_check, side_by_side
from .display import Card, Carded, aligned, first_values, rounded
from .engine import Engine, for_received, solve, with_model, with_particles
from .export import Exported
from .face import (
    Result,
    burst_of,
    datasets,
    default_chains,
    described_call,
    drawn,
    draws_with_probabilities,
    equalized_of,
    sample_last,
)
from .files import replacing
from .plots import draw, literal, panels
from .reference import Mode, Reference, ReferenceEngine
from .residuals import residual_problem
from .stream import Stream, resumed
from .summaries import LEVELS, Moments, moments, quantiles
