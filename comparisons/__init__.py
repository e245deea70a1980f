"""Whether a filter is right and how good it is: verdicts, calibration, sweeps and the papers."""

from .capture_report import (
    Spectra as Spectra,
    Track as Track,
    capture_page as capture_page,
    shown_symbols as shown_symbols,
)
from .checks import Calibration, calibrate, check_fit, rank_models
from .fitting import fit, marginal_log_likelihood
from .papers import reproduce
from .sweeps import Method, Sweep, sweep
from .verdict import Comparison, Report, compare, particle_study

__all__ = [
    "Calibration",
    "Comparison",
    "Method",
    "Report",
    "Sweep",
    "calibrate",
    "check_fit",
    "compare",
    "fit",
    "marginal_log_likelihood",
    "particle_study",
    "rank_models",
    "reproduce",
    "sweep",
]
