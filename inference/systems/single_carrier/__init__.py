"""The systems with one sample a symbol, with their papers' methods and the classical baselines."""

from .phase_noise import SYSTEM as PHASE_NOISE, dct_estimator
