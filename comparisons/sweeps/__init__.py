"""Error rates, mean squared errors and information rates against a setting, with their intervals.

Every method gets the same simulated bursts, and is scored against their truth.
"""

from .measurements import Measurement, crossing, on_same_bursts
from .paired import PairedSweep
from .points import Method
from .result import Sweep
from .running import sweep
from .scoring import mean_interval, symbol_errors, unseen_share
