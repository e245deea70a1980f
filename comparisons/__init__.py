"""Whether a filter is right: verdicts and their reports."""

from ._compare import compare
from ._comparison import Comparison
from ._report import Report

__all__ = ["Comparison", "Report", "compare"]
