"""Exact inference for a program with one real unknown besides its symbols.

The densities are tabulated on a grid, and summed: by the forward-backward recursion for a state,
and directly for a static site.
"""

from .interface import Grid, GridPosterior, GridReference, QuickGrid
from .tables import TooSlow
