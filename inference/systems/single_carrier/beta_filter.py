"""The particle filter of Nasir, Durrani and Kennedy, over the declaration of `blind-cfo`.

Each step fits a Beta distribution to the particles' offsets and draws all of them anew from it. No weight
corrects for that, so the particles follow the posterior only roughly.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ....models import blind_cfo, constellation
from ... import resampling
from ...backend import quick_normal, with_quick_phasors
from ...density import Kernel, complete
from ...numerics import categorical, choose, effective_size, reweight
from ...program import Cache, Data, Plan, Structure, Values
from ...results import Engine, Moments, Result, moments

_LOST = 1e-11
_FINE_TUNING_RANGE = 0.015


class BetaSteps(NamedTuple):
    """By step: the causal moments, the weighted vote of the drawn symbols, and the weights' health."""

    filtered: dict[str, Moments]
    votes: Any
    ess: Any
    log_predictive: Any


class _Offsets(NamedTuple):
    offsets: jax.Array
    log_weights: jax.Array
    favourite: jax.Array


def _on_circle(offsets: jax.Array) -> jax.Array:
    return (offsets + 0.5) % 1 - 0.5


def beta_draws(key: jax.Array, a: Any, b: Any, count: int) -> jax.Array:
    """Beta draws, as a ratio of Marsaglia and Tsang's gamma draws.

    `jax.random.beta` splits keys for every draw, which would take most of the filter's time.
    """
    shapes = jnp.stack([a, b])[:, None]
    cubes = jnp.where(shapes < 1, shapes + 1, shapes) - 1 / 3

    def attempt(state: tuple[Any, jax.Array]) -> tuple[Any, jax.Array]:
        index, found = state
        normal_key, level_key = jax.random.split(jax.random.fold_in(key, index))
        normal = quick_normal(normal_key, found.shape)
        logs = 3 * jnp.log1p(normal / jnp.sqrt(9 * cubes))
        chance = normal**2 / 2 + cubes * (logs - jnp.expm1(logs))
        accepted = jnp.log(jax.random.uniform(level_key, found.shape)) < chance
        return index + 1, jnp.where(accepted & jnp.isnan(found), logs, found)

    def pending(state: tuple[Any, jax.Array]) -> jax.Array:
        return jnp.isnan(state[1]).any() & jnp.isfinite(cubes).all()

    logs = jax.lax.while_loop(pending, attempt, (1, jnp.full((2, count), jnp.nan)))[1]
    levels = jax.random.uniform(jax.random.fold_in(key, 0), logs.shape)
    logs += jnp.log(cubes) + jnp.where(shapes < 1, jnp.log1p(-levels) / shapes, 0)
    return jax.nn.sigmoid(logs[0] - logs[1])


class _BetaPass:
    """One burst's filter."""

    def __init__(self, plan: Plan, count: int, data: Data, symmetry: Any) -> None:
        self.plan, self.count, self.symmetry = plan, count, symmetry
        self.kernel = Kernel(plan, data)
        self.even = jnp.full(count, -np.log(count))

    def _each(self, function: Callable[[Any], Any], offsets: jax.Array) -> Any:
        return jax.vmap(lambda cfo: function(self.kernel.follow(None, 0, {"cfo": cfo})))(offsets)

    def _log_likelihoods(self, time: Any, offsets: jax.Array) -> jax.Array:
        return self._each(lambda p: self.kernel.weigh(p, time, {}).log_likelihood, offsets)

    def _from_prior(self, key: jax.Array, _: _Offsets) -> jax.Array:
        def draw(key: jax.Array) -> jax.Array:
            return self.kernel.execute(
                None, 0, lambda _, distribution: distribution.sample(key)
            ).values["cfo"]

        return jax.vmap(draw)(jax.random.split(key, self.count))

    def _from_beta(self, key: jax.Array, cloud: _Offsets) -> jax.Array:
        """Equations 11 to 15, with the circle cut opposite to the particles' mean."""
        weights = jnp.exp(cloud.log_weights)
        cut = moments(self.plan.variables["cfo"], weights, cloud.offsets).mean - 0.5
        shares = (cloud.offsets - cut) % 1
        mean = weights @ shares
        strength = mean * (1 - mean) / jnp.maximum(weights @ (shares - mean) ** 2, 1e-12) - 1
        strength = jnp.maximum(strength, 1e-3)
        return cut + beta_draws(key, mean * strength, (1 - mean) * strength, self.count)

    def _fine_tune(self, key: jax.Array, time: Any, favourite: jax.Array) -> tuple[Any, Any]:
        """New particles have no weight to inherit, so they are weighed by every sample so far."""
        shifts = jax.random.uniform(key, (self.count,), minval=-1) * _FINE_TUNING_RANGE
        offsets = _on_circle(favourite + shifts)
        total = jax.lax.fori_loop(
            0, time + 1, lambda at, total: total + self._log_likelihoods(at, offsets), self.even
        )
        return offsets, jax.nn.log_softmax(total)

    def _check_first_symbol(self, offsets: jax.Array, log_weights: jax.Array) -> jax.Array:
        """Drops the particles for which an alias of the offset fits the known symbol better."""
        own, alias = (self._log_likelihoods(0, offsets + s / self.symmetry) for s in (0, 1))
        passed = own >= jnp.maximum(alias, self._log_likelihoods(0, offsets - 1 / self.symmetry))
        return reweight(log_weights, jnp.where(passed | ~passed.any(), 0, -jnp.inf))[0]

    def _report(self, key: jax.Array, time: Any, offsets: jax.Array, weights: jax.Array) -> Any:
        kernel, variables = self.kernel, self.plan.variables
        tables = self._each(lambda particle: kernel.weigh(particle, time, {}).table, offsets)

        def one(offset: jax.Array, index: jax.Array) -> Values:
            particle = kernel.follow(None, 0, {"cfo": offset})
            return kernel.condition(particle, time, kernel.configured(index)).values

        values = jax.vmap(one)(offsets, categorical(key, tables.T))
        pmfs = jax.vmap(kernel.symbol_probabilities)(tables)
        filtered = {
            name: moments(variables[name], weights, values[name], None, pmfs.get(name))
            for name in values
        }
        return filtered, moments(variables["symbol"], weights, values["symbol"]).probabilities

    def step(self, key: jax.Array, cloud: _Offsets, time: jax.Array) -> tuple[_Offsets, BetaSteps]:
        keys = jax.random.split(jax.random.fold_in(key, time), 4)
        offsets = _on_circle(jax.lax.cond(time, self._from_beta, self._from_prior, keys[0], cloud))
        log_weights, log_predictive = reweight(
            cloud.log_weights, self._log_likelihoods(time, offsets)
        )
        # The paper's weight is a sum over the alphabet, where the declaration has a mean.
        outcomes = len(self.plan.configurations["symbol"])
        offsets, log_weights = jax.lax.cond(
            log_weights.max() + log_predictive + np.log(outcomes) < np.log(_LOST),
            lambda: self._fine_tune(keys[1], time, cloud.favourite),
            lambda: (offsets, log_weights),
        )
        log_weights = jax.lax.cond(
            time == 1, lambda: self._check_first_symbol(offsets, log_weights), lambda: log_weights
        )
        ess = effective_size(log_weights)
        filtered, votes = self._report(keys[2], time, offsets, jnp.exp(log_weights))
        favourite = offsets[log_weights.argmax()]
        cloud = jax.lax.cond(
            (ess <= self.count / 2) | (time == 1),
            lambda: _Offsets(
                offsets[resampling.multinomial(keys[3], log_weights)], self.even, favourite
            ),
            lambda: _Offsets(offsets, log_weights, favourite),
        )
        return cloud, BetaSteps(filtered, votes, ess, log_predictive)


class _BetaParts:
    def __init__(self, count: int, structure: Structure) -> None:
        self.plan = plan = Plan(structure, kalman=False)
        self.complete = jax.jit(lambda *rest: complete(plan, plan, *rest)[0], static_argnums=3)

        @jax.jit
        def run(key: jax.Array, data: Data, symmetry: Any) -> tuple[_Offsets, BetaSteps]:
            burst = _BetaPass(plan, count, data, symmetry)
            start = _Offsets(jnp.zeros(count), burst.even, jnp.zeros(()))
            step, times = partial(burst.step, key), jnp.arange(structure.length)
            return with_quick_phasors(lambda: jax.lax.scan(step, start, times))

        self.run = run


class BetaPosterior(Result):
    """The filter's result, with as much of a `Posterior` as a comparison asks for."""

    def __init__(self, compiled: _BetaParts, data: Data, cloud: _Offsets, steps: BetaSteps) -> None:
        self._compiled, self._data, self._cloud = compiled, data, cloud
        self.filtered, self.votes, self.ess, log_predictive = jax.device_get(steps)
        self.plan = compiled.plan.roles | {"cfo": "redrawn from a Beta distribution"}
        self.algorithm = f"the paper's filter with {len(cloud.offsets)} particles"
        self.log_evidence = float(log_predictive.sum())

    def _sample_last(self, key: jax.Array, count: int) -> Values:
        return {"cfo": self._cloud.offsets[choose(key, self._cloud.log_weights, count)]}

    def sample(self, key: jax.Array, num_samples: int = 1000) -> Values:
        """Offsets from the last particles, and the other sites given those."""
        offset_key, rest_key = jax.random.split(key)
        offsets = self._sample_last(offset_key, num_samples)
        return self._compiled.complete(rest_key, self._data, offsets, num_samples)


class BetaFilter(Engine):
    """The paper's filter."""

    name = "paper"

    def __init__(self, num_particles: int) -> None:
        self.model, self.num_particles = blind_cfo, num_particles
        self._start_afresh()

    def _start_afresh(self) -> None:
        self._cache = Cache(blind_cfo, partial(_BetaParts, self.num_particles))

    def run(self, key: jax.Array, /, **kwargs: Any) -> BetaPosterior:
        compiled, data = self._cache.find((), kwargs)
        symmetry = constellation(kwargs.get("constellation", "bpsk")).symmetry
        return BetaPosterior(compiled, data, *compiled.run(key, data, symmetry))
