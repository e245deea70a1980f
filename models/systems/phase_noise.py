"""Oscillator phase noise on one carrier with pilots (Bhatti and Moeneclaey)."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.core import Tracer
from jax.typing import ArrayLike
from numpyro.contrib.control_flow import scan

from ..blocks import (
    Alphabet,
    Array,
    ComplexValues,
    Distortion,
    Positions,
    constellation as find_constellation,
    data_symbol,
    initial_phase,
    pilot_pattern,
    received_law,
    require_positive,
    single_carrier_length,
    whole_number,
)

# Wrapped onto the circle, a Gaussian this wide is uniform to one part in 10⁸.
_UNIFORM_SD = 2 * np.pi


def phase_noise(
    received: Array | None = None,
    *,
    constellation: Alphabet = "qpsk",
    noise_variance: float = 0.07,
    phase_step_variance: float = 0.0027,
    pilot_positions: Positions | None = None,
    pilots: ComplexValues | None = None,
    pilot_fraction: float = 0.1,
    prior: str = "wiener",
    dct_terms: int | None = None,
    dct_block_length: int = 400,
    num_symbols: int = 400,
    first_step: int = 0,
    front_end: Distortion | None = None,
) -> None:
    """A wandering phase, seen through pilots and data symbols.

    r_k = a_k exp(j θ_k) + w_k. Under the Wiener prior θ_0 is uniform and θ_k = θ_{k−1} + N(0, q).
    Under the DCT prior θ is the first N terms of that same process's DCT expansion.

    Args:
        received: Complex, (symbols,). None simulates.
        constellation: Of the data symbols.
        noise_variance: E|w|².
        phase_step_variance: q, in rad².
        pilot_positions: Zero-based, (pilots,). None spreads the pilots as the paper does.
        pilots: Their complex values, (pilots,). None repeats one point of the constellation.
        pilot_fraction: The share of pilots, where neither of the last two is given.
        prior: "wiener" or "dct".
        dct_terms: N, for the DCT prior and the DCT estimator, over the whole burst.
        dct_block_length: The DCT estimator splits a longer burst. No prior depends on it.
        num_symbols: The length of a simulated burst.
        first_step: In a stream, the symbols before this chunk. Pilots are counted within a chunk.
        front_end: A function that distorts the noiseless signal, such as `iq_imbalance(…)`.

    >>> from carrierzoo.inference.receivers import simulate
    >>> simulate(phase_noise, jax.random.key(0), pilot_fraction=0.2).received.shape
    (400,)
    """
    require_positive(noise_variance=noise_variance, phase_step_variance=phase_step_variance)
    length = single_carrier_length(received, num_symbols)
    layout = pilot_layout(length, constellation, pilot_positions, pilots, pilot_fraction)
    known = pilot_pattern(length, *layout)

    def observe(phase: ArrayLike, pilot: jax.Array, sample: jax.Array | None) -> None:
        signal = data_symbol(constellation, known=pilot) * jnp.exp(1j * phase)
        numpyro.sample("received", received_law(signal, noise_variance, front_end), obs=sample)

    def wiener_step(previous: ArrayLike, inputs: tuple[jax.Array, ...]) -> tuple[ArrayLike, None]:
        time, pilot, sample = inputs
        sd = jnp.where(time == 0, _UNIFORM_SD, jnp.sqrt(phase_step_variance))
        phase = numpyro.sample("phase", dist.Normal(previous, sd), infer={"period": 2 * np.pi})
        observe(phase, pilot, sample)
        return phase, None

    def dct_step(carry: None, inputs: tuple[jax.Array, ...]) -> tuple[None, None]:
        functions, pilot, sample = inputs
        observe(numpyro.deterministic("phase", mean + functions @ coefficients), pilot, sample)
        return carry, None

    if prior == "wiener":
        scan(wiener_step, 0.0, (first_step + jnp.arange(length), known, received))
    elif prior == "dct":
        terms = whole_number("dct_terms", dct_terms, most=length)
        mean = initial_phase(name="mean_phase")
        # The DCT's functions are the Wiener process's principal components; these are their spreads.
        sds = jnp.sqrt(phase_step_variance) / (2 * np.sin(np.pi * np.arange(1, terms) / 2 / length))
        coefficients = numpyro.sample("coefficients", dist.Normal(0, sds)) if terms > 1 else sds
        scan(dct_step, None, (dct_basis(length, terms)[:, 1:], known, received))
    else:
        raise ValueError(f"prior must be 'wiener' or 'dct', not {prior!r}.")


def dct_basis(length: int, terms: int) -> np.ndarray:
    """The first orthonormal functions of the type-II DCT, (length, terms)."""
    orders, times = np.arange(terms), np.arange(length)[:, None] + 0.5
    return np.sqrt(np.where(orders, 2, 1) / length) * np.cos(np.pi * orders * times / length)


def dct_pilot_positions(length: int, count: int) -> np.ndarray:
    """The positions at which the DCT's functions stay orthogonal; halves are rounded down.

    >>> dct_pilot_positions(40, 4).tolist()
    [4, 14, 24, 34]
    """
    return (length * (2 * np.arange(count) + 1) - 1) // (2 * count)


def pilot_layout(
    length: int,
    constellation: Alphabet,
    positions: Positions | None,
    pilots: ComplexValues | None,
    fraction: float,
) -> tuple[Array, Array]:
    """The pilots' positions and values, both (pilots,), with the defaults filled in and checked."""
    if positions is None:
        if not 0 < fraction <= 1:
            raise ValueError(f"pilot_fraction must be above 0 and at most 1, not {fraction}.")
        shape = () if pilots is None else np.shape(pilots)
        count = shape[0] if shape else max(round(fraction * length), 1)
        if count > length:
            raise ValueError(f"There are {count} pilots, but only {length} symbols.")
        positions = dct_pilot_positions(length, count)
    if not isinstance(positions, Tracer):
        positions = np.atleast_1d(np.asarray(positions))
        if positions.dtype.kind not in "iuf" or positions.ndim != 1 or np.any(positions % 1 != 0):
            raise ValueError("pilot_positions must be a list of whole numbers.")
        if len(outside := positions[(positions < 0) | (positions >= length)]):
            raise ValueError(
                f"pilot_positions count from 0 to {length - 1}, but one is {outside[0]:.0f}."
            )
        if len(np.unique(positions)) < len(positions):
            raise ValueError("pilot_positions names a position twice.")
    if pilots is None:
        points = find_constellation(constellation).points
        pilots = complex(points[np.argmin(np.abs(np.abs(points) - 1).round(9))])
    if np.shape(pilots) not in ((), np.shape(positions)):
        raise ValueError(
            f"There are {len(positions)} pilot_positions, but pilots has the shape {np.shape(pilots)}."
        )
    if not isinstance(pilots, Tracer):
        pilots = np.asarray(pilots)
        if pilots.dtype.kind not in "iufc" or not np.all(np.isfinite(pilots) & (pilots != 0)):
            raise ValueError("pilots must be finite numbers other than zero.")
    return positions.astype(int), pilots * np.ones(len(positions), complex)
