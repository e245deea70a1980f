"""Gibbs updates for discrete sites that are too many to sum.

A few discrete values s are drawn from p(s | the rest, y) ∝ p(s, the rest, y), by trying every outcome:
a blocked Gibbs update (Liu, Wong and Kong, 1994).

Two things let them move where one symbol at a time would be stuck. A few neighbours are redrawn
together. And where symbols steer a phase, a point holds each Gaussian site of the scan as its
standard noise, so that the phase follows a change of the symbol that turned it.

NumPyro's `DiscreteHMCGibbs` does neither, and reads the whole burst for each outcome of each symbol.
Here the steps are all updated at once wherever they do not affect each other.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..backend import with_quick_phasors
from ..density import Excerpt, Particle, Terms, by_step, steers, through_steps, unsummed
from ..numerics import categorical, pack, real_size, split, unpack
from ..program import Data, Plan, Values, gaussian_of
from .burst import BurstDensity, Swept

_MAX_BLOCK = 3
_MAX_CANDIDATES = 16
_LATEST_STEPS = 9


def _standardised(plan: Plan) -> set[str]:
    """The Gaussian sites of the scan, but for those that bound another or follow a summed symbol."""
    if not steers(plan):
        # Each noise reaches all later steps, which would make the metric dense.
        return set()
    flow, symbols = plan.structure.flow, {symbol.name for symbol in plan.symbols}
    bounding = {
        name for bounds in flow["support"].values() for bound in bounds for name in bound.sources
    }
    return {
        v.name
        for v in plan.with_role("sampled")
        if v.gaussian and v.name not in bounding and not flow["density"][v.name].sources & symbols
    }


class GibbsBurst(BurstDensity):
    """A point ends with the static discrete sites, and then those of each step in turn."""

    method = "Gibbs updates of the discrete sites"

    def __init__(self, plan: Plan, data: Data, excerpt: Excerpt | None = None) -> None:
        super().__init__(plan, data, excerpt, sum_chain=False)
        self.sampled = [] if self.unread else unsummed(plan)
        self._static = [site for site in self.sampled if site.static]
        self._moving = [site for site in self.sampled if not site.static]
        first, later = (
            [np.size(site.outcomes) for site in sites for _ in range(math.prod(site.shape))]  # pyright: ignore
            for sites in (self._static, self._moving)
        )
        length, self._num_static = len(self.times), len(first)
        self._counts = np.array(first + later * length, int)
        own = np.repeat(np.arange(1 + length), [len(first)] + [len(later)] * length)
        self.steps, self._standard = np.append(self.steps, own), _standardised(plan)
        densities, names = plan.structure.flow["density"], {site.name for site in self.sampled}
        lasting = [*plan.structure.carry, *(densities[name] for name in self._standard)]
        # A lane is a part of the burst whose discrete sites are independent of the others'.
        apart = not first and not any(each.sources & names for each in lasting)
        self._lanes, self.local = length if apart else 1, apart

    def _by_site(self, elements: jax.Array) -> Values:
        """Cuts the last axis, which has the order of a point, into the discrete sites."""
        first, later = elements[..., : self._num_static], elements[..., self._num_static :]
        later = later.reshape(
            *later.shape[:-1], len(self.times), later.shape[-1] // len(self.times)
        )
        parts = split(first, [v.shape for v in self._static])
        parts += split(later, [v.shape for v in self._moving])
        return {site.name: part for site, part in zip(self.sampled, parts, strict=True)}

    def _outcomes(self, indices: jax.Array) -> Values:
        parts = self._by_site(indices.astype(int))
        return {v.name: jnp.asarray(v.outcomes, v.dtype)[parts[v.name]] for v in self.sampled}

    def _walk(
        self, raw: Values, redraw: Callable[[str, Any, Any, Any], Any] | None = None
    ) -> tuple[Values, Values, Terms]:
        """Runs the program on sites of which the standardised ones are given as their noise.

        `redraw(name, distribution, time, value)` may replace each. Returns those, the values and the terms.
        """
        fillers = self.plan.structure.placeholders()

        def run(particle: Particle | None, time: Any, given: Values) -> tuple[Particle, Any]:
            chosen, values, log_peaks = {}, {}, [jnp.zeros(())]

            def choose(name: str, distribution: Any) -> jax.Array:
                value = given.get(name, fillers[name])
                value = value if redraw is None else redraw(name, distribution, time, value)
                if name in given:
                    chosen[name] = values[name] = value
                if name not in self._standard:
                    return value
                log_peaks.append(gaussian_of(distribution).log_peak().sum())
                values[name] = gaussian_of(distribution).color(pack([value]))
                return values[name]

            part = self.kernel.execute(particle, time, choose)
            following = self.kernel.successor(part, self.kernel.prior_belief(particle))
            return following, (chosen, values, -sum(log_peaks))

        moving = by_step(self.plan, raw)
        first, (chosen, static, _) = run(None, -1, {n: raw[n] for n in raw if n not in moving})

        # Only the carry is sequential. The densities, which cost more, then run for all steps at once.
        def step(carry: Any, inputs: Any) -> tuple[Any, Any]:
            following, outputs = run(first._replace(carry=carry), *inputs)
            return following.carry, outputs

        at_once = self.joint.forgets and not redraw and not self._standard
        carries, (later, values, log_jacobian) = through_steps(
            step, first.carry, (self.times, moving), at_once
        )
        head = self.kernel.weigh(None, 0, static)
        tail = jax.vmap(lambda carry, *now: self.kernel.weigh(first._replace(carry=carry), *now))(
            carries, self.times, values
        )
        terms = Terms(
            jnp.append(head.log_prior, tail.log_prior + log_jacobian),
            jnp.append(head.log_likelihood, tail.log_likelihood),
        )
        return chosen | later, static | values, terms

    def _raw(self, point: jax.Array) -> tuple[Values, jax.Array]:
        values, log_jacobian = self.joint.constrain(point[: self.size], {})
        return values | self._outcomes(point[self.size :]), log_jacobian

    def values(self, point: jax.Array) -> Values:
        return self._walk(self._raw(point)[0])[1]

    def terms(self, point: jax.Array) -> Terms:
        raw, log_jacobian = self._raw(point)
        terms = self._walk(raw)[2]
        return terms._replace(prior=terms.prior + log_jacobian)

    def extend(self, key: jax.Array, point: jax.Array, kept: Any) -> jax.Array:
        order = list(self.plan.variables)

        def redraw(name: str, distribution: Any, time: Any, old: jax.Array) -> jax.Array:
            own_key = jax.random.fold_in(jax.random.fold_in(key, time + 1), order.index(name))
            site = self.plan.variables[name]
            if name in self._standard:
                (new,) = unpack(jax.random.normal(own_key, (real_size([site]),)), [site])
            else:
                new = distribution.sample(own_key)
            return jnp.where(time + 1 < kept, old, new).astype(old.dtype)

        raw = self._walk(self._raw(point)[0], redraw)[0]
        indices = {
            v.name: jnp.argmax(raw[v.name][..., None] == v.outcomes, -1) for v in self.sampled
        }
        later = jax.vmap(pack, axis_size=len(self.times))([indices[v.name] for v in self._moving])
        first = pack(indices[site.name] for site in self._static)
        return jnp.concatenate([self.flatten(raw), first, later.ravel()], dtype=point.dtype)

    def _blocks(self, key: jax.Array) -> jax.Array:
        """Groups of a lane's elements, (blocks, size): at random in a step, and neighbours in time."""
        count, most = len(self._counts) // self._lanes, int(self._counts.max())
        size = max(n for n in range(1, _MAX_BLOCK + 1) if n == 1 or most**n <= _MAX_CANDIDATES)
        size = min(size, count)
        order_key, shift_key = jax.random.split(key)
        steps = self.steps[self.size :][:count]
        order = jnp.argsort(steps + jax.random.uniform(order_key, (count,)) / 2)
        places = jnp.arange(-(-count // size) * size) + jax.random.randint(shift_key, (), 0, size)
        return order[places % count].reshape(-1, size)

    def _range(self, powers: jax.Array, count: int, size: int) -> tuple[Any, Any]:
        """The blocks to update. While data are still coming in, those of the latest will do."""
        if self._lanes > 1 or self._static:
            return 0, count
        steps, reached = self.steps[self.size :], jnp.sum(powers > 0)
        first = jnp.where(powers[-1] < 1, jnp.sum(steps < reached - _LATEST_STEPS) // size, 0)
        return first, jnp.minimum(jnp.sum(steps < reached) // size + 1, count)

    def sweep(self, key: jax.Array, point: jax.Array, powers: jax.Array) -> Swept:
        block_key, draw_key = jax.random.split(key)
        raw, blocks, most = self._raw(point)[0], self._blocks(block_key), int(self._counts.max())
        options = jnp.array(list(itertools.product(range(most), repeat=blocks.shape[1])))
        matches = jax.nn.one_hot(options, most, dtype=point.dtype)

        def score(indices: jax.Array) -> jax.Array:
            terms = self._walk(raw | self._outcomes(indices.ravel()))[2].tempered(powers)
            return terms[1:] if self._lanes > 1 else terms.sum(keepdims=True)

        def update(number: jax.Array, state: tuple[jax.Array, jax.Array]) -> Any:
            (indices, pmfs), block = state, blocks[number]
            candidates = jax.vmap(lambda option: indices.at[:, block].set(option))(options)
            scores = with_quick_phasors(lambda: jax.vmap(score)(candidates))
            exists = jnp.all(options < jnp.asarray(self._counts)[block], axis=1, keepdims=True)
            scores = jnp.where(exists & ~jnp.isnan(scores), scores, -jnp.inf)
            pmf = jnp.einsum("cl,cbm->lbm", jax.nn.softmax(scores, axis=0), matches)
            drawn = options[categorical(jax.random.fold_in(draw_key, number), scores)]
            return indices.at[:, block].set(drawn), pmfs.at[:, block].set(pmf)

        indices = point[self.size :].astype(int).reshape(self._lanes, -1)
        start = indices, jnp.zeros((*indices.shape, most), point.dtype)
        indices, pmfs = jax.lax.fori_loop(*self._range(powers, *blocks.shape), update, start)
        pmfs = self._by_site(pmfs.reshape(-1, most).T)
        pmfs = {
            v.name: jnp.moveaxis(pmfs[v.name][: np.size(v.outcomes)], 0, -1)  # pyright: ignore
            for v in self.sampled
        }
        return Swept(point.at[self.size :].set(indices.ravel()), pmfs)

    def complete(
        self, full: Plan | None, key: jax.Array, points: jax.Array
    ) -> tuple[Values, Values]:
        """The probabilities are those of the summed symbols only; `sweep` gives the others."""
        return super().complete(None, key, points)
