"""The circular complex Gaussian, with a support that NUTS can move in."""

from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints, transforms
from numpyro.distributions.util import promote_shapes


class _ComplexPlane(constraints.ParameterFreeConstraint):
    """NumPyro's `constraints.complex` has a complex log-Jacobian, which stops NUTS."""

    def __call__(self, x: ArrayLike) -> jax.Array:
        return jnp.isfinite(x)

    def feasible_like(self, prototype: ArrayLike) -> jax.Array:
        return jnp.zeros_like(prototype)


class _PairsToComplex(transforms.ParameterFreeTransform):
    """Maps real arrays (..., 2) to complex arrays (...)."""

    domain = constraints.real_vector  # pyright: ignore[reportAssignmentType, reportIncompatibleMethodOverride]
    codomain = _ComplexPlane()  # pyright: ignore[reportAssignmentType, reportIncompatibleMethodOverride]

    def __call__(self, x: ArrayLike) -> jax.Array:
        pairs = jnp.asarray(x)
        return jax.lax.complex(pairs[..., 0], pairs[..., 1])

    def _inverse(self, y: ArrayLike) -> jax.Array:
        return jnp.stack([jnp.real(y), jnp.imag(y)], axis=-1)

    def log_abs_det_jacobian(
        self, x: ArrayLike, y: ArrayLike, intermediates: object = None
    ) -> jax.Array:
        return jnp.zeros(jnp.shape(x)[:-1])

    def forward_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return shape[:-1]

    def inverse_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return (*shape, 2)


transforms.biject_to.register(_ComplexPlane, lambda _: _PairsToComplex())


class ComplexNormal(Distribution):
    """Circular complex Gaussian: p(z) = exp(−|z − loc|² / variance) / (π variance).

    Args:
        loc: The mean, real or complex.
        variance: E|z − loc|² of one complex sample; each real part has half of it.
        rotation: Optional phase in radians. The law is that of `loc * exp(1j * rotation)`, but
            a Kalman filter then derotates the sample instead of rotating its own state, and so
            can keep one covariance for all particles.

    >>> print(f"{jnp.exp(ComplexNormal(1j, variance=1 / np.pi).log_prob(1j)):.3f}")
    1.000
    """

    arg_constraints = {"loc": _ComplexPlane(), "variance": constraints.positive}
    support = _ComplexPlane()  # pyright: ignore[reportAssignmentType, reportIncompatibleMethodOverride]
    reparametrized_params = ["loc", "variance"]
    pytree_data_fields = ("loc", "variance", "rotation")
    variance: Any = None  # a parameter here, in place of the base class's read-only property

    def __init__(
        self,
        loc: ArrayLike = 0.0,
        variance: ArrayLike = 1.0,
        *,
        rotation: ArrayLike | None = None,
        validate_args: bool | None = None,
    ) -> None:
        if jnp.iscomplexobj(variance):
            raise ValueError("ComplexNormal needs a real variance, E|z - loc|^2.")
        given = [loc, variance] if rotation is None else [loc, variance, rotation]
        promoted = cast(list[jax.Array], promote_shapes(*given))
        self.loc = promoted[0]
        self.variance = promoted[1]
        self.rotation = None if rotation is None else promoted[2]
        shape = jnp.broadcast_shapes(*map(jnp.shape, given))
        super().__init__(batch_shape=shape, validate_args=validate_args)

    @property
    def mean(self) -> jax.Array:
        turn = 1 + 0j if self.rotation is None else jnp.exp(1j * self.rotation)
        return jnp.broadcast_to(self.loc * turn, self.batch_shape)

    def sample(self, key: jax.Array | None, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        assert key is not None
        noise = jax.random.normal(key, sample_shape + self.batch_shape, jnp.result_type(complex))
        return self.mean + jnp.sqrt(self.variance) * noise

    def log_prob(self, value: ArrayLike, intermediates: object = None) -> jax.Array:
        error = value - self.mean
        # Not abs(): its gradient is undefined at zero.
        power = jnp.real(error) ** 2 + jnp.imag(error) ** 2
        return -power / self.variance - jnp.log(np.pi * self.variance)
