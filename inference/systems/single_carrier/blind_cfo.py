"""Receivers for `blind-cfo`."""

from functools import cache, lru_cache
from typing import Any

import jax
import numpy as np
from scipy.special import softmax

from ....models import blind_cfo
from ....models.blocks import require_positive
from ...bounds import CramerRao
from ...numerics import take
from ...receivers import Arrays, Bursts, Received, Settings
from ...results import Moments
from ..demapping import log_likelihoods, remove_modulation
from .beta_filter import BetaFilter
from .shared import CheckedBurst, SingleCarrier

_PAPER_PARTICLES = 200
_ZERO_PADDING = 32

_beta_filter = lru_cache(maxsize=8)(BetaFilter)


def _causal(burst: CheckedBurst, filtered: dict[str, Moments]) -> Arrays:
    """Each symbol is decided from the samples up to it; `cfo_filtered` is the offset's history."""
    arrays = burst.from_moments(filtered | {"cfo": take(filtered["cfo"], -1)})
    return arrays | {"cfo_filtered": (filtered["cfo"].mean + 0.5) % 1 - 0.5}


def _paper(bursts: Bursts) -> Received:
    beta_filter = SYSTEM.filter("paper", bursts.num_particles)

    def receive(burst: CheckedBurst) -> Arrays:
        posterior = beta_filter.run(burst.key, **burst.given)
        arrays = _causal(burst, posterior.filtered)
        arrays["symbols"][1:] = burst.alphabet.points[posterior.votes[1:].argmax(axis=-1)]
        return arrays

    return SYSTEM.receiver(receive)(bursts)


def _mth_power(burst: CheckedBurst) -> Arrays:
    """The peak of the M-th power's spectrum gives M offsets, which the known symbol weighs."""
    alphabet, order = burst.alphabet, burst.alphabet.symmetry
    samples, times = burst.received[1:], np.arange(len(burst.received)) - 1
    tone, sample_variance = remove_modulation(samples, burst.noise_variance, alphabet)
    leverage = np.sum(times[1:][~np.isnan(samples)] ** 2.0)
    if leverage == 0:
        raise ValueError("The M-th power estimator needs at least two data symbols.")
    # The real part, because the phase at k = 0 is known to be zero.
    spectrum = np.fft.fft(tone, _ZERO_PADDING * len(tone)).real
    peak = int(spectrum.argmax())
    left, middle, right = spectrum.take([peak - 1, peak, peak + 1], mode="wrap")
    between = (left - right) / min(left - 2 * middle + right, -1e-300) / 2
    offsets = (((peak + between) / len(spectrum) + np.arange(order)) / order + 0.5) % 1 - 0.5
    variance = sample_variance / leverage / (2 * np.pi) ** 2

    phases, spreads = 2 * np.pi * offsets[:, None] * times, variance * (2 * np.pi * times) ** 2
    turned = burst.received * np.exp(-1j * phases)
    fits = log_likelihoods(turned[:, 0], spreads[0], burst.noise_variance, burst.known)[:, 0]
    beyond = np.maximum(np.abs(offsets) - burst.settings["max_cfo"], 0)
    weights = softmax(fits - beyond**2 / (2 * variance))
    pmfs = softmax(log_likelihoods(turned, spreads, burst.noise_variance, alphabet.points), axis=-1)
    chosen = weights.argmax()
    apart = (offsets - offsets[chosen] + 0.5) % 1 - 0.5
    turns = (apart[:, None] * times + 0.5) % 1 - 0.5
    return burst.from_moments(
        {
            "symbol": Moments(None, None, np.tensordot(weights, pmfs, 1)),
            "phase": Moments(phases[chosen], np.sqrt(spreads + weights @ (2 * np.pi * turns) ** 2)),
            "cfo": Moments(offsets[chosen], np.sqrt(variance + weights @ apart**2)),
        }
    )


@cache
def _cramer_rao() -> CramerRao:
    return CramerRao(blind_cfo)


class _BlindCfo(SingleCarrier):
    name = "blind-cfo"
    model = staticmethod(blind_cfo)

    def __init__(self) -> None:
        self.methods = self.declared(
            best=lambda bursts: self.on_grid(bursts, fast=True),
            exact=lambda bursts: self.on_grid(bursts, fast=False),
            smc=self.with_particles,
        ) | {
            "paper": _paper,
            "exact-causal": lambda bursts: self.on_grid(
                bursts, False, lambda burst, posterior: _causal(burst, posterior.filtered)
            ),
            "mth-power": self.receiver(_mth_power),
        }
        self.genies = {"perfect": self.with_true_phase, "genie": self.with_true_sites}

    def known_symbols(self, length: int, settings: Settings) -> tuple[np.ndarray, np.ndarray]:
        known = np.array([settings["known_symbol"]], complex)
        if not np.isfinite(known[0]) or known[0] == 0:
            raise ValueError("known_symbol must be a finite number other than zero.")
        return np.zeros(1, int), known

    def fill_in(self, received: np.ndarray, settings: Settings) -> Settings:
        require_positive(max_cfo=settings.get("max_cfo"))
        return settings

    def filter(self, method: str, num_particles: int | None) -> Any:
        if method == "paper":
            return _beta_filter(num_particles or _PAPER_PARTICLES)
        return super().filter(method, num_particles)

    def data_fraction(self, settings: Settings) -> float:
        return settings["num_symbols"] / (settings["num_symbols"] + 1)

    def bounds(self, settings: Settings) -> dict[str, dict[str, float]]:
        try:
            bound = _cramer_rao().classical(jax.random.key(0), {"cfo": 0.0}, **settings)["cfo"]
        except ValueError:  # so little information that its estimate is not even positive
            return {}
        return {"Cramér-Rao bound": {"mse_cfo": float(bound.mse)}}


SYSTEM = _BlindCfo()
