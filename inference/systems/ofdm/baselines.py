"""What the OFDM paper is measured against, and the receiver that practice would build."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ....models.blocks import Layout, phase_step_sd
from ...numerics import take
from ...receivers import Arrays
from .link import Packet, prefix_correlation, receiver, smooth_signal, soft_decisions, unbiased

_VARIATIONAL_ROUNDS = 10


def _subcarriers(samples: Any, layout: Layout) -> jax.Array:
    return jnp.fft.fft(jnp.nan_to_num(samples[..., layout.prefix :]), norm="ortho")


@jax.jit
def _equalize(layout: Layout, gains: Any, noise_variance: Any, samples: Any) -> tuple[Any, Any]:
    """The one-tap MMSE equaliser, which drops the prefix; without its bias."""
    weights = gains.conj() / (jnp.abs(gains) ** 2 + noise_variance)
    each = partial(unbiased, layout, gain=jnp.diag(weights * gains))
    return jax.vmap(each)(_subcarriers(samples, layout) * weights)


def _one_tap(packet: Packet, phase: Any) -> Arrays:
    link, samples = packet.link, packet.received * np.exp(-1j * phase)
    return soft_decisions(packet, *_equalize(link.layout, link.gains, link.noise_variance, samples))


@receiver
def mmse(packet: Packet, truth: Arrays) -> Arrays:
    """The frequency-domain equaliser, with no distortion."""
    return _one_tap(packet, truth["phase"])


@receiver
def kalman(packet: Packet, truth: Arrays) -> Arrays:
    """The time-domain receiver with no distortion. Its `signal_bound` is eq. 44, for this channel."""
    found = jax.device_get(
        smooth_signal(packet.link, packet.received * np.exp(-1j * truth["phase"]))
    )
    arrays = soft_decisions(packet, found.equalized, found.variance)
    return arrays | {"signal": found.signal, "signal_bound": found.signal_variance.mean()}


@receiver
def common_phase(packet: Packet, truth: Arrays) -> Arrays:
    """Takes out each symbol's true common phase, and leaves the interference between subcarriers."""
    phasors = np.exp(1j * truth["phase"][:, packet.link.layout.prefix :])
    return _one_tap(packet, np.angle(phasors.mean(axis=1, keepdims=True)))


@receiver
def pilot(packet: Packet) -> Arrays:
    """ε from the second half of the prefixes; then each symbol's common phase from its pilots, if any."""
    layout, received = packet.link.layout, packet.received
    restarts, bound = packet.settings["restart_phase"], packet.settings["max_cfo"]
    parts = received[:, None] if restarts else received[None]
    cfo = [prefix_correlation(part, layout, -(-layout.prefix // 2)) for part in parts]
    cfo, times = np.clip(cfo, -bound, bound), np.arange(parts[0].size)
    phase = np.reshape(2 * np.pi * cfo[:, None] * times / layout.size, received.shape)
    seen = np.asarray(_subcarriers(received * np.exp(-1j * phase), layout))[:, layout.pilot]
    common = np.angle(np.sum(seen * np.conj(packet.link.gains[layout.pilot] * packet.pilots), 1))
    phase = phase + (common if restarts else np.unwrap(common))[:, None]
    return _one_tap(packet, phase) | {"phase": phase, "cfo": cfo if restarts else cfo[0]}


@partial(jax.jit, static_argnums=0)
def _mean_field(
    restarts: bool, link: Any, gains: Any, linewidth: Any, received: Any, pilots: Any
) -> Any:
    layout, noise = link.layout, link.noise_variance
    steps = phase_step_sd(linewidth, layout.size) * np.tri(layout.length)
    prior = steps @ steps.T

    def symbol(start: jax.Array, inputs: Any) -> tuple[jax.Array, Any]:
        samples = jnp.nan_to_num(inputs[0]) * jnp.exp(-1j * start)
        samples = samples * (jnp.arange(layout.length) >= layout.prefix)
        precision = 2 * jnp.abs(samples) ** 2 / noise
        covariance = jnp.linalg.solve(jnp.eye(layout.length) + prior * precision, prior)

        def detect(phase: jax.Array) -> Any:
            return take(_equalize(layout, gains, noise, samples[None] * (1 - 1j * phase)), 0)

        def improve(_: Any, phase: jax.Array) -> jax.Array:
            equalized, variance = detect(phase)
            pmf = jax.nn.softmax(
                -(jnp.abs(equalized[:, None] - link.points) ** 2) / variance[:, None]
            )
            expected = link.arriving(layout.grid(pmf @ link.points, inputs[1]), link.preceding)
            return covariance @ (2 * jnp.imag(samples * expected.conj()) / noise)

        phase = jax.lax.fori_loop(0, _VARIATIONAL_ROUNDS, improve, jnp.zeros(layout.length))
        return (start if restarts else start + phase[-1]), (*detect(phase), start + phase)

    return jax.lax.scan(symbol, jnp.zeros(()), (received, pilots))[1]


@receiver
def variational(packet: Packet) -> Arrays:
    """Mean-field detection of symbols and small phase noise, with no offset; the docs derive it."""
    link, settings = packet.link, packet.settings
    equalized, variance, phase = _mean_field(
        bool(settings["restart_phase"]),
        link,
        link.gains,
        float(settings["linewidth"]),
        packet.received,
        packet.pilots,
    )
    return soft_decisions(packet, equalized, variance) | {"phase": np.asarray(phase)}
