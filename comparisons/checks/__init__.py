"""Checks that need no reference: calibration over many bursts, a model's fit, and its evidence."""

from .calibrating import calibrate
from .calibration import Calibration
from .evidence import rank_models
from .fit import check_fit
