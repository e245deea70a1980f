"""An observed site as rows of a least-squares problem: log p = offset − |residual|² / 2.

For Gaussian noise the residual is the standardised error. For other noise it is the deviance
residual, which makes the same identity hold, so an outlier pulls no harder than its distribution says.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.lax import stop_gradient

from ...numerics import as_real
from ...program import Site

_CENTRED = (
    dist.Normal,
    dist.MultivariateNormal,
    dist.StudentT,
    dist.MultivariateStudentT,
    dist.Cauchy,
    dist.Laplace,
    dist.SoftLaplace,
    dist.Logistic,
)
_QUANTISED = (
    dist.BernoulliProbs,
    dist.BernoulliLogits,
    dist.CategoricalProbs,
    dist.CategoricalLogits,
)


class WhitenedResiduals(NamedTuple):
    """The rows of one site.

    Attributes:
        residual: (rows,). Its slope leaves a Gaussian's scale fixed.
        present: The expected square of each row: 1 for Gaussian noise, and 0 if it is missing.
        log_scale: Of each Gaussian scale that is to be learned, (scales,).
        members: 1 where a row has that scale, (scales, rows).
    """

    residual: jax.Array
    present: jax.Array
    offset: jax.Array
    log_scale: jax.Array
    members: jax.Array


def has_residuals(site: Site) -> bool:
    """Whether the distribution is Gaussian, falls away from one `loc`, or is that of a quantiser's output."""
    own = not type(site.base).__module__.startswith("numpyro.") and hasattr(site.base, "loc")
    return own or isinstance(site.base, _CENTRED + _QUANTISED)


def spread_of(site: Site) -> Any:
    """The parameters of a distribution that do more than shift it."""
    if site.gaussian is not None:
        return site.gaussian.scale
    if isinstance(site.base, _QUANTISED):
        return []
    if isinstance(site.base, dist.Uniform):
        return jnp.asarray(site.base.high) - jnp.asarray(site.base.low)
    inner = getattr(site.base, "base_dist", site.base)
    shifts = [getattr(inner, name, None) for name in ("loc", "rotation")]
    leaves = jax.tree.leaves(site.base)
    return [jnp.asarray(leaf) for leaf in leaves if not any(leaf is each for each in shifts)]


def _gaussian_residuals(site: Site, present: jax.Array, learns_scale: bool) -> WhitenedResiduals:
    gaussian = site.gaussian
    assert gaussian is not None
    value = jnp.nan_to_num(jnp.broadcast_to(site.value, site.shape))
    scale = stop_gradient(gaussian.scale)
    if gaussian.is_matrix:
        residual = error = gaussian._replace(scale=scale).whiten(value) * present
    else:
        # Turning the sample back keeps the residual linear in the symbols.
        turned = value if gaussian.rotation is None else value * jnp.exp(-1j * gaussian.rotation)
        error, weight = jnp.where(present, turned - gaussian.loc, 0), 1 / scale
        residual = as_real(error) * (weight[..., None] if jnp.iscomplexobj(error) else weight)
    present = jnp.broadcast_to(
        present.reshape(site.shape + (1,) * (residual.ndim - error.ndim)), residual.shape
    )
    log_scale, members = jnp.zeros(0), np.zeros((0, residual.size))
    if learns_scale:
        log_scale = jnp.log(gaussian.scale).ravel()
        which = np.broadcast_to(np.arange(log_scale.size).reshape(gaussian.scale.shape), site.shape)
        members = np.repeat(which.ravel(), residual.size // error.size) == np.c_[: log_scale.size]
    return WhitenedResiduals(
        residual.ravel(),
        present.ravel() * 1.0,
        site.log_peak(),
        log_scale,
        jnp.asarray(members, float),
    )


def _expected_power(base: Any, peak: jax.Array) -> jax.Array:
    """The mean of the squared deviance residual; zero, which tests no fit, if it is not known."""
    try:
        return 2 * (base.entropy() + peak)
    except NotImplementedError:
        return jnp.zeros_like(peak)


def _deviance_residuals(site: Site, present: jax.Array) -> WhitenedResiduals:
    log_prob, base = site.log_prob(), site.base
    if isinstance(base, _QUANTISED):
        # The deviance residual has as little as half of a probit's curvature. Merging would then widen
        # the Gaussians faster than the samples narrow them. This one has the same score, and all of it.
        fixed = stop_gradient(log_prob)
        size = jnp.sqrt(fixed * (jnp.exp(fixed) - 2) + 1e-12)
        residual = jnp.where(present, size + (fixed - log_prob) / size, 0)
        # A bit says nothing of how far the signal lay from its threshold, so it tests no fit.
        present = jnp.zeros(residual.shape)
    else:
        centre = base.loc if getattr(base, "rotation", None) is None else base.mean
        centre = jnp.broadcast_to(centre, site.shape)
        peak = Site(site.name, site.distribution, centre, True, site.scale).log_prob()
        fall = peak - log_prob
        if isinstance(base, dist.Laplace):
            # At its cusp the curvature is infinite; rounded off, it is about the Fisher information.
            fall = jnp.sqrt(fall**2 + 0.25) - 0.5
        error = as_real(jnp.where(present, jnp.nan_to_num(site.value) - centre, 0))
        axes = tuple(range(fall.ndim, error.ndim))
        power = jnp.sum(error**2, axes, keepdims=True)
        fall = jnp.maximum(fall, 0).reshape(power.shape)
        residual = error * jnp.sqrt((2 * fall + 1e-30) / (power + 1e-30))
        present = present.reshape(site.shape + (1,) * (error.ndim - len(site.shape)))
        present = jnp.broadcast_to(present, error.shape)
        residual = jnp.where(present, residual, 0)
        present = (
            present * _expected_power(base, peak).reshape(power.shape) * power.size / error.size
        )
    offset = log_prob.sum() + jnp.sum(residual**2) / 2
    none = jnp.zeros((0, residual.size))
    return WhitenedResiduals(residual.ravel(), present.ravel() * 1.0, offset, jnp.zeros(0), none)


def residuals_of(site: Site, learns_scale: bool) -> WhitenedResiduals:
    """A site without rows must depend on no continuous unknown: it is all offset."""
    present = (
        site.masked(~jnp.isnan(jnp.broadcast_to(site.value, site.shape)), site.base.event_dim) > 0
    )
    if site.gaussian is not None:
        return _gaussian_residuals(site, present, learns_scale)
    if has_residuals(site):
        return _deviance_residuals(site, present)
    nothing = jnp.zeros(0)
    return WhitenedResiduals(nothing, nothing, site.log_prob().sum(), nothing, jnp.zeros((0, 0)))


def joined(parts: list[WhitenedResiduals]) -> WhitenedResiduals:
    """The rows of several sites."""
    nothing = jnp.zeros(0)
    parts = parts or [
        WhitenedResiduals(nothing, nothing, jnp.zeros(()), nothing, jnp.zeros((0, 0)))
    ]
    residual, present, offset, log_scale, members = zip(*parts, strict=True)
    before = np.cumsum([0, *map(len, residual)])
    members = [
        jnp.pad(part, ((0, 0), (start, before[-1] - stop)))
        for part, start, stop in zip(members, before, before[1:], strict=False)
    ]
    return WhitenedResiduals(
        jnp.concatenate(residual),
        jnp.concatenate(present),
        jnp.sum(jnp.stack(offset)),
        jnp.concatenate(log_scale),
        jnp.concatenate(members),
    )
