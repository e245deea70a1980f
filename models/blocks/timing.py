"""A symbol clock that is off, seen through the pulse. Times are in symbols."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from .channel import shifted_in
from .checks import common_shape, whole_number
from .parameters import require_within

# sin(x)/x in powers of x², the highest first. Below x = 0.5 that is exact in float64.
_SINC_SERIES = (1 / np.cumprod([1.0] + [-2 * n * (2 * n + 1) for n in range(1, 7)]))[::-1].tolist()


def _sinc(time: jax.Array) -> jax.Array:
    """Not `jnp.sinc`, whose derivatives lose all their digits just beside zero."""
    angle = jnp.pi * time
    near = jnp.abs(angle) < 0.5
    small, large = jnp.where(near, angle, 0), jnp.where(near, 1, angle)
    series = jnp.zeros_like(angle)
    for coefficient in _SINC_SERIES:
        series = series * small**2 + coefficient
    return jnp.where(near, series, jnp.sin(large) / large)


def raised_cosine(time: jax.Array, rolloff: ArrayLike) -> jax.Array:
    """p(t) = sinc(t) cos(π β t) / (1 − (2 β t)²), in a form that has no 0/0 at t = ±1/(2β)."""
    scaled = time * rolloff
    return _sinc(time) * np.pi / 4 * (_sinc(0.5 - scaled) + _sinc(0.5 + scaled))


def timing_offset(
    earlier: ArrayLike,
    symbol: ArrayLike,
    delay: ArrayLike,
    *,
    rolloff: ArrayLike = 0.35,
    samples_per_symbol: int = 1,
) -> tuple[jax.Array, jax.Array]:
    """One symbol's samples of raised-cosine pulses: y_{k,m} = Σ_l a_{k−l} p(l − D + m/S − τ).

    The sum runs over a line of L symbols, and the pulse is cut off beyond it. As a pulse begins
    before its peak, the samples lag by D = L // 2 steps: without a delay, y_{k,0} is a_{k−D}.
    After a matched filter, the noise of samples less than a symbol apart is correlated, which
    `ComplexNormal` leaves out.

    Args:
        earlier: a_{k−1}, a_{k−2}, …, (..., L − 1); complex zeros at the start of a burst.
        symbol: a_k, (...), from `data_symbol`.
        delay: τ, by how many symbols the pulses are late; a number or a site. Keep it well
            below L/2.
        rolloff: β, from 0 to 1.
        samples_per_symbol: S, a whole number.

    Returns:
        The next step's `earlier`, and the samples: (..., S), or (...) if S is 1.

    >>> earlier, samples = timing_offset(jnp.array([0.0, 1.0, 0.0]), 0.0, 0.5, samples_per_symbol=2)
    >>> print(earlier, f"{samples[0]:.2f} {samples[1]:.2f}")
    [0. 0. 1.] 0.62 1.00
    """
    require_within(0, 1, rolloff=rolloff)
    require_within(-np.inf, np.inf, delay=delay)
    count = whole_number("samples_per_symbol", samples_per_symbol)
    line = shifted_in(earlier, symbol)
    common_shape("timing_offset", symbol=symbol, delay=delay, rolloff=rolloff)
    length = line.shape[-1]
    times = np.arange(length) - length // 2 + np.arange(count)[:, None] / count
    delay, rolloff = (jnp.asarray(each)[..., None, None] for each in (delay, rolloff))
    samples = jnp.sum(
        raised_cosine(jnp.subtract(times, delay), rolloff) * line[..., None, :], axis=-1
    )
    return line[..., :-1], samples[..., 0] if count == 1 else samples
