"""The experiments of the published papers, one module for each.

Each draws its paper's figures from sweeps, with our own receivers beside the published method.
"""

from .running import reproduce
