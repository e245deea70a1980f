"""The settings with which `best` declares what a recording's own get wrong or leave out."""

import numpy as np
from scipy.ndimage import convolve1d

from ....models.blocks import Layout
from ....models.systems import checked_burst
from ...receivers import Settings
from .link import DEFAULTS, prefix_correlation, repeats

_UNKNOWN_LINEWIDTH = {"linewidth": 1e-3, "linewidth_sd_db": 7.0}
_ROUGH_CHANNEL = {"noise_sd_db": 4.0, "start_phase_sd": 0.12, "gain_sd": 0.1}
_ROUGH = {"frequency_response", "channel_error_variance", "channel_error_modes", "clock_sd_ppm"}
# Two oscillators of 20 ppm put Wi-Fi at 5 GHz up to 0.75 subcarriers apart.
_TWO_RADIOS = {"max_cfo": 1.0, "clock_sd_ppm": 40.0}
_DISTRUST = 2.0  # the noise that is expected, over that which is stated
_STRAY_POWER = 0.01  # on a subcarrier that should be empty, such as a leaking carrier's
_PROFILE_ROUNDS = 10


def _spoilt_prefix(received: np.ndarray, layout: Layout, noise_variance: float) -> np.ndarray:
    """The extra noise on each sample of the prefix, from how unlike its repeat it is."""
    turn = np.exp(2j * np.pi * prefix_correlation(received, layout, -(-layout.prefix // 4)))
    first, second = repeats(received, layout, layout.prefix)
    unlike = np.mean(np.abs(first * turn - second) ** 2, axis=0)
    # Echoes only die away, and so no sample is cleaner than a later one.
    return 4 * np.maximum(np.maximum.accumulate(unlike[::-1])[::-1] - 2.5 * noise_variance, 0)


def _smoothed(response: np.ndarray, variance: float) -> tuple[np.ndarray, np.ndarray]:
    """The Wiener estimate of a response, and the modes of its error, under a fitted delay profile."""
    size, select = len(response), np.eye(len(response))[:, response != 0]
    basis, values = select.T @ np.fft.fft(np.eye(size)), response @ select
    profile, noise = np.abs(values @ basis.conj() / len(basis)) ** 2, variance * select.T @ select
    for _ in range(_PROFILE_ROUNDS):
        profile = convolve1d(profile, [0.1, 0.8, 0.1], mode="wrap")
        weights = np.linalg.solve((basis * profile) @ basis.conj().T + noise, basis).conj()
        profile *= 1 + profile * (np.abs(values @ weights) ** 2 - (weights * basis).real.sum(0))
    powers, modes = np.linalg.eigh((basis * profile) @ basis.conj().T)
    gains, modes = np.maximum(powers / (powers + variance), 0)[::-1], select @ modes[:, ::-1]
    # Echoes at few delays need few modes. A response that is not smooth is left as it is.
    count = size // 2 if gains[size // 2 :].sum() < 0.03 * len(gains) else None
    return modes @ (gains * (response @ modes.conj())), (modes * np.sqrt(variance * gains))[
        :, :count
    ]


def _for_response(
    received: np.ndarray, layout: Layout, settings: Settings, noise: float
) -> Settings:
    """The `settings` of a burst with a `frequency_response`, completed; `noise` is its stated variance."""
    response, noise = np.asarray(settings["frequency_response"], complex), _DISTRUST * noise
    filled = _TWO_RADIOS | {"prefix_noise": _spoilt_prefix(received, layout, noise)}
    unused = np.setdiff1d(np.arange(layout.size), np.append(layout.data, layout.pilot))
    if len(unused) and "subcarrier_noise" not in settings:
        power = np.abs(response) ** 2
        stray = power[unused] + _STRAY_POWER * power.mean()
        filled |= {"noisy_subcarriers": unused, "subcarrier_noise": stray}
    if "channel_error_modes" in settings:
        return filled | settings
    # One training symbol leaves an error as large as the noise.
    response, modes = _smoothed(response, settings.get("channel_error_variance", noise))
    smooth = {"frequency_response": response, "channel_error_modes": modes}
    return filled | settings | smooth | {"channel_error_variance": None}


def completed(received: np.ndarray, settings: Settings) -> Settings:
    """All of `ofdm`'s keywords, in one form however they came, so that bursts share compiled code."""
    given = {name: value for name, value in settings.items() if value is not None}
    given |= {"received": received, "signal": "constellation", "num_symbols": 1}
    full, is_told = DEFAULTS | given, given.keys() & {"channel", "frequency_response"}
    layout = checked_burst(full)[1]
    if not is_told and not len(layout.pilot) and np.isnan(given.get("known_symbols", np.nan)).all():
        raise ValueError(
            "ofdm needs the setting channel or frequency_response; or else known_symbols, such as "
            "a preamble, or pilots."
        )
    if "channel" in given:
        given.setdefault("preceding_samples", np.zeros(len(given["channel"]) - 1, complex))
    if "linewidth" not in given:
        given = _UNKNOWN_LINEWIDTH | given
    if is_told and given.keys() & _ROUGH:
        given = _ROUGH_CHANNEL | given
    if "frequency_response" in given:
        given = _for_response(received, layout, given, full["noise_variance"])
    return DEFAULTS | {n: float(v) if isinstance(v, np.floating) else v for n, v in given.items()}
