"""The mixture on one window of steps: the carrier, whether it was there, and whether it slipped."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ....models import Constellation, bursty_carrier, constellation
from ....models.systems import RETUNED_UP, SILENT
from ...errors import collected_problems
from ...mixture import MixturePosterior, has_lost_lock
from ...receivers import Arrays, Settings, shared_mixture
from .detection import CARRIER, demapped, equalize
from .slips import slip_hazard, symbol_errors
from .steps import WINDOW, Steps
from .survey import CELL, SHORTEST_GAP, bursts_in, wrapped
from .variants import are_soft

_PHASE_STEP_VARIANCES = (1e-3, 1e-2, 5e-2)
_RESTLESS = 1 / 100  # retunes per symbol, beyond which they may stand in for phase noise
_MOST_SILENT_POOLS = 8
_RAREST = 0.01  # of an event's prior probability; far below that, the mixture would prune it unseen
_LONGEST_FADE, _NEVER = 4 * CELL, 1e-30
_EDGES = 8 * CELL  # symbols that stay single at the two ends of a locked burst
_UNSURE = 0.01  # A doubt of a burst's rotation above this is worth another run.
_DEVIATIONS_PER_SLIP, _LOST = 6, 7.0
_SECOND_LOOK = 4  # times the survivors

_Run = Callable[[Settings], MixturePosterior]


class WindowTrack(NamedTuple):
    """`carrier` is by step, and from the `posterior` under these `keywords`."""

    posterior: MixturePosterior
    keywords: Settings
    carrier: Arrays
    is_lost: bool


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


def run_window(model: Callable[..., None], keywords: Settings, effort: int = 1) -> MixturePosterior:
    """Each rotation of the constellation has its own survivors. One warning will name all problems."""
    with collected_problems():
        survivors = effort * constellation(keywords["constellation"]).symmetry
        return shared_mixture(model, survivors).run(**keywords)


def _by_step(posterior: MixturePosterior, steps: Steps, keywords: Settings) -> Arrays:
    """The smoothed carrier, with a phase that keeps to one of its M branches."""
    found, count = posterior.smoothed(), len(steps.first)
    period = 2 * np.pi / constellation(keywords["constellation"]).symmetry
    events = found["event"].probabilities[:count]
    carrier = {
        "noise_db": np.full(count, 10 * np.log10(keywords.get("noise_variance") or 1)),
        "noise_db_sd": np.zeros(count),
        "presence": np.where(steps.span > 1, 1, np.clip(1 - events[:, SILENT], 0, 1)),
        "retune": events[:, RETUNED_UP:].sum(axis=1) / steps.span,
    }
    for name in found.keys() & CARRIER:
        carrier |= {name: found[name].mean[:count], f"{name}_sd": found[name].sd[:count]}
    phase, frequency = carrier["phase"], carrier["frequency"]
    advance = np.pi * (frequency[1:] + frequency[:-1]) * np.diff(steps.middle) * ~steps.afresh[1:]
    turns = advance + wrapped(np.diff(phase) - advance, period)
    return carrier | {
        "unbroken": carrier["presence"],
        "phase": wrapped(phase[0], period) + np.cumsum(np.append(0, turns)),
        "drift": found["drift"].mean,
        "drift_sd": found["drift"].sd,
    }


def _is_in_doubt(samples: np.ndarray, carrier: Arrays, alphabet: Constellation) -> bool:
    """Whether a misfit is large enough to spoil symbols, which a strong burst's ramp is not."""
    distances = np.abs(equalize(samples, carrier, alphabet)[0][:, None] - alphabet.points).min(
        axis=1
    )
    errors = np.nan_to_num(distances**2) * carrier["presence"]
    spacing = np.sort(np.abs(alphabet.points[:, None] - alphabet.points), axis=1)[:, 1].min()
    return np.convolve(errors, np.ones(CELL) / CELL).max() > spacing**2 / 32


def _smooth(run: _Run, keywords: Settings, steps: Steps) -> WindowTrack:
    """Unless the phase noise is given, a troubled window tries more of it while the evidence rises."""
    given, alphabet = keywords.get("phase_step_variance"), constellation(keywords["constellation"])
    trials, evidence = [], -np.inf
    for variance in _PHASE_STEP_VARIANCES if given is None else (given,):
        keywords = keywords | {"phase_step_variance": variance}
        posterior = run(keywords)
        if posterior.log_evidence < evidence:
            break
        evidence, carrier = posterior.log_evidence, _by_step(posterior, steps, keywords)
        samples = keywords["received"][: len(steps.first)]
        is_lost = has_lost_lock(posterior) and _is_in_doubt(samples, carrier, alphabet)
        # The survey saw a carrier in every pool, so to take many for silence is to have lost it.
        silent = posterior.smoothed()["event"].probabilities[: len(samples), SILENT]
        is_lost |= silent[steps.span > 1].sum() > _MOST_SILENT_POOLS
        is_lost |= not np.isfinite(carrier["phase"]).all()
        trials.append(WindowTrack(posterior, keywords, carrier, bool(is_lost)))
        if not is_lost and carrier["retune"] @ steps.span < 2 + _RESTLESS * steps.span.sum():
            break
    return trials[-1]


def _window_bursts(presence: np.ndarray, steps: Steps, gap: int = SHORTEST_GAP) -> list[slice]:
    """In steps. Gaps of fewer than `gap` symbols are bridged."""
    places = steps.first - steps.first[0]
    starts = np.flatnonzero(steps.afresh)
    found = []
    for start, stop in zip(starts, [*starts[1:], len(places)], strict=True):
        edges = bursts_in(np.repeat(presence[start:stop], steps.span[start:stop]), gap)
        found += [slice(*each) for each in np.searchsorted(places, places[start] + edges)]
    return found


def _through_fades(run: _Run, track: WindowTrack, steps: Steps) -> WindowTrack:
    """A short gap is a fade, which keeps the phase, if a carrier that stays on passes the check of fit.

    A weak carrier does; a strong one's gap is far outside its noise. `presence` stays as it was.
    """
    keywords, presence = track.keywords, track.carrier["presence"]
    bursts = _window_bursts(presence, steps, _LONGEST_FADE)
    if not any(np.sum(1 - presence[burst][CELL:-CELL]) > 1 for burst in bursts):
        return track
    inside, afresh = np.zeros(WINDOW, bool), keywords["pooling"].afresh.copy()
    for burst in bursts:
        inside[burst] = afresh[burst.start] = True
    keywords = keywords | {
        "received": np.where(inside, keywords["received"], np.nan),
        "pooling": keywords["pooling"]._replace(afresh=afresh),
        "switch_probability": _NEVER,
    }
    if has_lost_lock(posterior := run(keywords)):
        return track
    carrier, inside = _by_step(posterior, steps, keywords), inside[: len(presence)]
    for name in carrier.keys() - {"drift", "drift_sd", "phase", "presence"}:
        carrier[name] = np.where(inside, carrier[name], track.carrier[name])
    return WindowTrack(posterior, keywords, carrier | {"presence": presence}, track.is_lost)


def _hazard(run: _Run, track: WindowTrack, steps: Steps) -> np.ndarray:
    """Of a slip, by step. The mixture fixes the rotation of one burst; any other is run again alone."""
    (posterior, keywords, carrier, _), hazard = track, np.zeros(len(steps.span))
    alphabet, samples = constellation(keywords["constellation"]), keywords["received"]
    if alphabet.symmetry == 1 or are_soft(samples, alphabet):
        return hazard
    noise_db = carrier["noise_db"] - 10 * np.log10(steps.span)
    carrier = carrier | {"noise_db": noise_db, "presence": carrier["unbroken"]}
    on_track = demapped(samples[: len(hazard)], carrier, alphabet)[1]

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
            errors = errors_in(run(keywords | {"received": alone}), burst)
        hazard[burst] = slip_hazard(errors, on_track[burst], alphabet.symmetry)
    # While no sample holds it, the phase spreads further than few survivors can follow: they gave
    # 0.12 for a slip of probability 0.5. So there a wide phase counts as lost.
    is_wide = carrier["phase_sd"] > 2 * np.pi / alphabet.symmetry / _DEVIATIONS_PER_SLIP
    return np.where(np.isnan(samples[: len(hazard)]) & is_wide, _LOST, hazard)


def track_window(model: Callable[..., None], keywords: Settings, steps: Steps) -> WindowTrack:
    """Its carrier has the `hazard` of a slip too, and `unbroken`, a presence that lasts through fades.

    Few survivors are quick, but at their limit they may merge across a slip, and so invent one. A
    likely slip is therefore looked at again with more.
    """

    def tracked(effort: int) -> WindowTrack:
        run = partial(run_window, model, effort=effort)
        track = _through_fades(run, _smooth(run, keywords, steps), steps)
        return track._replace(carrier=track.carrier | {"hazard": _hazard(run, track, steps)})

    track = tracked(1)
    bursts = _window_bursts(track.carrier["unbroken"], steps)
    inner = sum(track.carrier["hazard"][each][2 * CELL : -2 * CELL].sum() for each in bursts)
    return tracked(_SECOND_LOOK) if inner > _UNSURE else track
