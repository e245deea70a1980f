"""Error rates, mean squared errors and information rates against a setting, with their intervals.

Every method gets the same simulated bursts, and is scored against their truth.
"""

from .result import Sweep
from .running import Method, sweep
from .scoring import mean_interval, symbol_errors

__all__ = ["Method", "Sweep", "mean_interval", "sweep", "symbol_errors"]
