"""Whether a filter is right and how good it is: verdicts, calibration, sweeps and the papers."""

from ._calibrate import calibrate
from ._calibration import Calibration
from ._compare import compare
from ._comparison import Comparison
from ._evidence import rank_models
from ._fit import check_fit
from ._particle_study import particle_study
from ._report import Report
from ._reproduce import reproduce
from ._sweep import Method, sweep
from ._sweep_result import Sweep

__all__ = [
    "Calibration",
    "Comparison",
    "Method",
    "Report",
    "Sweep",
    "calibrate",
    "check_fit",
    "compare",
    "particle_study",
    "rank_models",
    "reproduce",
    "sweep",
]
