"""The head of a long burst whose steps have no memory, but too many outcomes to sum them all the time.

Gibbs updates serve the chains. The search would be ruined by weighing symbols that it has drawn from
their prior, so it sums them out of the few steps that it is taking in, and then draws them exactly.
"""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import logsumexp

from ..backend import with_quick_phasors
from ..density import Excerpt, Terms, by_step
from ..numerics import categorical
from .burst import Swept
from .gibbs import GibbsBurst


def _summed(tables: Terms, powers: Any) -> jax.Array:
    """By step, the log of the likelihood's mean over the outcomes, with `powers` inside the sum."""
    return logsumexp(tables.tempered(powers), axis=0) - logsumexp(tables.prior, axis=0)


class WideBurst(GibbsBurst):
    """Its steps' discrete sites must be independent, given the continuous ones."""

    lookahead = 6

    def _options(self) -> np.ndarray:
        counts = self._counts[: len(self._counts) // self._lanes]
        return np.array(list(itertools.product(*map(range, counts))))

    def _tables(self, point: jax.Array, first: Any) -> tuple[jax.Array, Terms]:
        """`lookahead` steps from `first`, or the nearest there are; and their terms, (outcomes, steps)."""
        first = jnp.clip(first, 0, len(self.times) - self.lookahead)
        times, raw = first + jnp.arange(self.lookahead), self._raw(point)[0]
        excerpt = Excerpt(self.lookahead, first, self.joint.carry_after(raw, first))
        part = GibbsBurst(self.plan, self.data, excerpt)
        raw |= {name: values[times] for name, values in by_step(self.plan, raw).items()}

        def terms(option: Any) -> Terms:
            return part._walk(raw | part._outcomes(jnp.tile(option, self.lookahead)))[2]

        tables = with_quick_phasors(lambda: jax.vmap(terms)(self._options()))
        return times, Terms(*(table[:, 1:] for table in tables))

    def likelihood(self, point: jax.Array, kept: Any) -> jax.Array:
        times, tables = self._tables(point, kept - 2)
        return self.terms(point).likelihood.at[1 + times].set(_summed(tables, 1.0))

    def sweep(self, key: jax.Array, point: jax.Array, powers: jax.Array) -> Swept:
        exact_key, gibbs_key = jax.random.split(key)
        times, tables = self._tables(point, jnp.sum(powers > 0) - 1 - self.lookahead)
        own = powers[1 + times]
        drawn = jnp.asarray(self._options(), point.dtype)[
            categorical(exact_key, tables.tempered(own))
        ]
        indices = point[self.size :].reshape(self._lanes, -1).at[times].set(drawn)
        excess = jnp.sum(jnp.where(own > 0, own * _summed(tables, 1.0) - _summed(tables, own), 0))
        point = point.at[self.size :].set(indices.ravel())
        return super().sweep(gibbs_key, point, powers)._replace(excess=excess)
