"""What mixers, amplifiers and neighbours do to a complex baseband signal of unit power."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.typing import ArrayLike

from .checks import common_shape, require_positive
from .distributions import ComplexNormal
from .parameters import Parameter, draw, known_or_drawn, require_within

Distortion = Callable[[ArrayLike], jax.Array]
"""From a noiseless complex signal of any shape to what a radio makes of it, in the same shape."""


def received_law(
    signal: ArrayLike,
    noise_variance: ArrayLike,
    front_end: Distortion | None,
    rotation: ArrayLike | None = None,
) -> ComplexNormal:
    """The law of front_end(signal exp(j rotation)) + w, with E|w|² = `noise_variance`."""
    if front_end is None:
        return ComplexNormal(signal, noise_variance, rotation=rotation)
    if not callable(front_end):
        raise ValueError(
            f"front_end must be a function of the signal, such as iq_imbalance(…), not {front_end!r}."
        )
    arriving = signal if rotation is None else signal * jnp.exp(1j * rotation)
    distorted = front_end(arriving)
    if distorted is None or jnp.shape(distorted) != jnp.shape(arriving):
        raise ValueError(
            f"front_end must return the shape that it is given, {jnp.shape(arriving)}, not "
            f"{None if distorted is None else jnp.shape(distorted)}."
        )
    return ComplexNormal(distorted, noise_variance)


def iq_imbalance(gain_db: Parameter, skew: Parameter, *, name: str = "iq") -> Distortion:
    """A quadrature mixer whose branches differ: I + jQ becomes I + j g (Q cos φ − I sin φ).

    That is μ x + ν x*, with μ = (1 + g e^{−jφ})/2 and ν = (1 − g e^{jφ})/2, so the image
    rejection is (1 + 2g cos φ + g²) / (1 − 2g cos φ + g²).

    Call it before the scan. It returns the function to apply to the signal. A parameter that is
    given as a distribution is drawn at the site `<name>_<parameter>`.

    Args:
        gain_db: 20 log₁₀ g, the Q branch's gain over the I branch's.
        skew: φ, the error of the right angle between them, in radians.
        name: The start of the sites' names.

    >>> mixer = iq_imbalance(gain_db=1.0, skew=0.0)
    >>> print(f"{complex(mixer(1 + 1j)):.3f}")
    1.000+1.122j
    """
    shape = common_shape("iq_imbalance", gain_db=gain_db, skew=skew)
    gain = 10 ** (known_or_drawn(f"{name}_gain_db", gain_db, shape=shape) / 20)
    angle = known_or_drawn(f"{name}_skew", skew, shape=shape)
    direct, leaked = gain * jnp.cos(angle), gain * jnp.sin(angle)
    return lambda x: jnp.real(x) + 1j * (direct * jnp.imag(x) - leaked * jnp.real(x))


def dc_offset(level_dbc: ArrayLike, *, name: str = "dc") -> jax.Array:
    """Draws the constant that a mixer's leakage adds to every sample: c ~ CN(0, 10^(level/10)).

    Args:
        level_dbc: E|c|², in dB over a signal of unit power.
        name: The site's name.

    >>> import numpyro
    >>> with numpyro.handlers.seed(rng_seed=0):
    ...     offsets = dc_offset(jnp.full(100_000, -20.0))
    >>> print(f"{jnp.mean(abs(offsets) ** 2):.3f}")
    0.010
    """
    require_within(-np.inf, np.inf, level_dbc=level_dbc)
    return draw(name, ComplexNormal(0, 10 ** (jnp.asarray(level_dbc) / 10)))


def rapp_amplifier(
    backoff_db: Parameter, smoothness: Parameter = 2.0, *, name: str = "amplifier"
) -> Distortion:
    """A solid-state amplifier's compression (Rapp): x becomes x / (1 + (|x|/A)^(2p))^(1/(2p)).

    It has no memory, and leaves the phase alone.

    Call it before the scan. It returns the function to apply to the signal. A parameter that is
    given as a distribution is drawn at the site `<name>_<parameter>`.

    Args:
        backoff_db: 20 log₁₀ A, the saturated power over that of a signal of unit power.
        smoothness: p, above zero. A large one is a hard limiter.
        name: The start of the sites' names.

    >>> amplifier = rapp_amplifier(backoff_db=6.0, smoothness=2.0)
    >>> print(f"{amplifier(0.1):.3f} {amplifier(1.0):.3f} {amplifier(100.0):.3f}")
    0.100 0.985 1.995
    """
    shape = common_shape("rapp_amplifier", backoff_db=backoff_db, smoothness=smoothness)
    log_saturation = known_or_drawn(f"{name}_backoff_db", backoff_db, shape=shape) * np.log(10) / 10
    knee = known_or_drawn(f"{name}_smoothness", smoothness, shape=shape)
    require_positive(smoothness=knee)

    def amplify(signal: ArrayLike) -> jax.Array:
        power = jnp.real(signal) ** 2 + jnp.imag(signal) ** 2
        # In logs a hard knee does not overflow; the floor keeps the gradient finite at zero.
        drive = knee * (jnp.log(jnp.maximum(power, 1e-30)) - log_saturation)
        return jnp.exp(-jax.nn.softplus(drive) / (2 * knee)) * signal

    return amplify


def saleh_amplifier(
    backoff_db: Parameter,
    am_pm: Parameter = np.pi / 3,
    am_pm_beta: Parameter = 1.0,
    *,
    compress: bool = True,
    name: str = "tube",
) -> Distortion:
    """A travelling-wave tube (Saleh): x becomes x exp(j α u / (1 + β u)) / (1 + u), u = |x/A|².

    A small signal passes unchanged. The output is greatest at |x| = A, where it is A/2, and is
    rotated there by α/(1 + β): 30° by default. The tube has no memory.

    Call it before the scan. It returns the function to apply to the signal. A parameter that is
    given as a distribution is drawn at the site `<name>_<parameter>`.

    Args:
        backoff_db: 20 log₁₀ A, the input power that saturates over that of a signal of unit power.
        am_pm: α, in radians.
        am_pm_beta: β, at least zero.
        compress: False leaves out the division by 1 + u, which gives AM/PM alone.
        name: The start of the sites' names.

    >>> saturated = saleh_amplifier(backoff_db=0.0)(1.0)
    >>> print(f"{abs(saturated):.2f} at {jnp.angle(saturated, deg=True):.0f}°")
    0.50 at 30°
    """
    given = {"backoff_db": backoff_db, "am_pm": am_pm, "am_pm_beta": am_pm_beta}
    shape = common_shape("saleh_amplifier", **given)
    backoff, alpha, beta = (
        known_or_drawn(f"{name}_{key}", value, shape=shape) for key, value in given.items()
    )
    require_within(0, np.inf, am_pm_beta=beta)

    def amplify(signal: ArrayLike) -> jax.Array:
        drive = (jnp.real(signal) ** 2 + jnp.imag(signal) ** 2) * 10 ** (-backoff / 10)
        turned = jnp.exp(1j * alpha * drive / (1 + beta * drive)) * signal
        return turned / (1 + drive) if compress else turned

    return amplify


def impulsive_noise(
    noise_variance: ArrayLike, probability: ArrayLike, ratio_db: ArrayLike, *, name: str = "impulse"
) -> jax.Array:
    """This step's E|w|² under Bernoulli-Gaussian noise: σ² (1 + b 10^(ratio/10)), b ~ Bernoulli.

    Give the result to `ComplexNormal`. The site holds b, which filters and NUTS sum out.

    Args:
        noise_variance: σ², the background's E|w|².
        probability: That an impulse hits a sample.
        ratio_db: An impulse's power over the background's.
        name: The site's name.

    >>> import numpyro
    >>> with numpyro.handlers.seed(rng_seed=0):
    ...     variances = impulsive_noise(0.01, jnp.full(1000, 0.05), ratio_db=20)
    >>> print(f"{variances.min():.2f} {variances.max():.2f}")
    0.01 1.01
    """
    require_positive(noise_variance=noise_variance)
    require_within(0, 1, probability=probability)
    require_within(-np.inf, np.inf, ratio_db=ratio_db)
    shape = common_shape(
        "impulsive_noise", noise_variance=noise_variance, probability=probability, ratio_db=ratio_db
    )
    hit = draw(name, dist.BernoulliProbs(probability).expand(shape))
    return jnp.asarray(noise_variance) * (1 + 10 ** (jnp.asarray(ratio_db) / 10) * hit)
