"""Whether a filter gives the right posterior on one burst.

Repeated runs are set against a reference in an equivalence test, and a report shows the outcome.
"""

from .by_name import compare
from .comparison import Comparison
from .particles import particle_study
from .report import Report
