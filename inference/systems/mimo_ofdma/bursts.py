"""Simulates `mimo-ofdma` bursts: the declaration draws every symbol, and some are then disclosed."""

from functools import partial
from typing import Any

import jax
import numpy as np

from ....models import constellation
from ....models.blocks import whole_number
from ....models.systems import UplinkLayout, checked_layout, mimo_ofdma
from ...receivers import Burst, Settings, draw_sites
from .passes import numbers_of


@partial(jax.jit, static_argnums=0)
def _draw(sizes: tuple[tuple[str, Any], ...], key: jax.Array, numbers: Settings) -> dict[str, Any]:
    return draw_sites(mimo_ofdma, key, dict(sizes) | numbers)


def _disclosed(layout: UplinkLayout, training_blocks: Any, scattered_pilots: Any) -> np.ndarray:
    """Where the symbols are known, (blocks, 1, 1, Nk)."""
    per_user, training = layout.symbol_shape[-1], layout.blocks
    if training_blocks is not None:
        training = whole_number("training_blocks", training_blocks, 0)
    pilots = whole_number("scattered_pilots", scattered_pilots, 0)
    if pilots > per_user:
        raise ValueError(
            f"{pilots} scattered_pilots do not fit on a user's {per_user} subcarriers."
        )
    known = np.zeros((layout.blocks, 1, 1, per_user), bool)
    known[:training] = known[..., np.arange(pilots) * per_user // max(pilots, 1)] = True
    return known


def simulate_burst(
    key: jax.Array, settings: Settings, training_blocks: Any, scattered_pilots: Any
) -> Burst:
    """One burst, for all of the declaration's keywords. Given `known_symbols` replace the pilots."""
    layout, known = checked_layout(None, **settings), settings["known_symbols"]
    numbers = numbers_of(layout, settings)
    if known is None:
        sizes = ("num_blocks", "num_transmit_antennas", "num_receive_antennas", "num_subcarriers")
        fixed = tuple((name, int(settings[name])) for name in sizes)
        disclosed = _disclosed(layout, training_blocks, scattered_pilots)
        fixed += (("constellation", settings["constellation"]),)
        if settings["front_end"] is None:
            sites = _draw(fixed, key, numbers)
        else:  # not compiled, as a function may be edited between two bursts
            sites = draw_sites(mimo_ofdma, key, settings)
    else:
        known, disclosed = np.asarray(known, complex), ~np.isnan(known)
        sites = draw_sites(mimo_ofdma, key, settings | {"known_symbols": known})
    sites, symbols = jax.device_get(sites), known
    if "symbol" in sites:
        drawn = constellation(settings["constellation"]).points[sites.pop("symbol")]
        symbols = drawn if known is None else np.where(disclosed, known, drawn)

    told = {name: value.item() if value.ndim == 0 else value for name, value in numbers.items()}
    told |= {"prefix_length": layout.prefix_length, "constellation": settings["constellation"]}
    told["front_end"] = settings["front_end"]
    told["known_symbols"] = np.where(disclosed, symbols, np.nan)  # pyright: ignore
    told = {name: value for name, value in told.items() if value is not None}
    return Burst(np.asarray(sites.pop("received")), told, sites | {"symbols": symbols})
