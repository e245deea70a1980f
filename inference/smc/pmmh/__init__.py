"""Particle marginal Metropolis-Hastings.

A filter's estimate of the evidence is unbiased. A chain over the static sites that keeps each
estimate until it accepts another therefore has their exact posterior, whatever the particle count.
"""

from .interface import PMMH
