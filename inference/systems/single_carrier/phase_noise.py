"""Receivers for `phase-noise`."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache

import jax
import numpy as np

from ....models.blocks import require_positive, whole_number
from ....models.systems import phase_noise, pilot_layout
from ...bounds import CramerRao
from ...receivers import Arrays, Bursts, Received, Settings
from . import phase_trackers as trackers
from .dct import DctEstimator
from .shared import CheckedBurst, SingleCarrier

_LONGEST_BOUNDED = 1000


def dct_estimator(
    length: int, positions: np.ndarray, pilots: np.ndarray, settings: Settings
) -> DctEstimator:
    """The paper's estimator under the model's `settings`, for pilots in any order."""
    terms, order = settings["dct_terms"], np.argsort(positions)
    return DctEstimator(
        length,
        positions[order],
        pilots[order],
        float(settings["noise_variance"]),
        float(settings["phase_step_variance"]),
        None if terms is None else whole_number("dct_terms", terms),
        whole_number("dct_block_length", settings["dct_block_length"]),
    )


def _paper(burst: CheckedBurst) -> Arrays:
    estimator = dct_estimator(len(burst.received), *trackers.usable_pilots(burst), burst.settings)
    # A phase drawn from the DCT prior has no more terms than the estimator.
    floor = estimator.floor if burst.settings["prior"] == "wiener" else 0
    arrays = burst.from_phase(estimator(burst.received), estimator.noise_term + floor)
    return arrays | {"dct_terms": np.asarray(estimator.terms)}


@cache
def _cramer_rao() -> CramerRao:
    return CramerRao(phase_noise, num_bursts=16)


class _PhaseNoise(SingleCarrier):
    name = "phase-noise"
    model = staticmethod(phase_noise)
    setting_ranks = {"pilot_positions": 1, "pilots": 1}
    # Few particles start near the first phase: with 500, its 90 % interval held in 86 % of 2,000 bursts.
    num_particles = 4000

    def __init__(self) -> None:
        self.methods = self.declared(
            best=self._best,
            exact=lambda bursts: self.on_grid(bursts, fast=False),
            smc=self.with_particles,
        ) | {
            "paper": self.receiver(_paper),
            "mean-phase": self._tracking(trackers.mean_phase),
            "interpolation": self._tracking(trackers.interpolation),
            "viterbi-viterbi": self._tracking(trackers.viterbi_viterbi),
            "pll": self._tracking(trackers.locked_loop),
            "phase-search": self._tracking(trackers.phase_search),
        }
        self.genies = {"perfect": self.with_true_phase, "genie": self.with_true_sites}

    def _tracking(
        self, track: Callable[[CheckedBurst], trackers.Track]
    ) -> Callable[[Bursts], Received]:
        return self.receiver(lambda burst: burst.from_phase(*track(burst)))

    def _best(self, bursts: Bursts) -> Received:
        if bursts.shared.get("prior") == "dct":
            return self.receive("best", bursts)
        return self.on_grid(bursts, fast=True)

    def known_symbols(self, length: int, settings: Settings) -> tuple[np.ndarray, np.ndarray]:
        names = "constellation", "pilot_positions", "pilots", "pilot_fraction"
        positions, pilots = pilot_layout(length, *(settings[name] for name in names))
        if len(positions) == 0:
            raise ValueError("phase-noise needs a pilot; without any, use drifting-carrier.")
        return np.asarray(positions), np.asarray(pilots)

    def fill_in(self, received: np.ndarray, settings: Settings) -> Settings:
        full = self.defaults | settings
        require_positive(phase_step_variance=full["phase_step_variance"])
        if full["prior"] not in ("wiener", "dct"):
            raise ValueError(f"prior must be 'wiener' or 'dct', not {full['prior']!r}.")
        positions, pilots = self.known_symbols(len(received), full)
        return settings | {"pilot_positions": positions, "pilots": pilots}

    def data_fraction(self, settings: Settings) -> float:
        length = whole_number("num_symbols", settings["num_symbols"])
        pilots = self.known_symbols(length, settings)[1]
        return (length - len(pilots)) / (length - len(pilots) + np.sum(np.abs(pilots) ** 2))

    def bounds(self, settings: Settings) -> dict[str, dict[str, float]]:
        length, curves = settings["num_symbols"], {}
        # Either curve may not exist: for want of pilots, or of information at a very low SNR.
        with suppress(ValueError):
            estimator = dct_estimator(length, *self.known_symbols(length, settings), settings)
            floor = estimator.floor if settings["prior"] == "wiener" else 0
            curves["DCT closed form"] = {"mse_phase": float(np.mean(estimator.noise_term + floor))}
        with suppress(ValueError):
            if length <= _LONGEST_BOUNDED:
                bound = _cramer_rao().bayesian(jax.random.key(0), **settings)["phase"]
                curves["Bayesian Cramér-Rao bound"] = {"mse_phase": float(bound.mse.mean())}
        return curves


SYSTEM = _PhaseNoise()
