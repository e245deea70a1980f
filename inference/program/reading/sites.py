"""One executed `sample` statement: its density with missing data left out, and its Gaussian form."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints

from ....models import ComplexNormal
from ...backend import phasor
from ...errors import ProgramError
from ...numerics import pack, unpack

_UNBOUNDED = (type(constraints.real), type(ComplexNormal.support), type(constraints.real_vector))


def peel(distribution: Any) -> tuple[Any, Any]:
    """The distribution inside `expand`, `to_event` and `mask`, and its mask or None."""
    masks = []
    while isinstance(
        distribution, dist.ExpandedDistribution | dist.Independent | dist.MaskedDistribution
    ):
        if isinstance(distribution, dist.MaskedDistribution):
            masks.append((distribution._mask, distribution.event_dim))
        distribution = distribution.base_dist
    combined = None
    for mask, event_dim in masks:
        mask = jnp.reshape(mask, jnp.shape(mask) + (1,) * (event_dim - distribution.event_dim))
        combined = mask if combined is None else combined & mask
    return distribution, combined


def is_masked_out(distribution: Any) -> bool:
    """Whether it has `.mask(False)`, NumPyro's flat prior, or a mask that `peel` does not reach."""

    def masks(law: Any) -> list[Any]:
        if isinstance(law, list | tuple):
            return [mask for each in law for mask in masks(each)]
        if not isinstance(law, dist.Distribution):
            return []
        own = [law._mask] if isinstance(law, dist.MaskedDistribution) else []
        return own + masks(list(vars(law).values()))

    return any(mask is False for mask in masks(distribution)) or bool(masks(peel(distribution)[0]))


def _divide(value: jax.Array, scale: jax.Array) -> jax.Array:
    """By a real number. XLA repeats any cheaper operation, a sine too, in each use of its result."""
    if jnp.iscomplexobj(value):
        return jax.lax.complex(value.real / scale, value.imag / scale)
    return value / scale


class Gaussian(NamedTuple):
    """value = exp(j rotation) (loc + scale · noise), for standard normal real noise."""

    loc: jax.Array
    scale: jax.Array
    is_matrix: bool
    rotation: jax.Array | None

    def color(self, noise: jax.Array) -> jax.Array:
        """The value that `noise`, (real size,), stands for."""
        (noise,) = unpack(noise, [self.loc])
        if self.is_matrix:
            return self.loc + jnp.sum(self.scale * noise[..., None, :], axis=-1)
        value = self.loc + self.scale * noise
        return value if self.rotation is None else value * jnp.exp(1j * self.rotation)

    def whiten(self, value: jax.Array) -> jax.Array:
        """The standardised error, in the shape and type of `value`."""
        if self.rotation is not None:
            return value * phasor(-jnp.asarray(self.rotation, float), self.scale) - _divide(
                self.loc, self.scale
            )
        error = value - self.loc
        if not self.is_matrix:
            return _divide(error, self.scale)
        identity = jnp.broadcast_to(jnp.eye(error.shape[-1]), self.scale.shape)
        inverse = jax.scipy.linalg.solve_triangular(self.scale, identity, lower=True)
        return jnp.sum(inverse * error[..., None, :], axis=-1)

    def log_peak(self) -> jax.Array:
        """The log-density at the mean, by element."""
        if self.is_matrix:
            diagonal = jnp.diagonal(self.scale, axis1=-2, axis2=-1)
            peak = -jnp.sum(jnp.log(diagonal) + np.log(2 * np.pi) / 2, axis=-1)
            return jnp.broadcast_to(peak, self.loc.shape[:-1])
        parts = 2 if jnp.iscomplexobj(self.loc) else 1
        peak = -parts * (jnp.log(self.scale) + np.log(2 * np.pi) / 2)
        return jnp.broadcast_to(peak, self.loc.shape)


def as_gaussian(base: Any, shape: tuple[int, ...]) -> Gaussian | None:
    """The Gaussian form of a peeled distribution whose values have `shape`, if it has one."""
    # Exact types only: a subclass may have any density.
    if type(base) is ComplexNormal:
        loc = jnp.broadcast_to(jnp.asarray(base.loc, jnp.result_type(complex)), shape)
        return Gaussian(loc, jnp.sqrt(base.variance / 2), False, base.rotation)
    if type(base) in (dist.Normal, dist.MultivariateNormal):
        is_matrix = type(base) is dist.MultivariateNormal
        loc = jnp.broadcast_to(jnp.asarray(base.loc, jnp.result_type(float)), shape)
        scale = jnp.asarray(base.scale_tril if is_matrix else base.scale, loc.dtype)
        return Gaussian(loc, scale, is_matrix, None)
    return None


def gaussian_of(distribution: Any) -> Gaussian:
    """The Gaussian form of a latent site that is known to have one."""
    gaussian = as_gaussian(peel(distribution)[0], distribution.shape())
    assert gaussian is not None
    return gaussian


@dataclass
class Site:
    """A `sample` or `factor` statement as it ran. Densities are by element, not summed."""

    name: str
    distribution: Any
    value: jax.Array
    observed: bool
    scale: Any = None
    plates: tuple[Any, ...] = ()
    infer: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.base, mask = peel(self.distribution)
        # A masked latent site keeps its prior. `PriorCheck` sees to it that it is only padding.
        self._mask = mask if self.observed else None
        self._filled = self.value
        self._check_types()
        self.shape: Any = jnp.broadcast_shapes(self.distribution.shape(), self.value.shape)
        is_factor = isinstance(self.base, dist.Unit)
        if self.observed and jnp.issubdtype(self.value.dtype, jnp.inexact) and not is_factor:
            self._leave_out_missing()

    def _check_types(self) -> None:
        real_distribution = type(self.base).__module__.startswith("numpyro.")
        if real_distribution and any(
            map(jnp.iscomplexobj, [self.value, *jax.tree.leaves(self.base)])
        ):
            raise ProgramError(
                f"Site {self.name!r} gives complex numbers to {type(self.base).__name__}, which is "
                "for real ones; use carrierzoo.models.ComplexNormal, or real and imaginary parts."
            )

    def _leave_out_missing(self) -> None:
        # A NaN must not reach log_prob at all: masked afterwards, it still spoils gradients.
        value = jnp.broadcast_to(self.value, self.shape)
        missing = jnp.isnan(value)
        if type(self.base) is dist.MultivariateNormal:
            # A missing component becomes an independent one whose density is exactly 1.
            unit = jnp.eye(self.shape[-1]) / (2 * np.pi)
            either = missing[..., :, None] | missing[..., None, :]
            covariance = jnp.where(either, unit, jnp.asarray(self.base.covariance_matrix))
            self.base = dist.MultivariateNormal(jnp.where(missing, 0, self.base.loc), covariance)
            self._filled = jnp.where(missing, 0, value)
            return
        absent = jnp.all(missing, axis=tuple(range(-self.base.event_dim, 0)))
        absent = absent if self._mask is None else absent | ~self._mask
        absent_elements = absent.reshape(absent.shape + (1,) * self.base.event_dim)
        self._filled = jnp.where(absent_elements, self.base.support.feasible_like(value), value)
        self._mask = ~absent

    def masked(self, terms: jax.Array, trailing: int = 0) -> jax.Array:
        if self._mask is None:
            return terms
        return jnp.where(self._mask.reshape(self._mask.shape + (1,) * trailing), terms, 0)

    def log_prob(self) -> jax.Array:
        value, support = self._filled, self.base.support
        counted = value.astype(int) if getattr(support, "is_discrete", False) else value
        terms = self.base.log_prob(counted)
        if not isinstance(support, _UNBOUNDED) and support is not constraints.circular:
            # NumPyro's own check is off while the engine runs; NaN stays NaN, and is reported.
            undefined = jnp.any(jnp.isnan(value), axis=tuple(range(-self.base.event_dim, 0)))
            terms = jnp.where(support(value) | undefined, terms, -jnp.inf)
        terms = jnp.broadcast_to(terms, self.shape[: len(self.shape) - self.base.event_dim])
        if self.scale is None:
            return self.masked(terms)
        # As a mask does, a scale goes by batch, and `terms` still have the axes of `to_event`.
        axes = (1,) * (self.distribution.event_dim - self.base.event_dim)
        return self.masked(terms * jnp.reshape(self.scale, jnp.shape(self.scale) + axes))

    @property
    def gaussian(self) -> Gaussian | None:
        return as_gaussian(self.base, self.shape) if self.scale is None else None

    def residual(self) -> jax.Array:
        """A Gaussian site's standardised error as a real vector; zero where it is missing."""
        assert self.gaussian is not None
        return pack([self.masked(self.gaussian.whiten(self._filled), self.base.event_dim)])

    def log_peaks(self) -> jax.Array:
        """What `log_prob` is when the residual is zero."""
        assert self.gaussian is not None
        return self.masked(self.gaussian.log_peak())

    def log_peak(self) -> jax.Array:
        return jnp.sum(self.log_peaks())

    def degrees_of_freedom(self) -> jax.Array:
        """The number of real components of a Gaussian observation that are there."""
        present = jnp.broadcast_to(~jnp.isnan(self.value), self.shape)
        parts = 2 if type(self.base) is ComplexNormal else 1
        return parts * jnp.sum(self.masked(present, self.base.event_dim))
