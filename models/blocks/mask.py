"""Phase noise with the spectrum of a data sheet.

White noise goes through a cascade of sections (1 − z_i q⁻¹)/(1 − p_i q⁻¹), whose corners are
fitted to the mask in decibels. However many sections there are, a step has one Gaussian site.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpy.typing import ArrayLike

from .channel import shifted_in
from .checks import require_positive
from .parameters import draw, require_within

_MAX_SECTIONS = 12
_POINTS_PER_DECADE = 12


def _shape_db(frequencies: np.ndarray, poles: np.ndarray, zeros: np.ndarray) -> np.ndarray:
    """The cascade's power gain. Poles and zeros are given as their distances below 1."""
    swing = 4 * np.sin(np.pi * frequencies[..., None]) ** 2
    ratios = (zeros**2 + (1 - zeros) * swing) / (poles**2 + (1 - poles) * swing)
    return 10 * np.log10(ratios).sum(axis=-1)


@dataclass(frozen=True, eq=False)
class Mask:
    """The filter that `fit_mask` found.

    Attributes:
        poles: 1 − p_i, (sections,). As distances from 1, slow corners survive in float32.
        zeros: 1 − z_i, (sections,).
        innovation_sd: Of the white noise, in radians.
        sample_rate: Steps per second.
        error_db: The largest distance from the mask.
    """

    poles: np.ndarray
    zeros: np.ndarray
    innovation_sd: float
    sample_rate: float
    error_db: float

    def spectrum(self, offsets: ArrayLike) -> np.ndarray:
        """The fitted L(f) in dBc/Hz, at `offsets` in hertz."""
        shape = _shape_db(np.asarray(offsets) / self.sample_rate, self.poles, self.zeros)
        return shape + 10 * np.log10(self.innovation_sd**2 / self.sample_rate)

    @cached_property
    def _change(self) -> np.ndarray:
        """What one step adds to the sections' memories, as a matrix on (innovation, *memories)."""
        count = len(self.poles)
        # A section's input is the innovation plus the memories of the sections before it.
        inputs = np.tri(count, count + 1) * (self.zeros - self.poles)[:, None]
        return inputs - np.eye(count, count + 1, 1) * self.poles[:, None]

    @cached_property
    def _stationary_factor(self) -> np.ndarray:
        """A square root of the memories' stationary covariance."""
        drive, change = self.innovation_sd * self._change[:, 0], self._change[:, 1:]
        identity = np.eye(len(drive))
        # Lyapunov's equation, with the identity cancelled before it can swallow a slow pole.
        system = np.kron(change, identity) + np.kron(identity, change) + np.kron(change, change)
        covariance = np.linalg.solve(system, -np.kron(drive, drive)).reshape(identity.shape)
        scale = np.sqrt(np.maximum(np.diag(covariance), np.finfo(float).tiny))
        values, vectors = np.linalg.eigh(covariance / scale / scale[:, None])
        return scale[:, None] * vectors * np.sqrt(np.maximum(values, 0))


def _distances(log_corners: np.ndarray) -> list[np.ndarray]:
    return np.split(-np.expm1(-2 * np.pi * np.exp(log_corners)), 2)


@lru_cache(maxsize=32)
def _fit(
    offsets: tuple[float, ...], levels: tuple[float, ...], sample_rate: float, tolerance_db: float
) -> Mask:
    from scipy.optimize import least_squares

    given = np.array(offsets) / sample_rate
    count = 2 + int(_POINTS_PER_DECADE * np.log10(0.5 / given[0]))
    frequencies = np.union1d(np.geomspace(given[0], 0.5, count), given[given < 0.5])
    target = np.interp(np.log(frequencies), np.log(given), levels)

    def errors(log_corners: np.ndarray) -> np.ndarray:
        difference = _shape_db(frequencies, *_distances(log_corners)) - target
        return difference - difference.mean()

    # No corner far below the first offset, where it would add wander that the mask does not state.
    bounds, closest = (np.log(given[0] / 3), np.log(2.0)), np.inf
    for sections in range(1, _MAX_SECTIONS + 1):
        corners = np.linspace(np.log(given[0]), np.log(0.5), 2 * sections)
        start = np.concatenate([corners[::2], corners[1::2]])
        rough = least_squares(errors, start, bounds=bounds, max_nfev=60).x
        # A higher power of the errors moves the fit towards the least worst one.
        fitted = least_squares(lambda x: errors(x) ** 3, rough, bounds=bounds, max_nfev=60).x
        poles, zeros = map(np.sort, _distances(fitted))
        missing = target - _shape_db(frequencies, poles, zeros)
        error, level = float(np.ptp(missing)) / 2, (missing.max() + missing.min()) / 2
        if error <= tolerance_db:
            return Mask(poles, zeros, (10 ** (level / 10) * sample_rate) ** 0.5, sample_rate, error)
        closest = min(closest, error)
    raise ValueError(
        f"No filter comes within {tolerance_db:g} dB of this mask, the closest {closest:.1f} dB; "
        "raise tolerance_db, or take a narrow peak out of the mask and declare it as a spur."
    )


def fit_mask(
    offsets: ArrayLike, levels_dbc: ArrayLike, sample_rate: float, *, tolerance_db: float = 1.5
) -> Mask:
    """Designs the shortest filter it can whose noise follows a data sheet's L(f), for `mask_phase`.

    L(f) is the two-sided spectrum of the phase in rad²/Hz. It is taken as straight between the
    points on logarithmic axes, and as level after the last. The fit runs from the first offset to
    half the sample rate, and levels off within a decade below. It uses NumPy and is remembered,
    so the arguments must be plain numbers and no latent sites.

    Args:
        offsets: From the carrier, in hertz, increasing.
        levels_dbc: L at each, in dBc/Hz.
        sample_rate: The model's steps per second.
        tolerance_db: The largest error to accept. It is an error if twelve sections miss it.

    >>> mask = fit_mask([1e3, 1e4, 1e5], [-70, -80, -100], sample_rate=1e6)
    >>> bool(abs(mask.spectrum(1e4) + 80) <= mask.error_db <= 1.5)
    True
    """
    offsets, levels = np.asarray(offsets), np.asarray(levels_dbc)
    if offsets.ndim != 1 or offsets.shape != levels.shape or len(offsets) == 0:
        raise ValueError("offsets and levels_dbc must be two lists of the same length.")
    require_positive(offsets=offsets, sample_rate=sample_rate, tolerance_db=tolerance_db)
    require_within(-np.inf, np.inf, levels_dbc=levels)
    if np.any(np.diff(offsets) <= 0):
        raise ValueError("offsets must increase.")
    if offsets[0] >= sample_rate / 2:
        raise ValueError(
            f"The mask starts at {offsets[0]:g} Hz, which is not below half the sample rate."
        )
    return _fit(tuple(offsets), tuple(levels), float(sample_rate), float(tolerance_db))


class ShapedNoise(NamedTuple):
    """The state of `mask_phase`: the `phase` in radians, and the filter's memory."""

    phase: jax.Array
    memory: jax.Array


def mask_phase(previous: ShapedNoise | None, mask: Mask, *, name: str = "jitter") -> ShapedNoise:
    """One step of phase noise with a mask's spectrum: φ_k = Π_i (1 − z_i q⁻¹)/(1 − p_i q⁻¹) e_k.

    Args:
        previous: The last step's result. None, before the scan, draws the stationary start from
            the standard normal site `initial_<name>`; in a plate, one for each oscillator.
        mask: From `fit_mask`.
        name: The site of φ_k, in radians.

    >>> mask = fit_mask([1e3, 1e4, 1e5], [-70, -80, -100], sample_rate=1e6)
    >>> import numpyro
    >>> with numpyro.handlers.seed(rng_seed=0):
    ...     noise = mask_phase(mask_phase(None, mask), mask)
    >>> bool(abs(noise.phase) < 0.2)
    True
    """
    if previous is None:
        standard = dist.Normal(jnp.zeros(len(mask.poles))).to_event(1)
        memory = draw(f"initial_{name}", standard) @ jnp.asarray(mask._stationary_factor.T)
        return ShapedNoise(memory.sum(axis=-1), memory)
    predicted = previous.memory.sum(axis=-1)
    phase = draw(name, dist.Normal(predicted, mask.innovation_sd))
    inputs = shifted_in(previous.memory, phase - predicted)
    change = jnp.sum(inputs[..., None, :] * mask._change, axis=-1)
    return ShapedNoise(phase, previous.memory + change)
