"""Fading and echoes. All are linear and Gaussian, so a Kalman filter can carry them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from .checks import common_shape, is_traced, require_positive
from .distributions import ComplexNormal
from .parameters import draw, require_within

# Sines of the angles of arrival. Their mean is a quadrature of J₀, exact in float64 up to π.
_ARRIVALS = np.sin(np.pi / 2 * (np.arange(6) + 0.5) / 6)
# With this damping the second-order correlation dips as far as J₀ does, to −0.40.
_DAMPING = 0.2


class Fading(NamedTuple):
    """The state of `rayleigh_fading`: the complex `gain`, and at second order the one before.

    Both have the shape of its `power`.
    """

    gain: jax.Array
    earlier: jax.Array | None = None


def rayleigh_fading(
    previous: Fading | None,
    doppler: ArrayLike,
    *,
    power: ArrayLike = 1.0,
    cfo: ArrayLike | None = None,
    order: int = 2,
    name: str = "fading",
) -> Fading:
    """One step of autoregressive fading: h_k = (1 + b) ρ h_{k−1} − b h_{k−2} + CN(0, v).

    With ρ = J₀(2π doppler) and v = (1 − ρ²)(1 − b²) power, the power and the correlation of
    neighbouring steps are those of Clarke's model. At second order b = exp(−0.8π doppler), and
    the fading has Clarke's level-crossing rate; in slow fading its correlation stays within 0.17
    of J₀ for half a Doppler period. At first order b = 0: that is the usual model in papers, but
    over many steps it fades far more slowly than Clarke's.

    Args:
        previous: The last step's result. None, before the scan, draws the stationary start at
            the sites `initial_<name>` and, at second order, `earlier_<name>`.
        doppler: The largest Doppler shift, in cycles per step, at most 0.5.
        power: E|h|². An array, such as a delay profile, gives independent gains of its shape.
        cfo: Shifts the spectrum, in cycles per step: the gain is then h_k exp(j 2π cfo k). NUTS
            mixes better so than when the offset rotates the signal afterwards.
        order: 1 or 2.
        name: The site's name.

    >>> import numpyro
    >>> with numpyro.handlers.seed(rng_seed=0):
    ...     start = rayleigh_fading(None, doppler=0.1, power=jnp.ones(1_000_000))
    ...     channel = rayleigh_fading(start, doppler=0.1)
    >>> print(f"{jnp.mean(channel.gain * start.gain.conj()).real:.1f}")
    0.9
    """
    require_positive(doppler=doppler, power=power)
    require_within(0, 0.5, doppler=doppler)
    if order not in (1, 2):
        raise ValueError(f"order must be 1 or 2, not {order!r}.")
    if previous is not None and (previous.earlier is None) != (order == 1):
        raise ValueError("rayleigh_fading needs the same order in the scan as before it.")
    shape = common_shape("rayleigh_fading", doppler=doppler, power=power, cfo=cfo)
    angle = 2 * jnp.pi * jnp.asarray(doppler)
    # 1 − J₀, in a form that keeps its digits in slow fading.
    loss = 2 * jnp.mean(jnp.sin(angle[..., None] * _ARRIVALS / 2) ** 2, axis=-1)
    turn = 1 if cfo is None else jnp.exp(2j * jnp.pi * jnp.asarray(cfo))
    correlation, variance = (1 - loss) * turn, loss * (2 - loss) * power

    if previous is None:
        gain = draw(f"initial_{name}", ComplexNormal(0, power).expand(shape))
        if order == 1:
            return Fading(gain)
        backwards = ComplexNormal(jnp.conj(correlation) * gain, variance)
        return Fading(gain, draw(f"earlier_{name}", backwards))
    if previous.earlier is None:
        return Fading(draw(name, ComplexNormal(correlation * previous.gain, variance)))
    inertia = jnp.exp(-2 * _DAMPING * angle)
    mean = (1 + inertia) * correlation * previous.gain - inertia * turn**2 * previous.earlier
    variance = variance * -jnp.expm1(-4 * _DAMPING * angle)
    return Fading(draw(name, ComplexNormal(mean, variance)), previous.gain)


def rician_fading(scattered: ArrayLike, k_factor: ArrayLike, phase: ArrayLike = 0.0) -> jax.Array:
    """Adds a direct ray to Rayleigh fading: (√K exp(j phase) + h) / √(K + 1), of unit power.

    Args:
        scattered: h, the `gain` of `rayleigh_fading` at unit power.
        k_factor: K, the direct power over the scattered power; a ratio, not in dB.
        phase: Of the direct ray at this step, in radians.

    >>> print(f"{abs(rician_fading(0j, k_factor=3.0)) ** 2:.2f}")
    0.75
    """
    require_within(0, np.inf, k_factor=k_factor)
    direct = jnp.sqrt(k_factor) * jnp.exp(1j * jnp.asarray(phase))
    return (direct + scattered) / jnp.sqrt(1 + jnp.asarray(k_factor))


def multipath(delay_profile: ArrayLike, *, name: str = "taps") -> jax.Array:
    """Draws a channel's taps for the whole burst: h_l ~ CN(0, p_l), independently.

    Args:
        delay_profile: p, (..., taps): the mean power at each delay in steps, not in dB.
        name: The site's name.

    >>> import numpyro
    >>> with numpyro.handlers.seed(rng_seed=0):
    ...     multipath(jnp.array([0.6, 0.3, 0.1])).shape
    (3,)
    """
    profile = jnp.asarray(delay_profile)
    if profile.ndim == 0 or profile.size == 0:
        raise ValueError("delay_profile must be an array with one power for each tap.")
    if not is_traced(delay_profile):
        require_positive(delay_profile=delay_profile)
    return draw(name, ComplexNormal(0, profile).to_event(1))


def delay_line(earlier: ArrayLike, sent: ArrayLike, taps: ArrayLike) -> tuple[jax.Array, jax.Array]:
    """One step through a multipath channel: y_k = Σ_l h_l x_{k−l}.

    Args:
        earlier: x_{k−1}, x_{k−2}, …, (..., taps − 1); zeros at the start of a burst.
        sent: x_k, (...), one for each line.
        taps: h, (..., taps), from `multipath` or `rayleigh_fading`. Its leading axes are
            broadcast with the lines', so one line can feed several antennas.

    Returns:
        The next step's `earlier`, and y_k.

    >>> earlier, arrived = delay_line(jnp.array([-1.0]), 1.0, jnp.array([1.0, 0.25]))
    >>> earlier.tolist(), float(arrived)
    ([1.0], 0.75)
    """
    line, taps = shifted_in(earlier, sent), jnp.asarray(taps)
    if line.shape[-1:] != taps.shape[-1:]:
        raise ValueError(
            f"delay_line needs one more tap than earlier samples, not the shapes {taps.shape} "
            f"and {jnp.shape(earlier)}."
        )
    common_shape("delay_line", lines=line, taps=taps)
    return line[..., :-1], jnp.sum(line * taps, axis=-1)


def shifted_in(earlier: ArrayLike, sent: ArrayLike) -> jax.Array:
    """The lines `earlier`, (..., length), each with its element of `sent` put in front."""
    earlier, sent = jnp.atleast_1d(jnp.asarray(earlier)), jnp.asarray(sent)
    lines = earlier.shape[:-1]
    if sent.shape != lines and (lines or sent.size != 1):
        raise ValueError(
            f"Each value sent needs a line of its own: earlier has the shape {earlier.shape}, so "
            f"the values must have the shape {lines}, not {sent.shape}."
        )
    return jnp.concatenate([sent.reshape(*lines, 1), earlier], axis=-1)
