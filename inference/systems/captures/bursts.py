"""From the track of a carrier to its bursts, and to the arrays that a user gets."""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from ....models import Constellation, constellation
from ...errors import announce
from ...receivers import Arrays, Settings
from ..demapping import log_likelihoods
from .slips import allow_for_slips, differential
from .steps import WINDOW, plan_steps
from .survey import bursts_in, runs, survey
from .variants import are_soft, carrier_model
from .windows import CaptureWindow, follow

_RETUNE_SPREAD = 16  # symbols, over which the probability of one retune may be shared
_FLAT_DB, _ABSENT = 3.0, 1e-3
_TRACK_ONLY = (
    "retune",
    "hazard",
    "unbroken",
    "frequency_sd",
    "gain_db",
    "gain_db_sd",
    "noise_db",
    "noise_db_sd",
)


class Decoded(NamedTuple):
    """A capture's arrays, with its windows.

    Attributes:
        is_steady: Whether one burst fills it, with no retune and little fading.
        slipped: The first symbol and the length of each long stretch that a slip leaves in doubt.
    """

    arrays: Arrays
    windows: list[CaptureWindow]
    is_steady: bool
    slipped: list[tuple[int, int]]

    def warn(self) -> None:
        lost = [f"{each.start} to {each.stop}" for each in self.windows if each.has_lost_lock]
        if not len(self.arrays["burst_start"]):
            message = "No burst was found; check the constellation, the symbol rate and the centre."
        elif lost:
            places = ", ".join(lost[:3]) + f" and in {len(lost) - 3} more places" * (len(lost) > 3)
            message = f"The model does not fit, or lost lock, somewhere in symbols {places}."
        elif self.slipped:
            start, length = max(self.slipped, key=lambda each: each[1])
            message = (
                f"The carrier may have slipped, so the LLRs of {sum(n for _, n in self.slipped):,} "
                f"symbols are small, as from {start} to {start + length}. A slip does not shrink "
                "`differential_llr` or `equalized`."
            )
        else:
            return
        announce(message)


def _bursts(presence: np.ndarray, received: np.ndarray) -> np.ndarray:
    """A burst bridges missing samples, but neither begins nor ends with them."""
    edges = []
    for start, stop in bursts_in(presence):
        if (heard := ~np.isnan(received[start:stop])).any():
            edges.append((start + heard.argmax(), stop - heard[::-1].argmax()))
    return np.array(edges, int).reshape(-1, 2)


def _retunes(probability: np.ndarray) -> np.ndarray:
    """The symbols at which the frequency more likely jumped than not."""
    places = np.flatnonzero(probability > 1e-3)
    groups = np.split(places, np.flatnonzero(np.diff(places) > _RETUNE_SPREAD) + 1)
    return np.array([g[probability[g].argmax()] for g in groups if probability[g].sum() > 0.5], int)


def _level(mean_db: np.ndarray, sd_db: np.ndarray, decibels: float) -> tuple[float, float]:
    """A level's mean over a burst, and a spread that covers both its changes and its error."""
    level = 10 ** (mean_db.astype(float) / decibels)
    error = level * sd_db.astype(float) * np.log(10) / decibels
    return level.mean(), np.sqrt(level.var() + np.mean(error**2))


def _first_present(track: Arrays, edges: np.ndarray) -> np.ndarray:
    """Each burst's first symbol that surely has a carrier. Before it, silence blurs the frequency."""
    present = (track["presence"][start:stop] > 0.999 for start, stop in edges)
    return edges[:, 0] + np.fromiter(map(np.argmax, present), int)


def _first_burst(track: Arrays, windows: list[CaptureWindow], edges: np.ndarray) -> Arrays:
    """The single numbers of `drifting_carrier`; NaN without a burst."""
    values, variance = (
        dict.fromkeys(("cfo", "drift", "gain", "noise_variance"), (np.nan,) * 2),
        np.nan,
    )
    for (start, stop), first in zip(edges[:1], _first_present(track, edges), strict=False):
        own = [each for each in windows if each.start < stop and each.stop > start]
        drifts, weights = np.array([(each.drift, each.drift_sd**-2) for each in own]).T
        drift = np.average(drifts, weights=weights)
        spread = np.sqrt(np.average((drifts - drift) ** 2, weights=weights) + 1 / weights.sum())
        values = {
            "cfo": (track["frequency"][first], track["frequency_sd"][first]),
            "drift": (drift, spread),
            "gain": _level(track["gain_db"][start:stop], track["gain_db_sd"][start:stop], 20),
            "noise_variance": _level(
                track["noise_db"][start:stop], track["noise_db_sd"][start:stop], 10
            ),
        }
        variance = max(each.phase_step_variance for each in own)
    found = {"phase_step_variance": variance}
    for name, (mean, sd) in values.items():
        found |= {name: mean, f"{name}_sd": sd}
    return {name: np.asarray(value, float) for name, value in found.items()}


def steady_bursts(arrays: Arrays, count: int, alphabet: Constellation) -> Arrays:
    """A capture's own arrays, from those of `count` symbols under `drifting_carrier`."""
    snr_db = 10 * np.log10(arrays["gain"] ** 2 / arrays["noise_variance"])
    noise = arrays["noise_variance"] / arrays["gain"] ** 2
    with np.errstate(invalid="ignore"):  # for missing samples
        logs = log_likelihoods(arrays["equalized"], arrays["phase_sd"] ** 2, noise, alphabet.points)
    pmf = softmax(np.vstack([np.zeros(alphabet.size), logs]), axis=-1)
    return differential(pmf, alphabet) | {
        "presence": np.ones(count, np.float32),
        "frequency": (arrays["cfo"] + arrays["drift"] * np.arange(count)).astype(np.float32),
        "snr_db": np.full(count, snr_db, np.float32),
        "retunes": np.zeros(0, int),
        "burst_start": np.array([0]),
        "burst_stop": np.array([count]),
        "burst_snr_db": np.array([snr_db]),
        "burst_cfo": np.array([arrays["cfo"]]),
        "burst_cfo_sd": np.array([arrays["cfo_sd"]]),
    }


def receive_capture(
    received: np.ndarray,
    settings: Settings,
    coarse_cfo: np.ndarray | None = None,
    progress_bar: bool = False,
    always_on: bool = False,
) -> Decoded:
    """Decodes a capture of any length.

    Args:
        received: Complex, (symbols,), one sample per symbol. Without imaginary parts they are
            soft symbols, whose carrier is removed already.
        settings: Keywords of `bursty_carrier`, with the constellation among them.
        coarse_cfo: The offset by symbol to within 1/(2M) cycles per symbol, if it is not that small.
    """
    received, alphabet = np.ascontiguousarray(received), constellation(settings["constellation"])
    if (received == 0).any():  # Digital silence has no noise level to learn.
        received = np.where(received == 0, np.nan, received)
    real = are_soft(received, alphabet)
    if real and "noise_variance" in settings:  # The model counts the unseen half too.
        settings = settings | {"noise_variance": 2 * settings["noise_variance"]}
    found = survey(received, alphabet, coarse_cfo, always_on)
    if not found.found.any():
        settings = {"cfo_sd": 0.2 / alphabet.symmetry} | settings
    elif len(received) <= WINDOW:
        # There is no time to be saved.
        found = found._replace(
            active=np.ones_like(found.active), locked=np.zeros_like(found.locked)
        )
    steps = plan_steps(received, found)
    model = carrier_model(always_on, real)
    track, windows = follow(model, received, found, steps, alphabet, settings, progress_bar)

    edges, inside, slipped = _bursts(track["unbroken"], received), np.zeros(len(received), bool), []
    for start, stop in edges:
        inside[start:stop] = True
        if alphabet.has_bits:
            coherence = allow_for_slips(track["llr"][start:stop], track["hazard"][start:stop])
            slipped += [(start + a, b - a) for a, b in runs(coherence < 0.5) if b - a > WINDOW]
    # As where the mixture was not run, so that a zero means no symbol. Within a burst nothing is cut.
    for name in track.keys() & {"llr", "differential_llr"}:
        track[name][~inside & (track["presence"] < _ABSENT)] = 0
    energy_db = 10 * np.log10(np.mean(np.abs(alphabet.points) ** 2))
    snr_db = track["gain_db"] - track["noise_db"] + np.float32(energy_db)
    snr_db[~inside] = track["frequency"][~inside] = np.nan
    arrays = {name: values for name, values in track.items() if name not in _TRACK_ONLY}
    track["noise_db"] -= np.float32(real * 10 * np.log10(2))
    firsts = _first_present(track, edges)
    arrays |= _first_burst(track, windows, edges) | {
        "ambiguous": np.asarray(True),
        "snr_db": snr_db,
        "retunes": _retunes(track["retune"] * inside),
        "burst_start": edges[:, 0],
        "burst_stop": edges[:, 1],
        "burst_snr_db": np.array([snr_db[start:stop].mean(dtype=float) for start, stop in edges]),
        "burst_cfo": track["frequency"][firsts].astype(float),
        "burst_cfo_sd": track["frequency_sd"][firsts].astype(float),
    }
    is_filled = len(edges) == 1 and np.all((track["presence"] > 0.5) | np.isnan(received))
    is_steady = is_filled and not len(arrays["retunes"]) and np.ptp(track["gain_db"]) < _FLAT_DB
    return Decoded(arrays, windows, bool(is_steady and not real), slipped)
