"""Parallel Schmidt-Kalman filters over any partition of a state. They know no model.

A Schmidt filter estimates its own block of the state. It allows for the uncertainty of the rest,
but gives the rest no gain. In a bank there is one filter for each block, and between steps they
exchange their means and their own covariance blocks. So a filter knows how its block is correlated
with each other block, and takes any two others as uncorrelated. That is the only approximation:
with one block or two, or when the filters exchange everything, the bank is the Kalman filter.

All work is in the dimension of the state, however many measurements there are.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import sequential_vmap
from jax.scipy.linalg import lu_factor, lu_solve
from numpy.typing import ArrayLike

from ...numerics import Affine


class SchmidtBank(NamedTuple):
    """All filters of a bank: the mean (n,), and the covariance's rows (n, n).

    Row i is kept by the filter that owns element i. Two filters may disagree on their
    cross-covariance, so `rows` need not be symmetric.
    """

    mean: jax.Array
    rows: jax.Array


@sequential_vmap
def solve(matrix: jax.Array, other: jax.Array) -> tuple[jax.Array, jax.Array]:
    """`matrix`⁻¹ `other`, and log |det `matrix`|.

    Under `vmap` the matrices take turns. In JAX 0.10 a batched LAPACK call waits for the thread
    pool that it runs on, so two at once can hang a machine with two cores.
    """
    factors = lu_factor(matrix)
    return lu_solve(factors, other), jnp.sum(jnp.log(jnp.abs(jnp.diag(factors[0]))))


@sequential_vmap
def _is_covariance(matrix: jax.Array) -> jax.Array:
    eps, variances = jnp.finfo(matrix.dtype).eps, jnp.diag(matrix)
    margin = np.sqrt(eps) * variances + eps * variances.max()  # it may be singular
    return jnp.isfinite(jnp.linalg.cholesky(matrix + jnp.diag(margin))).all()


def narrowed(covariance: jax.Array, information: jax.Array) -> jax.Array:
    """(P⁻¹ + JᵀJ)⁻¹ for a covariance P, which may be singular, and the information JᵀJ."""
    result = solve(jnp.eye(len(covariance)) + covariance @ information, covariance)[0]
    return (result + result.T) / 2


def predict(bank: SchmidtBank, transition: Affine, noise: jax.Array) -> SchmidtBank:
    """A step in time. Neither `transition` nor the covariance `noise` may couple two blocks."""
    return SchmidtBank(
        transition(bank.mean), transition.jacobian @ bank.rows @ transition.jacobian.T + noise
    )


class Partition:
    """A state cut into blocks, with a filter for each.

    Args:
        labels: The block of each element, (n,). Blocks may be of any size, and interleaved.
        exchange_all: Whether the filters also pass on their cross-covariances.
    """

    def __init__(self, labels: ArrayLike, exchange_all: bool = False) -> None:
        if np.ndim(labels) != 1 or np.size(labels) == 0:
            raise ValueError("labels must name one block for each element of the state.")
        self._owners = np.unique(np.asarray(labels), return_inverse=True)[1]
        self._owns = self._owners == np.arange(self._owners.max() + 1)[:, None]
        self._same = self._owners[:, None] == self._owners
        self._exchanged = self._same | exchange_all

    def views(self, rows: jax.Array, spread: jax.Array | float = 0.0) -> jax.Array:
        """The covariance of the whole state as each filter has it, (filters, n, n).

        `spread` (n, n) adds to what a filter is told of the others, but not to its own block. It
        is for a filter that conditions on particles, and reports their mixture.

        What a filter is told may contradict its own cross-covariances, and the whole is then no
        covariance. It forgets them, where carrying on would give negative variances.
        """
        told = jnp.where(self._exchanged, rows + spread, 0)
        views = jnp.where(
            self._owns[:, :, None], rows, jnp.where(self._owns[:, None, :], rows.T, told)
        )
        if len(views) == 1:
            return views
        return jnp.where(jax.vmap(_is_covariance)(views)[:, None, None] | self._same, views, 0)

    def narrowed_views(
        self, rows: jax.Array, slope: jax.Array, spread: jax.Array | float = 0.0
    ) -> jax.Array:
        """The `views` after a whitened measurement with the Jacobian `slope`, at full gain."""
        return jax.vmap(narrowed, (0, None))(self.views(rows, spread), slope.T @ slope)

    def own_rows(self, views: jax.Array) -> jax.Array:
        """What the filters keep of `views`, (n, n)."""
        return views[self._owners, np.arange(len(self._owners))]

    def update(self, bank: SchmidtBank, residual: Affine) -> SchmidtBank:
        """Conditions every filter on a measurement whose `residual` is standard normal.

        Setting the others' gain to zero changes neither a filter's own gain nor its own rows, so
        Schmidt's update is the full one with the other rows left out.
        """
        rows = self.own_rows(self.narrowed_views(bank.rows, residual.jacobian))
        return SchmidtBank(bank.mean - rows @ (residual.jacobian.T @ residual(bank.mean)), rows)
