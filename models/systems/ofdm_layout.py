"""The sizes of an OFDM burst, and the checks of its settings."""

from typing import Any

import numpy as np
from jax.core import Tracer

from ..blocks import (
    Layout,
    checked_layout,
    constellation as find_constellation,
    is_traced,
    require_positive,
    require_within,
    whole_number,
)

_SPREADS = ("clock_sd_ppm", "linewidth_sd_db", "noise_sd_db", "start_phase_sd", "gain_sd")
_ONLY_BY_SYMBOL = (
    "clock_sd_ppm start_phase_sd subcarrier_noise prefix_noise known_symbols doppler".split()
)


def checked_burst(settings: dict[str, Any]) -> tuple[int, Layout]:
    """The number of OFDM symbols and their layout, from all of `ofdm`'s arguments."""
    positive = (
        "noise_variance",
        "channel_error_variance",
        "preceding_variance",
        "doppler",
        *_SPREADS,
    )
    require_positive(**{name: settings[name] for name in positive})
    if settings["linewidth_sd_db"] is not None:
        require_positive(linewidth=settings["linewidth"])
    find_constellation(settings["constellation"])
    for name in ("linewidth", "max_cfo"):
        value = settings[name]
        if not isinstance(value, Tracer) and not (np.isrealobj(value) and 0 <= value < np.inf):
            raise ValueError(f"{name} must be zero or a positive number, not {value!r}.")
    if settings["signal"] not in ("constellation", "gaussian"):
        raise ValueError(
            f"signal must be 'constellation' or 'gaussian', not {settings['signal']!r}."
        )
    for name in _ONLY_BY_SYMBOL:
        if settings["signal"] == "gaussian" and settings[name] is not None:
            raise ValueError(f"The Gaussian signal has no place for {name}.")

    received, response = settings["received"], settings["frequency_response"]
    prefix = whole_number("prefix_length", settings["prefix_length"], 0)
    if received is None:
        count = whole_number("num_symbols", settings["num_symbols"], 1)
        size = whole_number("num_subcarriers", settings["num_subcarriers"], 2)
        size = size if response is None else np.size(response)
    elif np.ndim(received) != 2:
        raise ValueError(
            f"received must have the shape (OFDM symbols, prefix + N), not {np.shape(received)}."
        )
    else:
        count, size = len(received), np.shape(received)[1] - prefix
    layout = checked_layout(
        size,
        prefix,
        settings["data_subcarriers"],
        settings["pilot_subcarriers"],
        settings["num_users"],
    )
    _check_arrays(settings, count, layout)
    _check_errors(settings, layout)
    _check_known(settings["known_symbols"], count, layout)
    return count, layout


def _check_arrays(settings: dict[str, Any], count: int, layout: Layout) -> None:
    taps, response, pilots = (
        settings[name] for name in ("channel", "frequency_response", "pilots")
    )
    if taps is not None and response is not None:
        raise ValueError("Give either channel or frequency_response, not both.")
    if settings["doppler"] is not None and (taps is not None or response is not None):
        raise ValueError(
            "With doppler the taps are unknown; give no channel or frequency_response."
        )
    if taps is not None and (np.ndim(taps) != 1 or not 0 < len(taps) <= layout.size):
        raise ValueError(
            f"channel must list 1 to {layout.size} taps, but has the shape {np.shape(taps)}."
        )
    if response is not None and np.shape(response) != (layout.size,):
        raise ValueError(
            f"frequency_response has the shape {np.shape(response)}, but a prefix_length of "
            f"{layout.prefix} leaves {layout.size} subcarriers."
        )
    if pilots is not None and np.shape(pilots) not in (
        (1, len(layout.pilot)),
        (count, len(layout.pilot)),
    ):
        raise ValueError(
            f"pilots must have the shape ({count} or 1, {len(layout.pilot)}), with a column for each "
            f"of pilot_subcarriers, not {np.shape(pilots)}."
        )
    for name in (
        "channel",
        "frequency_response",
        "pilots",
        "preceding_samples",
        "channel_error_modes",
    ):
        value = settings[name]
        if value is None or is_traced(value):
            continue
        if np.asarray(value).dtype.kind not in "iufc" or not np.isfinite(value).all():
            raise ValueError(f"{name} must hold finite numbers.")
        if name in ("channel", "frequency_response") and not np.any(value):
            raise ValueError(f"{name} is zero throughout, so no signal arrives.")


def _check_known(known: Any, count: int, layout: Layout) -> None:
    if known is None:
        return
    if np.ndim(known) != 2 or len(known) > count or np.shape(known)[1] != layout.width:
        raise ValueError(
            f"known_symbols must have the shape (up to {count}, {layout.width}), with a column for "
            f"each data symbol of an OFDM symbol, not {np.shape(known)}."
        )
    if not is_traced(known) and (
        np.asarray(known).dtype.kind not in "iufc" or np.isinf(known).any()
    ):
        raise ValueError("known_symbols must hold finite numbers, and NaN for data.")


def _check_errors(settings: dict[str, Any], layout: Layout) -> None:
    given = settings["frequency_response"] if settings["channel"] is None else settings["channel"]
    modes, noisy = settings["channel_error_modes"], settings["noisy_subcarriers"]
    if given is None and (modes is not None or settings["gain_sd"] is not None):
        raise ValueError("channel_error_modes and gain_sd need a channel or frequency_response.")
    if (
        given is not None
        and modes is not None
        and (np.ndim(modes) != 2 or len(modes) != len(given))
    ):
        raise ValueError(
            f"channel_error_modes must have the shape ({len(given)}, modes), not {np.shape(modes)}."
        )
    if noisy is not None and settings["subcarrier_noise"] is None:
        raise ValueError("noisy_subcarriers needs their powers, subcarrier_noise.")
    sizes = {
        "subcarrier_noise": layout.size if noisy is None else np.size(noisy),
        "prefix_noise": layout.prefix,
    }
    for name, size in sizes.items():
        if (powers := settings[name]) is not None:
            if np.shape(powers) != (size,):
                raise ValueError(f"{name} must have the shape ({size},), not {np.shape(powers)}.")
            require_within(0, np.inf, **{name: powers})
