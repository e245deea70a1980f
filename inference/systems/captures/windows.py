"""The mixture on overlapping windows of steps, joined into one track of the carrier."""

import inspect
import logging
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import softmax

from ....models import ComplexNormal, Constellation, bursty_carrier, constellation
from ....models.systems import RETUNED_UP, SILENT, STEADY
from ...errors import collected_problems
from ...mixture import MixturePosterior, has_lost_lock
from ...program import Program
from ...progress import counted
from ...receivers import Arrays, Settings, decisions, shared_mixture
from ..demapping import log_likelihoods
from .slips import differential, slip_hazard, symbol_errors
from .steps import POOL, Steps, model_keywords
from .survey import CELL, Survey, bursts_in, wrapped
from .variants import are_soft

# One length is compiled. Each window gives up its margins, where it acquires and cannot look ahead.
WINDOW, _MARGIN = 512, 32
_CARRIER = ("phase", "frequency", "gain_db", "noise_db")
_PHASE_STEP_VARIANCES = (1e-3, 1e-2, 5e-2)
_RESTLESS = 1 / 100  # retunes per symbol, beyond which they may stand in for phase noise
_MOST_SILENT_POOLS = 8
_RAREST = 0.01  # of an event's prior probability; far below that, the mixture would prune it unseen
_EDGES = 8 * CELL  # symbols that stay single at the two ends of a locked burst
_UNSURE = (
    0.01  # The surest symbol of a burst is this doubtful if the mixture has not fixed its rotation.
)
_MANY = 2**17  # symbols, beyond which soft values are held in single precision
_SECONDS_PER_EXTENSION = 3e-6  # of one survivor by one outcome


class CaptureWindow(NamedTuple):
    """What holds for the symbols from `start` to `stop`."""

    start: int
    stop: int
    drift: float
    drift_sd: float
    phase_step_variance: float
    has_lost_lock: bool


def _by_step(posterior: MixturePosterior, steps: Steps, period: float, noise: Any) -> Arrays:
    """The smoothed carrier, with a phase that keeps to one of its M branches."""
    found, count = posterior.smoothed(), len(steps.first)
    events = found["event"].probabilities[:count]
    carrier = {
        "noise_db": np.full(count, 10 * np.log10(noise or 1)),
        "noise_db_sd": np.zeros(count),
        "presence": np.where(steps.span > 1, 1, np.clip(1 - events[:, SILENT], 0, 1)),
        "retune": events[:, RETUNED_UP:].sum(axis=1) / steps.span,
    }
    for name in found.keys() & _CARRIER:
        carrier |= {name: found[name].mean[:count], f"{name}_sd": found[name].sd[:count]}
    phase, frequency = carrier["phase"], carrier["frequency"]
    advance = np.pi * (frequency[1:] + frequency[:-1]) * np.diff(steps.middle) * ~steps.afresh[1:]
    turns = advance + wrapped(np.diff(phase) - advance, period)
    return carrier | {
        "phase": wrapped(phase[0], period) + np.cumsum(np.append(0, turns)),
        "drift": found["drift"].mean,
        "drift_sd": found["drift"].sd,
    }


@partial(jax.jit, static_argnums=0)
def _declared_distribution(alphabet: Constellation, carrier: Arrays) -> tuple[jax.Array, jax.Array]:
    def one(sites: Arrays) -> tuple[jax.Array, jax.Array]:
        given = sites | {"event": jnp.asarray(STEADY), "symbol": jnp.asarray(index)}

        def choose(name: str, distribution: Any) -> jax.Array:
            return jnp.asarray(given.get(name, distribution.mean))

        program = Program(lambda: bursty_carrier(jnp.zeros(1, complex), constellation=alphabet))
        start = program.start(choose)
        distribution = program.step(start.values, start.carry, 0, choose).sites["received"].base
        if type(distribution) is not ComplexNormal:
            raise ValueError("A capture's symbols can be pooled only in Gaussian noise.")
        return distribution.mean / alphabet.points[index], distribution.variance

    index = np.abs(alphabet.points).argmax()
    return jax.vmap(one)(carrier)


def _equalized(
    received: np.ndarray, carrier: Arrays, alphabet: Constellation
) -> tuple[np.ndarray, np.ndarray]:
    """The samples over the gain that `bursty_carrier` gives this carrier, and their noise variance."""
    count, sites = len(received), carrier | {"phase": wrapped(carrier["phase"], 2 * np.pi)}
    padded = {name: np.pad(sites[name], (0, WINDOW * POOL + 1 - count)) for name in _CARRIER}
    gain, noise = (np.asarray(each)[:count] for each in _declared_distribution(alphabet, padded))
    return received / gain, noise.astype(float) / np.abs(gain) ** 2


def _is_in_doubt(samples: np.ndarray, carrier: Arrays, alphabet: Constellation) -> bool:
    """Whether a misfit is large enough to spoil symbols, which a strong burst's ramp is not."""
    distances = np.abs(_equalized(samples, carrier, alphabet)[0][:, None] - alphabet.points).min(
        axis=1
    )
    errors = np.nan_to_num(distances**2) * carrier["presence"]
    spacing = np.sort(np.abs(alphabet.points[:, None] - alphabet.points), axis=1)[:, 1].min()
    return np.convolve(errors, np.ones(_MARGIN) / _MARGIN).max() > spacing**2 / 32


def event_rates(symbols: float = 0, switches: float = 0, retunes: float = 0) -> Settings:
    """The model's probabilities of a switch and of a retune, after so many in so many symbols of carrier.

    Each is the mean of a gamma posterior, whose prior is the model's own value, worth one event.
    So the longer a weak carrier has been steady, the less a run of noise is taken for a gap or a slip.
    """
    counts = {"switch_probability": switches, "retune_probability": retunes}
    usual = inspect.signature(bursty_carrier).parameters
    rates = {}
    for name, count in counts.items():
        prior = usual[name].default
        rates[name] = float(np.clip((1 + count) / (1 / prior + symbols), _RAREST * prior, prior))
    return rates


def run_window(model: Callable[..., None], keywords: Settings) -> MixturePosterior:
    """Each rotation of the constellation has its own survivors. One warning will name all problems."""
    with collected_problems():
        survivors = constellation(keywords["constellation"]).symmetry
        return shared_mixture(model, survivors).run(**keywords)


def _smooth(
    model: Callable[..., None], keywords: Settings, steps: Steps
) -> tuple[MixturePosterior, Arrays, float, bool]:
    """The posterior, its carrier by step, the phase noise, and whether lock was lost.

    Unless the phase noise is given, a troubled window tries more of it while the evidence rises.
    """
    given, alphabet = keywords.get("phase_step_variance"), constellation(keywords["constellation"])
    trials, evidence = [], -np.inf
    for variance in _PHASE_STEP_VARIANCES if given is None else (given,):
        posterior = run_window(model, keywords | {"phase_step_variance": variance})
        if posterior.log_evidence < evidence:
            break
        period, evidence = 2 * np.pi / alphabet.symmetry, posterior.log_evidence
        carrier = _by_step(posterior, steps, period, keywords.get("noise_variance"))
        samples = keywords["received"][: len(steps.first)]
        is_lost = has_lost_lock(posterior) and _is_in_doubt(samples, carrier, alphabet)
        # The survey saw a carrier in every pool, so to take many for silence is to have lost it.
        silent = posterior.smoothed()["event"].probabilities[: len(samples), SILENT]
        is_lost |= silent[steps.span > 1].sum() > _MOST_SILENT_POOLS
        is_lost |= not np.isfinite(carrier["phase"]).all()
        trials.append((posterior, carrier, variance, is_lost))
        if not is_lost and carrier["retune"] @ steps.span < 2 + _RESTLESS * steps.span.sum():
            break
    return trials[-1]


def _demapped(
    received: np.ndarray, carrier: Arrays, alphabet: Constellation
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Given the smoothed carrier: the equalised samples, the points' probabilities, and the nearest.

    Where the carrier may be absent, no point is favoured.
    """
    equalized, noise = _equalized(received, carrier, alphabet)
    with np.errstate(invalid="ignore"):  # for missing samples
        logs = log_likelihoods(equalized, carrier["phase_sd"] ** 2, noise[:, None], alphabet.points)
    presence = carrier["presence"][:, None]
    pmf = presence * softmax(logs, axis=-1) + (1 - presence) / alphabet.size
    return equalized, pmf, alphabet.points[logs.argmax(axis=-1)]


def _hazard(
    model: Callable[..., None],
    keywords: Settings,
    posterior: MixturePosterior,
    carrier: Arrays,
    steps: Steps,
) -> np.ndarray:
    """Of a slip, by step. The mixture fixes the rotation of one burst; any other is run again alone."""
    alphabet, samples = constellation(keywords["constellation"]), keywords["received"]
    pooled_gain = {"noise_db": carrier["noise_db"] - 10 * np.log10(steps.span)}
    on_track = _demapped(samples[: len(steps.span)], carrier | pooled_gain, alphabet)[1]
    hazard = np.zeros(len(on_track))

    def errors_in(posterior: MixturePosterior, burst: slice) -> np.ndarray:
        pmf = posterior.smoothed()["symbol"].probabilities
        return symbol_errors(pmf[burst], on_track[burst], alphabet)

    for burst in _window_bursts(carrier["presence"], steps):
        pools = np.flatnonzero(steps.span[burst] > 1)
        if (
            len(pools)
            and np.ptp(pools) < len(pools)
            and burst.stop - burst.start < len(pools) + _EDGES
        ):
            continue  # It is locked from end to end.
        errors = errors_in(posterior, burst)
        if errors.min() > _UNSURE and burst != slice(0, len(hazard)):
            alone = np.full_like(samples, np.nan)
            alone[burst] = samples[burst]
            errors = errors_in(run_window(model, keywords | {"received": alone}), burst)
        hazard[burst] = slip_hazard(errors, on_track[burst], alphabet.symmetry)
    return hazard


def _window_bursts(presence: np.ndarray, steps: Steps) -> list[slice]:
    """In steps."""
    places = steps.first - steps.first[0]
    starts = np.flatnonzero(steps.afresh)
    found = []
    for start, stop in zip(starts, [*starts[1:], len(places)], strict=True):
        edges = bursts_in(np.repeat(presence[start:stop], steps.span[start:stop]))
        found += [slice(*each) for each in np.searchsorted(places, places[start] + edges)]
    return found


def _silence(received: np.ndarray, survey: Survey, alphabet: Constellation) -> Arrays:
    """The arrays by symbol of a capture that has no signal."""
    count = len(received)
    soft = np.float32 if count > _MANY else np.float64
    equalized = received.astype(np.result_type(soft, np.complex64))
    equalized *= np.repeat((1 / survey.amplitude).astype(soft), CELL)[:count]
    arrays = {
        "symbols": np.full(count, alphabet.points[0], complex),
        "equalized": equalized,
        "phase": np.zeros(count),
        "phase_sd": np.full(count, 2 * np.pi / alphabet.symmetry / np.sqrt(12), soft),
    }
    if alphabet.has_bits:
        arrays["llr"] = np.zeros((count, alphabet.bits_per_symbol), soft)
    for name in differential(np.ones((2, alphabet.size)), alphabet):
        arrays[name] = np.zeros_like(arrays["llr"])
    for name in ("presence", "retune", "hazard", "frequency", "gain_db", "noise_db"):
        arrays[name] = np.zeros(count, np.float32)
    for name in ("frequency_sd", "gain_db_sd", "noise_db_sd"):
        arrays[name] = np.zeros(count, np.float16 if "db" in name else np.float32)
    return arrays


def follow(
    model: Callable[..., None],
    received: np.ndarray,
    survey: Survey,
    steps: Steps,
    alphabet: Constellation,
    settings: Settings,
    progress_bar: bool,
) -> tuple[Arrays, list[CaptureWindow]]:
    """The carrier and the decisions, by symbol. The LLRs do not yet allow for the `hazard` of slips."""
    arrays, windows = _silence(received, survey, alphabet), []
    total, period = len(steps.first), 2 * np.pi / alphabet.symmetry
    starts = range(0, max(total - 2 * _MARGIN, min(total, 1)), WINDOW - 2 * _MARGIN)
    seconds = (
        len(starts) * WINDOW * 8 * alphabet.symmetry * 4 * alphabet.size * _SECONDS_PER_EXTENSION
    )
    if seconds > 30:
        logging.getLogger("carrierzoo").info(
            f"Following the carrier will take about {max(round(seconds / 60), 1)} min."
        )
    join, is_turning = None, alphabet.symmetry > 1 and not are_soft(received, alphabet)
    seen = np.zeros(3)
    for start in counted(starts, "following", progress_bar):
        own = steps.part(start, start + WINDOW)
        keywords = settings | model_keywords(received, survey, own, alphabet, WINDOW)
        keywords |= event_rates(*seen)
        posterior, carrier, variance, is_lost = _smooth(model, keywords, own)
        keywords["phase_step_variance"] = variance
        drift = float(carrier.pop("drift")), float(carrier.pop("drift_sd"))
        first, last = _MARGIN * bool(start), len(own.first) - _MARGIN * (start != starts[-1])
        if is_turning:
            hazard = _hazard(model, keywords, posterior, carrier, own)
            arrays["hazard"][own.first[first:last]] = hazard[first:last]
        if join is not None:
            carrier["phase"] += period * np.round(
                np.nan_to_num(join - carrier["phase"][first]) / period
            )
        join = carrier["phase"][min(last, len(own.first) - 1)]

        kept = own.part(first, last)
        within = np.arange(kept.span.sum()) - np.repeat(kept.span.cumsum() - kept.span, kept.span)
        places = np.repeat(kept.first, kept.span) + within
        # The symbol before the first is for its turn.
        wider = np.append(max(places[0] - 1, 0), places)
        carrier = {name: np.interp(wider, own.middle, each) for name, each in carrier.items()}
        equalized, pmf, nearest = _demapped(received[wider], carrier, alphabet)
        # A click may hide the carrier for a moment, and the nearest point is still the best guess.
        found = decisions(pmf, alphabet) | {"equalized": equalized, "symbols": nearest}
        for name, values in (carrier | found).items():
            arrays[name][places] = values[1:]
        follows = ~np.isin(places, own.first[own.afresh])
        for name, values in differential(pmf, alphabet).items():
            arrays[name][places[follows]] = values[follows]
        is_on = carrier["presence"] > 0.5
        seen += is_on.sum(), np.count_nonzero(np.diff(is_on)), np.nansum(carrier["retune"])
        windows.append(CaptureWindow(places[0], places[-1] + 1, *drift, variance, is_lost))
    return arrays, windows
