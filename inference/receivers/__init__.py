"""Receivers: for each system, the ways from samples to symbols."""

from ._estimate import Estimate, estimate, simulate

__all__ = ["Estimate", "estimate", "simulate"]
