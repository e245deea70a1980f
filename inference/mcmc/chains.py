"""NumPyro's NUTS, in coordinates that a given metric has whitened, compiled once for all data.

The chains move z, where the point is start + A z and A Aᵀ is near the posterior's covariance. NUTS is
that of Hoffman and Gelman (2014).
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer.hmc import hmc
from numpyro.infer.util import ParamInfo

from ..backend import in_threads, to_numpy
from ..numerics import BandMetric, host_key, take
from ..progress import counted
from .burst import BurstDensity

CHUNK = 100
_MAX_DENSE_SIZE = 30
_UNKNOWN_ENERGY = 1e30


class Chains(NamedTuple):
    """Points (chains, draws, size); and by draw what NUTS says of it, under ArviZ's names.

    `pmfs` has, by chain, the mean of the probabilities that Gibbs updates drew each site with.
    """

    points: np.ndarray
    stats: dict[str, np.ndarray]
    pmfs: dict[str, np.ndarray]


class Sampler:
    """NUTS for the continuous part of a point, in turn with Gibbs updates if it has another part.

    Args:
        is_long: The starts have then been moved for long, and the unknowns are too many to learn
            their scales from the draws. So a short warm-up tunes only the step size. A good metric
            needs 31 leapfrog steps for thousands of unknowns, and a poor one gets no more than 63.
    """

    def __init__(self, burst: Callable[[Any], BurstDensity], is_long: bool) -> None:
        self._burst, self._is_long, self._warmup = burst, is_long, CHUNK if is_long else 4 * CHUNK
        self._chunk, self._first_state = to_numpy(self._draw_chunk), jax.jit(self._draw_chunk)

    def _draw_chunk(
        self,
        state: Any,
        fresh: Any,
        key: jax.Array,
        data: Any,
        start: jax.Array,
        metric: BandMetric,
        target: Any,
    ) -> Any:
        burst = self._burst(data)
        size, sweeps = burst.size, len(start) > burst.size

        def place(z: jax.Array, indices: jax.Array) -> jax.Array:
            return jnp.append(start[:size] + metric.color(z[:size]), indices)

        def potential(indices: jax.Array) -> Callable[[jax.Array], jax.Array]:
            return lambda z: -jnp.sum(jnp.add(*burst.conditional(place(z, indices))))

        initialise, step = hmc(potential_fn_gen=potential, algo="NUTS")
        origin = jnp.zeros(max(size, 1))
        first = initialise(
            ParamInfo(origin, jnp.full((), _UNKNOWN_ENERGY, origin.dtype), origin),
            self._warmup,
            adapt_mass_matrix=not self._is_long,
            step_size=0.3,
            dense_mass=size <= _MAX_DENSE_SIZE,
            target_accept_prob=target,
            max_tree_depth=6 if self._is_long else 8,
            model_args=(start[size:],),
            rng_key=jax.random.key_data(key),
        )
        # So that the density is not compiled once more for the start, the warm-up's first
        # trajectory finds the energy and the gradient there: its steps are too short to move.
        tiny = jnp.full_like(first.adapt_state.step_size, 1e-12)
        first = first._replace(adapt_state=first.adapt_state._replace(step_size=tiny))
        if state is None:
            return first, start[size:]

        def draw(state: Any, _: None) -> tuple[Any, Any]:
            (nuts, indices), pmfs = state, {}
            if sweeps:
                own_key, next_key = jax.random.split(nuts.rng_key)
                powers = jnp.ones(1 + len(burst.times))
                point, pmfs, _ = burst.sweep(own_key, place(nuts.z, indices), powers)
                indices = point[size:]
                energy, gradient = jax.value_and_grad(potential(indices))(nuts.z)
                nuts = nuts._replace(potential_energy=energy, z_grad=gradient, rng_key=next_key)
            nuts = step(nuts, (indices,)) if size else nuts
            stats = {
                "diverging": nuts.diverging,
                "n_steps": nuts.num_steps,
                "energy": nuts.energy,
                "lp": -nuts.potential_energy,
                "acceptance_rate": nuts.accept_prob,
                "step_size": nuts.adapt_state.step_size,
            }
            return (nuts, indices), (place(nuts.z, indices), stats, pmfs)

        state = jax.lax.cond(fresh, lambda: (first, start[size:]), lambda: state)
        state, (*each, pmfs) = jax.lax.scan(draw, state, length=CHUNK)
        return state, each, {name: pmf.mean(axis=0) for name, pmf in pmfs.items()}

    def _first_call(
        self, key: jax.Array, data: Any, start: np.ndarray, metric: BandMetric, target: float
    ) -> tuple[Any, ...]:
        arguments = True, key, data, start, metric, target
        like = self._first_state.eval_shape(None, *arguments)
        return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), like), *arguments

    def run(
        self,
        random: np.random.Generator,
        data: Any,
        starts: np.ndarray,
        metric: BandMetric,
        counts: list[int],
        target: float,
        progress: bool,
    ) -> Iterator[Chains]:
        """One chain from each of `starts`, as it reaches each of `counts` draws.

        `target` is the acceptance rate to tune for.
        """
        chunks, skipped = [], self._warmup // CHUNK
        calls = [self._first_call(host_key(random), data, each, metric, target) for each in starts]
        for draws in counts:
            wanted = range(len(chunks), skipped - (-draws // CHUNK))
            for _ in counted(wanted, "sampling", progress):
                results = in_threads(self._chunk, calls)
                calls = [(new[0], False, *old[2:]) for new, old in zip(results, calls, strict=True)]
                chunks.append(jax.tree.map(lambda *x: np.stack(x), *(r[1:] for r in results)))
            each, pmfs = zip(*chunks[skipped:], strict=True)
            joined = jax.tree.map(lambda *parts: np.concatenate(parts, axis=1), *each)
            yield Chains(
                *take(joined, np.s_[:, :draws]),
                pmfs=jax.tree.map(lambda *parts: np.mean(parts, axis=0), *pmfs),
            )
