"""What the paper's filter and the baselines start from: the declaration's linear maps."""

from collections.abc import Callable
from functools import wraps
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers
from scipy.special import softmax

from ....models import ComplexNormal, constellation
from ....models.blocks import Layout, propagate
from ....models.systems import checked_burst, ofdm
from ...numerics import take
from ...program import peel, running_model
from ...receivers import Arrays, Bursts, Received, Settings, decisions

DEFAULTS: Settings = dict(ofdm.__kwdefaults__ or {})
_MISSING_VARIANCE = 1e12  # the noise on a missing sample, as a multiple of that on the others
# The last two are the errors of a measured channel, which these receivers take to be zero.
_SITES = ("received", "symbol", "cfo", "phase_steps", "preceding", "channel_error", "clock_ppm")


class OfdmChannel(NamedTuple):
    """The channel of one OFDM symbol as a receiver knows it.

    Attributes:
        response: (N,); ones if the channel is given as taps.
        preceding: The mean of the samples sent before the symbol, (taps − 1,).
        preceding_variance: Of each of them.
    """

    layout: Layout
    points: Any
    taps: Any
    response: Any
    preceding: Any
    preceding_variance: Any
    noise_variance: Any

    def arriving(self, grid: Any, preceding: Any) -> jax.Array:
        return propagate(self.layout, grid, self.taps, self.response, preceding, None, 0)[1]

    def maps(self) -> tuple[jax.Array, jax.Array]:
        """The slopes of the arriving samples: in the subcarriers, and in the preceding samples."""
        grid = jnp.zeros(self.layout.size, complex)
        both = jax.jacfwd(self.arriving, (0, 1), holomorphic=True)
        return both(grid, jnp.asarray(self.preceding, complex))

    def tail(self, samples: Any) -> Any:
        """The part of a symbol's `samples` that precedes the next one."""
        return samples[len(samples) - len(self.preceding) :]

    @property
    def gains(self) -> np.ndarray:
        """The whole channel's gain on each subcarrier, (N,)."""
        return np.fft.fft(self.taps, self.layout.size) * self.response


class Packet(NamedTuple):
    """One burst, with the defaults filled in to its `settings`."""

    key: jax.Array
    received: np.ndarray
    link: OfdmChannel
    pilots: np.ndarray
    settings: Settings


def packet(key: jax.Array, received: np.ndarray, given: Settings) -> Packet:
    given = {name: value for name, value in given.items() if value is not None}
    settings = DEFAULTS | given
    count, layout = checked_burst(settings | {"received": received})
    if "channel" not in given and "frequency_response" not in given:
        raise ValueError("This ofdm receiver needs the setting channel or frequency_response.")
    taps = np.asarray(given.get("channel", [1]), complex)
    preceding = np.asarray(given.get("preceding_samples", np.zeros(len(taps) - 1)), complex)
    link = OfdmChannel(
        layout,
        constellation(settings["constellation"]).points,
        taps,
        np.asarray(given.get("frequency_response", np.ones(layout.size)), complex),
        preceding,
        np.full(len(preceding), settings["preceding_variance"], float),
        np.float64(settings["noise_variance"]),
    )
    pilots = np.broadcast_to(given.get("pilots", 1), (count, len(layout.pilot))).astype(complex)
    return Packet(key, received, link, pilots, settings)


def _refuse_changes(received: np.ndarray, settings: Settings, is_genie: bool) -> None:
    """Traces the declaration, and refuses whatever in it a `OfdmChannel` does not describe."""
    model = handlers.trace(handlers.seed(ofdm, 0))
    with running_model(validates=True):
        jax.eval_shape(lambda: model(received, **settings | {"signal": "constellation"}))
    distribution = peel(model.trace["received"]["fn"])[0]
    sites = [name for name, site in model.trace.items() if site["type"] == "sample"]
    changes = [f"the site {name!r}" for name in sites if name not in _SITES]
    if type(distribution) is not ComplexNormal or distribution.rotation is None:
        changes.append("a front_end, or noise that is not Gaussian")
    if settings.get("known_symbols") is not None and not is_genie:
        changes.append("known_symbols")
    if changes:
        raise ValueError(f"This ofdm receiver cannot allow for {changes[-1]}; use best.")


def _copied(leaf: Any) -> Any:
    return np.array(leaf) if isinstance(leaf, np.ndarray) else leaf


def receiver(decode: Callable[..., Arrays]) -> Callable[..., Received]:
    """Makes a method, or a genie, of a function of one packet and, for a genie, its truth."""

    @wraps(decode)
    def run(bursts: Bursts, *truth: Arrays) -> Received:
        results = []
        for index, burst in enumerate(bursts):
            each, own = packet(*burst), [take(arrays, index) for arrays in truth]
            if index == 0:
                _refuse_changes(*burst[1:], bool(truth))
            # Single precision cannot tell a certain symbol from its noise at 40 dB. JAX keeps a NumPy
            # array in the precision of its first trace, so none is shared with the caller's traces.
            with jax.enable_x64(True):
                results.append((decode(*jax.tree.map(_copied, (each, *own))), None))
        return Received.stack(results)

    return run


def unbiased(layout: Layout, grid: Any, gain: Any) -> tuple[jax.Array, jax.Array]:
    """Data symbols and the variance of their errors, from a linear MMSE estimate of white subcarriers.

    `gain` (N, N) is the slope of that estimate, `grid`, in the true subcarriers.
    """
    codes = jax.jacfwd(layout.grid, holomorphic=True)(jnp.zeros(layout.width, complex))
    own = jnp.maximum(jnp.sum(codes.conj() * (gain @ codes), axis=0).real, 1e-30)
    variance = 1 / own - 1 / jnp.sum(jnp.abs(codes) ** 2, axis=0)
    return codes.conj().T @ grid / own, jnp.maximum(variance, 1e-15)


class SmoothedSignal(NamedTuple):
    """The sent samples and their variances, (..., prefix + N); and the data symbols and theirs."""

    signal: Any
    signal_variance: Any
    equalized: Any
    variance: Any


@jax.jit
def smooth_signal(link: OfdmChannel, samples: Any) -> SmoothedSignal:
    """Eq. 41 without distortion: the Kalman estimate of each symbol of the white Gaussian signal.

    `samples` are (OFDM symbols, prefix + N). Each symbol hands its last samples on to the next.
    """
    layout, (channel, echo) = link.layout, link.maps()
    modulation = jax.jacfwd(layout.modulate, holomorphic=True)(jnp.zeros(layout.size, complex))
    own = channel @ channel.conj().T

    def symbol(before: Any, samples: jax.Array) -> tuple[Any, SmoothedSignal]:
        noise = link.noise_variance * jnp.where(jnp.isnan(samples), _MISSING_VARIANCE, 1)
        root = jnp.linalg.cholesky(own + (echo * before[1]) @ echo.conj().T + jnp.diag(noise))
        columns = jnp.column_stack([jnp.nan_to_num(samples) - echo @ before[0], channel])
        white = jax.scipy.linalg.solve_triangular(root, columns, lower=True)
        products = white[:, 1:].conj().T @ white
        grid, gain = products[:, 0], products[:, 1:]
        signal = modulation @ grid
        variance = jnp.sum((modulation - modulation @ gain) * modulation.conj(), axis=1).real
        result = SmoothedSignal(signal, variance, *unbiased(layout, grid, gain))
        return (link.tail(signal), link.tail(variance)), result

    return jax.lax.scan(symbol, (link.preceding, link.preceding_variance), samples)[1]


def soft_decisions(packet: Packet, equalized: Any, variance: Any) -> Arrays:
    """`symbols`, `llr` and `equalized`, for soft values with circular Gaussian errors."""
    alphabet = constellation(packet.settings["constellation"])
    distance = np.abs(np.asarray(equalized)[..., None] - alphabet.points) ** 2
    pmf = softmax(-distance / np.asarray(variance)[..., None], axis=-1)
    return decisions(pmf, alphabet) | {"equalized": np.asarray(equalized)}


def repeats(received: np.ndarray, layout: Layout, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The prefixes' last `count` samples, and those that repeat them; zero where either is missing."""
    first = received[:, layout.prefix - count : layout.prefix]
    second = received[:, layout.length - count :]
    present = ~np.isnan(first + second)
    return np.where(present, first, 0), np.where(present, second, 0)


def prefix_correlation(received: np.ndarray, layout: Layout, clean: int) -> float:
    """ε modulo 1, from how the last `clean` samples of the prefixes have turned when they repeat."""
    return float(np.angle(np.vdot(*repeats(received, layout, clean))) / (2 * np.pi))
