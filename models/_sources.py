"""What the transmitter sends."""

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax.typing import ArrayLike

from ._constellations import constellation as find_constellation


def data_symbol(
    constellation: str, known: ArrayLike | None = None, *, name: str = "symbol"
) -> jax.Array:
    """Draws one equiprobable symbol, and returns its complex point.

    The site `name` holds the index of the point. Filters and NUTS sum it out.

    Args:
        constellation: Its name, such as "qpsk".
        known: A pilot's complex value, which is returned instead; NaN on a data symbol.
        name: The site's name.
    """
    points = jnp.asarray(find_constellation(constellation).points)
    point = points[numpyro.sample(name, dist.CategoricalLogits(jnp.zeros(len(points))))]
    return point if known is None else jnp.where(jnp.isnan(known), point, known)
