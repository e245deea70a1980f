"""The Es of Es/N0: the mean energy of the symbols that a model sends."""

import jax
import numpy as np

from ...inference import announce
from ...inference.receivers import Settings, System, UserSystem, main_source, shaping

_CLOSE = 0.01  # 0.04 dB


def _declared_energy(system: System, settings: Settings) -> float:
    if not isinstance(system, UserSystem):
        is_named = isinstance(settings.get("constellation", ""), str)
        alphabet, weights = None if is_named else system.alphabet(settings), None
    else:
        link, data = system.sources(settings)
        if (site := main_source(link.alphabets) if link else None) is None:
            return 1.0
        alphabet, weights = link.alphabets[site], shaping(link.structure, data, site)
        weights = None if weights is None else weights.reshape(-1, alphabet.size).mean(axis=0)
    return 1.0 if alphabet is None else float(np.average(abs(alphabet.points) ** 2, 0, weights))


def symbol_energy(system: System, settings: Settings) -> float:
    """That of the constellation under its probabilities, if a burst without noise bears it out.

    The model may scale its points itself. If they then arrive with neither their own energy nor
    unit energy, it is 1, with a warning.
    """
    energy = _declared_energy(system, system.defaults | settings)
    if abs(energy - 1) < _CLOSE:
        return 1.0
    burst = system.simulate(jax.random.key(0), settings | {"noise_variance": 1e-12 * energy})
    received, sent = (np.nanmean(abs(x) ** 2) for x in (burst.received, burst.truth["symbols"]))
    if abs(received / sent - 1) < _CLOSE:
        return energy
    if not abs(energy * received / sent - 1) < _CLOSE:
        announce(
            f"Es/N0 may be {10 * np.log10(energy):.1f} dB off: the constellation has a mean energy "
            f"of {energy:.3g}, and as the link has a gain of its own, the sweep took Es as 1. "
            "Scale the points to unit energy, or sweep over noise_variance."
        )
    return 1.0
