"""The evidence as a function of the static sites: the filter, run on the model with them given."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers
from numpyro.distributions.transforms import biject_to

from ...backend import Compiled, Effort
from ...errors import collected_problems
from ...numerics import pack, split, take
from ...program import Data, Execution, Structure, Values, Variable, peel
from ...results import Draws
from ..driver import first_state, proceed
from ..interface import SMC, configure

Estimate = Callable[[np.ndarray, Any, int], tuple[float, np.ndarray]]
"""From a point, a seed and a number of entries, to the log prior and each entry's log-likelihood.
The first entry is for observations before the scan, and the others are the steps."""

_SMOOTHED_DRAWS = 32


def _circle(site: Variable) -> float:
    """The length of the circle that a site lives on, or 0."""
    if site.wrapped:
        return 2 * np.pi
    turns = site.width / site.period if site.width and site.period else 0
    return site.width or 0 if round(turns) and np.isclose(turns, round(turns)) else 0


class FilterEvidence:
    """A point is the static sites as one real vector without bounds.

    Attributes:
        circles: For each coordinate, the length of its circle; 0 for one on a line.
    """

    def __init__(self, structure: Structure, options: dict[str, Any]) -> None:
        self.structure, self.sites, self._options = (
            structure,
            structure.latent(static=True),
            options,
        )

        def given(static: dict[str, Any], data: Data) -> None:
            handlers.condition(structure.arguments.bind(structure.model, data), static)()

        self._given, self._filters = given, {}
        parts = jax.eval_shape(self._draw_parts, jax.random.key(0), structure.arguments.data)
        self._shapes = [part.shape for part in parts]
        self.circles = np.repeat(
            [_circle(site) for site in self.sites], [math.prod(shape) for shape in self._shapes]
        )
        self.from_prior = jax.jit(jax.vmap(lambda *each: pack(self._draw_parts(*each)), (0, None)))
        self.values = jax.jit(jax.vmap(lambda *each: self._place(*each)[0].values, (0, None)))

    def _draw_parts(self, key: jax.Array, data: Data) -> list[jax.Array]:
        keys, parts = iter(jax.random.split(key, len(self.sites))), {}

        def choose(name: str, distribution: Any) -> jax.Array:
            value, circular = (
                distribution.sample(next(keys)),
                _circle(self.structure.variables[name]),
            )
            parts[name] = value if circular else biject_to(distribution.support).inv(value)
            return value

        self.structure.program(data).start(choose)
        return [parts[site.name] for site in self.sites]

    def _place(self, point: jax.Array, data: Data) -> tuple[Execution, jax.Array]:
        """The code before the scan, run at `point`, and the log-Jacobian."""
        names, log_jacobians = [site.name for site in self.sites], [jnp.zeros(())]
        free = dict(zip(names, split(point, self._shapes), strict=True))

        def choose(name: str, distribution: Any) -> jax.Array:
            site = self.structure.variables[name]
            if circle := _circle(site):
                low = -np.pi if site.wrapped else peel(distribution)[0].low
                return low + (free[name] - low) % circle
            transform = biject_to(distribution.support)
            value = transform(free[name])
            log_jacobians.append(jnp.sum(transform.log_abs_det_jacobian(free[name], value)))
            return jnp.asarray(value)

        return self.structure.program(data).start(choose), jnp.sum(jnp.stack(log_jacobians))

    def _static(self, values: Any) -> Values:
        return {site.name: values[site.name] for site in self.sites}

    def _filter(self, count: int) -> tuple[SMC, Any]:
        """The filter with `count` particles, and its compiled estimate."""
        if count in self._filters:
            return self._filters[count]
        smc = SMC(self._given, count, **self._options)

        def estimate(point: jax.Array, seed: Any, entries: Any, data: Data) -> tuple[Any, Any]:
            run, log_jacobian = self._place(point, data)
            terms = [log_jacobian, jnp.zeros(())]
            for site in run.sites.values():
                terms[site.observed] += site.log_prob().sum()
            settings, own = configure(smc, {"static": self._static(run.values), "data": data})
            key = jax.random.key(seed)
            result = proceed(settings, key, own, first_state(settings, key, own), entries - 1)
            return terms[0], jnp.append(terms[1], result.steps.log_predictive)

        return self._filters.setdefault(count, (smc, Compiled(estimate, Effort.LOOP)))

    def is_exact(self, data: Data) -> bool:
        """Whether the filter samples nothing, so that one particle is enough."""
        arguments = {"static": self.structure.placeholders(static=True), "data": data}
        return not configure(self._filter(1)[0], arguments)[0].plan.stored

    def estimator(self, count: int, data: Data) -> Estimate:
        data, compiled = jax.device_put(data), self._filter(count)[1]

        def estimate(point: np.ndarray, seed: Any, entries: int) -> tuple[float, np.ndarray]:
            prior, likelihood = compiled(point, np.uint32(seed), entries, data)
            return float(prior), np.asarray(likelihood, float)[:entries]

        return estimate

    def _passes(
        self, count: int, data: Data, points: np.ndarray, seeds: np.ndarray
    ) -> Iterator[Any]:
        """For each state of a chain its static sites, its filter's result, and a key to draw with.

        A state's seed gives its particles again, and a path drawn from those is an exact draw.
        """
        values = jax.device_get(self.values(points, data))
        for index, seed in enumerate(seeds):
            key, static = jax.random.key(np.uint32(seed)), take(self._static(values), index)
            posterior = self._filter(count)[0].run(key, static=static, data=data)
            yield static, posterior, jax.random.fold_in(key, 2**31 - 1)

    def probabilities(self, count: int, data: Data, points: np.ndarray, seeds: np.ndarray) -> Draws:
        """Of the discrete sites, averaged over some states of a chain."""
        names = [site.name for site in self.structure.latent() if site.outcomes is not None]
        passes = self._passes(count, data, points, seeds) if names else ()
        with collected_problems():  # They are about a single pass, and these are averaged.
            each = [posterior.smoothed(key, _SMOOTHED_DRAWS) for _, posterior, key in passes]
        return {name: np.mean([one[name].probabilities for one in each], axis=0) for name in names}

    def paths(self, count: int, data: Data, points: Any, seeds: Any, each: int) -> Draws:
        """`each` joint draws for every state."""
        with collected_problems():
            parts = [
                posterior.sample(key, each) | {n: np.stack([x] * each) for n, x in static.items()}
                for static, posterior, key in self._passes(count, data, points, seeds)
            ]
        return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)
