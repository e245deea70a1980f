"""The paper's methods as compiled passes over one burst, and their results as arrays."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ....models import constellation
from ....models.systems import UplinkLayout, mimo_ofdma
from ...numerics import take
from ...receivers import Arrays, Settings
from .detection import Observation, QrdDetector
from .filters import AntennaFilter, ExtendedKalman, UplinkTrack, track
from .links import ANTENNA_AXES, Links
from .particles import SchmidtParticles
from .start import Start, good_start

_MISSING = 1e12  # times the noise variance

FILTERS: dict[str, Callable[[Links, int], AntennaFilter]] = {
    "paper": SchmidtParticles,
    "joint-ekf": lambda links, _: ExtendedKalman(links, parallel=False, paper_start=False),
    "schmidt-ekf": lambda links, _: ExtendedKalman(links, parallel=True, paper_start=False),
    "joint-ekf-paper-start": lambda links, _: ExtendedKalman(links, False, paper_start=True),
    "schmidt-ekf-paper-start": lambda links, _: ExtendedKalman(links, True, paper_start=True),
}


class Inputs(NamedTuple):
    """One burst as compiled code takes it: the declaration's numeric keywords, and the blocks."""

    numbers: dict[str, Any]
    burst: Observation

    @classmethod
    def of(cls, received: np.ndarray, layout: UplinkLayout, settings: Settings) -> "Inputs":
        # One missing sample spreads over the whole DFT, so its antenna loses the block.
        missing = np.asarray(np.isnan(received).any(axis=-1))
        spectra = np.fft.fft(np.where(missing[..., None], 0, received), norm="ortho")
        noise = settings["noise_variance"] * np.where(missing, _MISSING, 1.0)
        known = np.asarray(settings["known_symbols"], complex)
        return cls(numbers_of(layout, settings), Observation(spectra, noise, known))  # pyright: ignore

    def links(self) -> Links:
        return Links(self.numbers, self.burst.spectra.shape[-1], self.burst.known.shape[-2])


def numbers_of(layout: UplinkLayout, settings: Settings) -> dict[str, Any]:
    """The keywords that may change without a new compilation."""
    defaults = (mimo_ofdma.__kwdefaults__ or {}).items()
    numbers = {name: settings[name] for name, usual in defaults if isinstance(usual, float)}
    numbers |= {
        name: getattr(layout, name) for name in ("prefix_length", "delay_profile", "user_powers")
    }
    numbers = {name: np.asarray(value, float) for name, value in numbers.items()}
    return numbers | {"subcarriers": layout.subcarriers}


@partial(jax.jit, static_argnums=0)
def _begin(has_data: bool, first: Inputs) -> Start:
    links, seen = first.links(), first.burst
    links.refuse_changes()
    block = QrdDetector(links, np.ones(1)).first_block(seen) if has_data else seen.given(seen.known)
    return Start(block, jax.vmap(partial(good_start, links), (ANTENNA_AXES,))(block))


@partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _proceed(
    method: str,
    alphabet: str,
    particles: int,
    beam_width: int | None,
    key: jax.Array,
    inputs: Inputs,
    start: Start,
) -> UplinkTrack:
    detector = QrdDetector(inputs.links(), constellation(alphabet).points)
    estimator = FILTERS[method](detector.links, particles)
    return track(estimator, detector, key, inputs.burst, start, beam_width)


def receive(
    method: str, alphabet: str, particles: int, beam_width: int | None, key: Any, inputs: Inputs
) -> UplinkTrack:
    """Runs a method. `beam_width` is None if every symbol is known."""
    # Compiled apart, the start serves every method and every length of burst.
    first = inputs._replace(burst=take(inputs.burst, 0))
    start = _begin(bool(np.isnan(first.burst.known).any()), first)
    return _proceed(method, alphabet, particles, beam_width, key, inputs, start)


@partial(jax.jit, static_argnums=(0, 1))
def receive_ideally(
    alphabet: str, beam_width: int, means: Any, inputs: Inputs
) -> tuple[jax.Array, ...]:
    """Decisions and equalised values, given the true states (blocks, antennas, users × size)."""
    detector = QrdDetector(inputs.links(), constellation(alphabet).points)
    detector.links.refuse_changes()
    return jax.lax.map(
        lambda each: detector.decide(detector.coupling(each[0]), each[1], beam_width),
        (means, inputs.burst),
    )


@jax.jit
def misfit(means: Any, symbols: Any, inputs: Inputs) -> jax.Array:
    """The power that the estimates leave in the samples, over the noise variance."""
    links, (spectra, noise, _) = inputs.links(), inputs.burst
    by_antenna = jax.vmap(jax.vmap(links.spectrum), (None, 0, None))
    fitted = jax.vmap(by_antenna, (None, 0, 0))(
        links.users, means.reshape(*noise.shape, *links.shape), symbols
    )
    return jnp.mean(jnp.abs(spectra - fitted.sum(axis=2)) ** 2 / noise[..., None])


@jax.jit
def gain_slopes(inputs: Inputs) -> jax.Array:
    return inputs.links().gain_slopes()


def states_of(cfo: np.ndarray, channel: np.ndarray) -> np.ndarray:
    """Offsets (blocks, antennas, users) and their channels as (blocks, antennas, users × size)."""
    parts = np.stack([np.real(channel), np.imag(channel)], axis=-1).reshape(*cfo.shape, -1)
    return np.concatenate([cfo[..., None], parts], axis=-1).reshape(*cfo.shape[:2], -1)


def sites_of(states: Any, layout: UplinkLayout) -> tuple[np.ndarray, np.ndarray]:
    """The inverse of `states_of`, for any leading axes."""
    states = np.reshape(states, (*np.shape(states)[:-1], layout.users, -1))
    channel = states[..., 1::2] + 1j * states[..., 2::2]
    return states[..., 0], channel.reshape(*states.shape[:-1], layout.transmit_antennas, -1)


def arrays_of(result: UplinkTrack, layout: UplinkLayout) -> Arrays:
    """A receiver's output."""
    cfo, channel = sites_of(result.means, layout)
    cfo_variance, parts = sites_of(np.maximum(result.variances, 0), layout)
    arrays = {"cfo": cfo, "cfo_sd": np.sqrt(cfo_variance), "symbols": np.asarray(result.symbols)}
    arrays |= {"channel": channel, "channel_sd": np.sqrt(np.real(parts) + np.imag(parts))}
    if result.equalized is not None:
        arrays["equalized"] = np.asarray(result.equalized)
    return arrays
