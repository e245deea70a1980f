"""Several users' offsets and fading channels in a MIMO-OFDMA uplink (Kim, Pun and Iltis)."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.contrib.control_flow import scan

from ..blocks import (
    Alphabet,
    Array,
    Distortion,
    Fading,
    data_symbol,
    draw,
    rayleigh_fading,
    received_law,
)
from .mimo_ofdma_layout import checked_layout


class _LinkStates(NamedTuple):
    """ε, (receive antennas, users), and g, (receive antennas, users, transmit antennas, taps)."""

    cfo: jax.Array
    channel: Fading


def mimo_ofdma(
    received: Array | None = None,
    *,
    constellation: Alphabet | None = "qpsk",
    noise_variance: float = 0.1,
    prefix_length: int | None = None,
    max_cfo: float = 0.1,
    delay_profile: Sequence[float] | Array = (0.6, 0.4),
    subcarriers: Sequence[Sequence[int]] | Array | None = None,
    known_symbols: Array | None = None,
    user_powers: Sequence[float] | Array | None = None,
    doppler: float = 1e-3,
    cfo_correlation: float = 0.9999,
    cfo_step_variance: float = 1e-5,
    allocation: str = "interleaved",
    allocation_seed: int = 0,
    num_blocks: int = 4,
    num_users: int = 3,
    num_transmit_antennas: int = 1,
    num_receive_antennas: int = 1,
    num_subcarriers: int = 16,
    subcarriers_per_user: int = 4,
    front_end: Distortion | None = None,
    assume_data: bool = False,
) -> None:
    """Users on their own subcarriers, each with a drifting offset and a fading MIMO channel.

    At each receive antenna, for user k, block n and sample t, with ρ = (N + prefix) / N:

        ε_k(n) = α_ε ε_k(n−1) + N(0, η)
        g_k(n) = α_h exp(j 2π ρ ε_k(n−1)) g_k(n−1) + CN(0, (1 − α_h²) p)
        r_t(n) = Σ_k exp(j 2π ε_k(n) t / N) [D_k(n) g_k(n)]_t + CN(0, σ²)

    g holds the taps with the accumulated phase in them, and D convolves them with the user's block.

    Args:
        received: Complex, (blocks, receive antennas, N), without the prefix. None simulates.
        constellation: Of the data symbols. None declares that all symbols are known.
        noise_variance: σ² = E|w|² of one sample. A user's antennas share unit energy a subcarrier.
        prefix_length: In samples. None is N/8.
        max_cfo: ε is uniform within ± this before the first block, in subcarrier spacings.
        delay_profile: p, the mean power of each tap, (taps,).
        subcarriers: Zero-based, in FFT order, (users, Nk). None follows `allocation`.
        known_symbols: Of unit mean energy, (blocks, users, transmit antennas, Nk); NaN is data.
        user_powers: Factors on p, (users,). None is 1 for all.
        doppler: The Doppler shift times the length of a block; α_h = J0(2π doppler).
        cfo_correlation: α_ε.
        cfo_step_variance: η, in subcarrier spacings².
        allocation: "interleaved", "sub-band" or "random".
        allocation_seed: Fixes the random allocation.
        num_blocks: This and the sizes below count only where no array shows them.
        num_users: K.
        num_transmit_antennas: Of each user.
        num_receive_antennas: Of the base station.
        num_subcarriers: N.
        subcarriers_per_user: Nk.
        front_end: A function that distorts the noiseless signal, (receive antennas, N).
        assume_data: Declares data symbols without looking for NaN in `known_symbols`, so that
            compiled code serves bursts with other pilots too.

    >>> from carrierzoo.inference.receivers import simulate
    >>> simulate("mimo-ofdma", jax.random.key(0)).received.shape
    (4, 1, 16)
    """
    layout = checked_layout(**locals())
    size, links = layout.num_subcarriers, (layout.receive_antennas, layout.users)
    taps = len(layout.delay_profile)
    powers = layout.user_powers[:, None, None] * jnp.maximum(layout.delay_profile, 1e-12)
    powers = jnp.broadcast_to(powers, (*links, layout.transmit_antennas, taps))
    fade = partial(rayleigh_fading, doppler=doppler, power=powers, order=1, name="channel")
    stretch = (size + layout.prefix_length) / size
    users = np.arange(layout.users)[:, None]
    delays = jnp.exp(-2j * np.pi * np.arange(taps)[:, None] * layout.subcarriers[:, None] / size)

    first_cfo = draw("initial_cfo", dist.Uniform(-max_cfo, max_cfo).expand(links))
    first_channel = fade(None)

    def step(carry: _LinkStates, inputs: tuple[jax.Array, ...]) -> tuple[_LinkStates, None]:
        (cfo, channel), (symbols, samples) = carry, inputs
        channel = fade(channel, cfo=stretch * cfo[..., None, None])
        wander = numpyro.sample("cfo_step", dist.Normal(0, cfo_step_variance**0.5).expand(links))
        cfo = jnp.asarray(numpyro.deterministic("cfo", cfo_correlation * cfo + wander))
        if layout.has_data and constellation is not None:
            with numpyro.plate_stack("symbol", list(layout.symbol_shape)):
                symbols = data_symbol(constellation, known=symbols)

        response = jnp.einsum("qkpl,kln->qkpn", channel.gain, delays)
        own = sum(jnp.unstack(response * symbols, axis=2))  # XLA's own complex sum is slow
        spectra = jnp.zeros((*links, size), complex).at[:, users, layout.subcarriers].set(own)
        faded = jnp.fft.ifft(spectra) * np.sqrt(size / layout.transmit_antennas)
        ramp = jnp.exp(1j * (cfo[..., None] * (2 * np.pi * np.arange(size) / size)))
        signal = sum(jnp.unstack(ramp * faded, axis=1))
        numpyro.sample("received", received_law(signal, noise_variance, front_end), obs=samples)
        return _LinkStates(cfo, channel), None

    scan(
        step, _LinkStates(first_cfo, first_channel), (known_symbols, received), length=layout.blocks
    )
