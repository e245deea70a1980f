"""Detects one block's symbols from all receive antennas, given the links' states."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .links import Block, Links
from .tree_search import equalize, qrd_m


class Observation(NamedTuple):
    """One block as it arrives.

    Attributes:
        spectra: (receive antennas, N).
        noise: The noise variance, (receive antennas,); vast where the samples are missing.
        known: (users, transmit antennas, Nk), NaN for data.
    """

    spectra: jax.Array
    noise: jax.Array
    known: jax.Array

    def given(self, symbols: jax.Array, unexplained: jax.Array | float = 0.0) -> Block:
        """The block for the estimators, with a first axis of antennas on all but the symbols."""
        variance = jnp.broadcast_to(self.noise[:, None] + unexplained, self.spectra.shape)
        return Block(self.spectra, variance, symbols)


class Coupling(NamedTuple):
    """How the symbols reach the bins of each receive antenna.

    Attributes:
        gains: The frequency responses, (antennas, users, transmit antennas, Nk).
        doubts: The variances of their errors, in the same shape.
        leakage: (antennas, N, users, Nk).
    """

    gains: jax.Array
    doubts: jax.Array
    leakage: jax.Array


def _power(value: jax.Array) -> jax.Array:
    return value.real**2 + value.imag**2


def _by_subcarrier(
    function: Callable[..., Any], gains: Any, values: Any, variance: Any, known: Any
) -> Any:
    """Whitens (eq. 45), and applies `function(matrix, vector, known)` to every subcarrier.

    `values` and `variance` are (antennas, users, Nk). Results are (users, streams, Nk, ...).
    """
    scale = jax.lax.rsqrt(variance)
    over_users = jax.vmap(jax.vmap(function, (2, 1, 1), 1), (1, 1, 0))
    return over_users(gains * scale[:, :, None], values * scale, known)


class QrdDetector:
    """The paper's detector for one burst's links, and the constellation `points`."""

    def __init__(self, links: Links, points: Any) -> None:
        self.links, self.points, self._slopes = links, jnp.asarray(points), links.gain_slopes()

    def coupling(self, means: jax.Array, covariances: jax.Array | None = None) -> Coupling:
        """From states (antennas, users × size) and covariances (antennas, users, size, size)."""
        means = means.reshape(-1, *self.links.shape)
        gains = jnp.einsum("kpms,qks->qkpm", self._slopes, means)
        doubts = jnp.zeros(gains.shape)
        if covariances is not None:
            parts = jnp.stack([self._slopes.real, self._slopes.imag])
            doubts = jnp.sum(jnp.einsum("ckpms,qkst->qckpmt", parts, covariances) * parts, (1, -1))
        return Coupling(gains, doubts, jax.vmap(self.links.leakage)(means[..., 0]))

    def interference(self, coupling: Coupling) -> tuple[jax.Array, jax.Array]:
        """The share of a subcarrier that stays in its bin, and the power that others put there.

        Both are (antennas, users, Nk). With the noise, and over the first squared, the second is
        the variance of the paper's Proposition 1.
        """
        carriers = self.links.subcarriers
        among = coupling.leakage[:, carriers.ravel()].reshape(-1, carriers.size, carriers.size)
        sent = _power(coupling.gains).sum(axis=2).reshape(-1, 1, carriers.size)
        others = jnp.sum(_power(among) * (1 - jnp.eye(carriers.size)) * sent, axis=-1)
        own = jnp.diagonal(among, axis1=1, axis2=2)
        return own.reshape(-1, *carriers.shape), others.reshape(-1, *carriers.shape)

    def decide(self, coupling: Coupling, seen: Observation, beam_width: int) -> tuple[Any, Any]:
        """The paper's detector, which takes interference as noise: decisions and equalised values."""

        def detect(matrix: jax.Array, vector: jax.Array, known: jax.Array) -> Any:
            labels, distances = qrd_m(matrix, vector, self.points, known, beam_width)
            found = self.points[labels[jnp.argmin(distances)]]
            return jnp.where(jnp.isnan(known), found, known), equalize(matrix, vector)

        own, others = self.interference(coupling)
        return _by_subcarrier(
            detect,
            coupling.gains * own[:, :, None],
            seen.spectra[:, self.links.subcarriers],
            seen.noise[:, None, None] + others,
            seen.known,
        )

    def first_block(self, seen: Observation) -> Block:
        """The first block, with any data in it taken as noise at the worst of the prior's offsets."""
        links, free = self.links, jnp.isnan(seen.known)
        trials = jnp.array([-1, -0.5, 0, 0.5, 1])[:, None] * links.max_offset * links.is_offset
        prior = links.own_blocks(links.prior().covariance)
        gains, doubts, leakage = self.coupling(trials, prior[None])
        left = jnp.sum((_power(gains) + doubts) * free, axis=2)
        unexplained = jnp.sum(_power(leakage) * left[:, None], axis=(2, 3))
        return seen.given(jnp.where(free, 0, seen.known), unexplained.max(axis=0))
