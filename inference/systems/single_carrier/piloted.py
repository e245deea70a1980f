"""The system for a single-carrier model with pilots, which needs no receiver of its own."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ....models.blocks import framed_pilots
from ...receivers import DeclaredSystem, Settings


def _known_symbols(length: int, settings: Settings) -> np.ndarray:
    """The pilots, (length,), and NaN on data symbols."""
    layout = (settings[name] for name in ("constellation", "pilot_positions", "pilots"))
    return np.asarray(framed_pilots(length, *layout))


class PilotedSystem(DeclaredSystem):
    """For a model that gives `constellation`, `pilot_positions` and `pilots` to `framed_pilots`."""

    setting_ranks = {"pilot_positions": 1, "pilots": 1}

    def __init__(self, name: str, model: Callable[..., Any], num_particles: int = 1000) -> None:
        self.name, self.model, self.num_particles = name, model, num_particles

    def fill_in(self, received: np.ndarray, settings: Settings) -> Settings:
        """Spells the pilots out, so that a simulated file does not depend on the defaults."""
        known = _known_symbols(len(received), self.defaults | settings)
        positions = np.flatnonzero(~np.isnan(known))
        return settings | {"pilot_positions": positions, "pilots": known[positions]}

    def data_fraction(self, settings: Settings) -> float:
        """The share of a simulated burst's energy that the data symbols have."""
        known = _known_symbols(settings["num_symbols"], settings)
        data = np.isnan(known).sum()
        return float(data / (data + np.nansum(np.abs(known) ** 2)))
