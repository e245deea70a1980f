"""Offsets of the carrier's frequency and of the sampling clock.

An offset f in cycles per step adds 2π f to the phase in each step.
"""

from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.typing import ArrayLike

from .checks import common_shape, require_positive
from .parameters import draw, require_one_of, require_within


def constant_cfo(
    max_cfo: ArrayLike | None = None,
    *,
    sd: ArrayLike | None = None,
    period: float | None = None,
    name: str = "cfo",
) -> jax.Array:
    """Draws an offset for the whole burst: f ~ U(−max_cfo, max_cfo), or f ~ N(0, sd²).

    Args:
        max_cfo: The bound on |f|, in cycles per step or in subcarrier spacings.
        sd: In place of `max_cfo`. An extended Kalman filter can carry a Gaussian offset.
        period: Modulo which the data show f, if the prior is wide enough for that to matter.
        name: The site's name.

    >>> import numpyro
    >>> with numpyro.handlers.seed(rng_seed=0):  # within 2 kHz, at 100,000 steps a second
    ...     bool(abs(constant_cfo(2e3 / 1e5)) <= 0.02)
    True
    """
    require_one_of(max_cfo=max_cfo, sd=sd)
    require_positive(max_cfo=max_cfo, sd=sd, period=period)
    if sd is not None:
        return draw(name, dist.Normal(0, sd), period)
    bound = cast(jax.Array, max_cfo)
    return draw(name, dist.Uniform(-bound, bound), period)


def random_walk_cfo(previous: ArrayLike, step_sd: ArrayLike, *, name: str = "cfo") -> jax.Array:
    """One step of a wandering offset: f_k = f_{k−1} + N(0, step_sd²).

    Args:
        previous: f_{k−1}, in cycles per step. `constant_cfo(…, name="initial_cfo")` starts it.
        step_sd: In cycles per step.
        name: The site's name.

    >>> import numpyro
    >>> with numpyro.handlers.seed(rng_seed=0):
    ...     offsets = random_walk_cfo(jnp.full(100_000, 0.01), step_sd=1e-4)
    >>> print(f"{offsets.mean():.4f} ± {offsets.std():.4f}")
    0.0100 ± 0.0001
    """
    require_positive(step_sd=step_sd)
    return draw(name, dist.Normal(previous, step_sd))


def drifting_cfo(
    cfo_sd: ArrayLike, drift_sd: ArrayLike, *, period: float | None = None, name: str = "cfo"
) -> tuple[jax.Array, jax.Array]:
    """Draws f and d of an offset that changes steadily, as in a satellite's pass: f_k = f + d k.

    Args:
        cfo_sd: Of f ~ N(0, cfo_sd²), in cycles per step.
        drift_sd: Of d ~ N(0, drift_sd²), in cycles per step²: Hz/s over the step rate squared.
        period: As for `constant_cfo`.
        name: The site of f. That of d is `drift`, or `<name>_drift` under another name.

    >>> import numpyro
    >>> with numpyro.handlers.seed(rng_seed=0):
    ...     cfo, drift = drifting_cfo(cfo_sd=0.01, drift_sd=1e-5)
    >>> (cfo + drift * jnp.arange(100)).shape
    (100,)
    """
    require_positive(cfo_sd=cfo_sd, drift_sd=drift_sd)
    shape = common_shape("drifting_cfo", cfo_sd=cfo_sd, drift_sd=drift_sd)
    cfo = draw(name, dist.Normal(0, cfo_sd).expand(shape), period)
    drift_name = "drift" if name == "cfo" else f"{name}_drift"
    return cfo, draw(drift_name, dist.Normal(0, drift_sd).expand(shape))


def sampling_clock_phase(
    offset_ppm: ArrayLike, index: ArrayLike, num_subcarriers: int, prefix_length: int
) -> jax.Array:
    """The phase of each OFDM subcarrier due to a sampling-clock offset, (N,), in FFT order.

    φ_m = 2π m δ (i (N + P) + P + (N − 1)/2) / N radians, for m from −N/2 and δ = offset_ppm/10⁶.
    The clocks agree at the burst's first sample. Left out are the leakage between subcarriers,
    of relative power (π m δ)²/3, and a window that slides out of its symbol.

    Args:
        offset_ppm: By how much the receiver's sampling period is the longer, in parts per million.
        index: i, that of the OFDM symbol, from zero.
        num_subcarriers: N, the size of the DFT.
        prefix_length: P, in samples.

    >>> print(f"{sampling_clock_phase(20.0, 100, 64, 16)[26]:.2f} rad")
    0.41 rad
    """
    require_positive(num_subcarriers=num_subcarriers)
    require_within(0, np.inf, prefix_length=prefix_length)
    symbol_start = jnp.asarray(index) * (num_subcarriers + prefix_length)
    middle = symbol_start + prefix_length + (num_subcarriers - 1) / 2
    delay = 1e-6 * jnp.asarray(offset_ppm) * middle
    return 2 * jnp.pi * delay[..., None] * np.fft.fftfreq(num_subcarriers)
