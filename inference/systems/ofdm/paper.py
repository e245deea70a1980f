"""JSCPE-MPF, the marginalised particle filter of Septier and others, over the Gaussian signal.

The particles hold the phase and ε, and share one Kalman covariance. Given a particle's phases the
signal's estimate is linear in the samples turned back, so eq. 41's average over the particles is
one Kalman smoother run on the samples turned back by their average phasor.
"""

from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ....models.systems import ofdm
from ...backend import Compiled, Effort, with_quick_phasors
from ...errors import FilterError, announce
from ...numerics import on_host
from ...program import Data
from ...receivers import Arrays, Bursts, Received
from ...smc import SMC, Filter, FilterConfig, FilterState, History, configure, trace_back
from .link import OfdmChannel, Packet, SmoothedSignal, receiver, smooth_signal, soft_decisions

NUM_PARTICLES = 100
_COLLAPSED = 3
# It is run on one stretch of unbroken phase at a time, and takes a measured channel for exact.
_AS_PUBLISHED = {"restart_phase": False, "channel_error_variance": None, "clock_sd_ppm": None}


@cache
def paper_filter(num_particles: int) -> SMC:
    return SMC(
        ofdm,
        num_particles,
        marginalize={"cfo": "conjugate"},
        proposal={"phase": "laplace"},
        resampling="residual",
    )


class _SymbolEnds(NamedTuple):
    """By OFDM symbol, what the particles say at its end (eqs. 42 and 43), and its lowest ESS."""

    phasor: Any
    phase: Any
    phase_sd: Any
    cfo: Any
    cfo_sd: Any
    ess: Any
    log_evidence: Any


def _filter(settings: FilterConfig, length: int, key: jax.Array, data: Data) -> _SymbolEnds:
    engine = Filter(settings, data, lean=True)

    def sample(state: FilterState, _: None) -> tuple[FilterState, Any]:
        return engine.partial_step(
            jax.random.fold_in(key, state.step + 1),
            state,
            lambda new, info, after, parents: (new, (History(after.path, parents), info.ess)),
        )

    def symbol(state: FilterState, _: None) -> tuple[FilterState, _SymbolEnds]:
        state, (history, ess) = jax.lax.scan(sample, state, length=length)
        weights, cfo = jnp.exp(state.log_weights), state.particles.static["cfo"]
        phases = trace_back(
            history, length - 1, jnp.arange(len(weights), dtype=jnp.int32), history.paths
        )["phase"]

        def moments(values: jax.Array) -> tuple[jax.Array, jax.Array]:
            mean = values @ weights
            return mean, jnp.sqrt((values - mean[..., None]) ** 2 @ weights)

        phasors = with_quick_phasors(lambda: jnp.exp(-1j * phases))
        phasor = phasors.real @ weights + 1j * (phasors.imag @ weights)
        return state, _SymbolEnds(
            phasor, *moments(phases), *moments(cfo), ess.min(), state.log_evidence
        )

    start = engine.init(jax.random.fold_in(key, 0))
    return jax.lax.scan(symbol, start, length=settings.plan.structure.length // length)[1]


def _track(settings: FilterConfig, length: int, key: jax.Array, data: Data) -> _SymbolEnds:
    compiled = Compiled(partial(_filter, settings, length), Effort.KERNEL, (settings, length))
    return on_host(compiled(key, [np.asarray(leaf, jnp.result_type(leaf)) for leaf in data]))


def _filter_and_smooth(
    smc: SMC, packet: Packet, link: OfdmChannel, key: jax.Array, received: np.ndarray
) -> tuple[_SymbolEnds, SmoothedSignal]:
    settings = packet.settings | _AS_PUBLISHED | {"pilots": None}
    if len(link.preceding):
        settings["preceding_samples"] = link.preceding
        settings["preceding_variance"] = link.preceding_variance
    config, data = configure(smc, settings | {"received": received, "signal": "gaussian"})
    track = _track(config, link.layout.length, key, data)
    if not np.isfinite(track.log_evidence).all():
        raise FilterError(
            "No particle can explain the samples; check their scale and the settings."
        )
    return track, jax.device_get(smooth_signal(link, received * track.phasor))


def _decode(smc: SMC, packet: Packet) -> Arrays:
    link, restarts = packet.link, packet.settings["restart_phase"]
    parts = []
    for index, received in enumerate(packet.received[:, None] if restarts else [packet.received]):
        key = jax.random.fold_in(packet.key, index) if index else packet.key
        track, smoothed = _filter_and_smooth(smc, packet, link, key, received)
        parts.append((track, smoothed))
        link = link._replace(
            preceding=link.tail(smoothed.signal[-1]),
            preceding_variance=link.tail(smoothed.signal_variance[-1]),
        )
    track, smoothed = jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)
    last = slice(None) if restarts else -1
    return soft_decisions(packet, smoothed.equalized, smoothed.variance) | {
        "signal": smoothed.signal,
        "phase": track.phase,
        "phase_sd": track.phase_sd,
        "cfo": track.cfo[last],
        "cfo_sd": track.cfo_sd[last],
        "ess": track.ess,
    }


def paper(bursts: Bursts) -> Received:
    smc = paper_filter(bursts.num_particles or NUM_PARTICLES)
    result = receiver(partial(_decode, smc))(bursts)
    if (result.arrays["ess"] < min(_COLLAPSED, smc.num_particles / 10)).any():
        announce(
            f"The filter collapsed to fewer than {_COLLAPSED} effective particles in some OFDM symbols "
            "(see the output ess), so it may be wrong and overconfident there; use more particles."
        )
    return result
