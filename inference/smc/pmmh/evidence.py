"""The evidence as a function of the static sites: the filter, run on the model with them given."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers

from ...backend import Compiled, Effort
from ...density import StaticCoordinates
from ...errors import collected_problems
from ...numerics import take
from ...program import Data, Structure, Values
from ...results import Draws
from ..driver import first_state, proceed
from ..interface import SMC, configure

Estimate = Callable[[np.ndarray, Any, int], tuple[float, np.ndarray]]
"""From a point, a seed and a number of entries, to the log prior and each entry's log-likelihood.
The first entry is for observations before the scan, and the others are the steps."""

_SMOOTHED_DRAWS = 32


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
        self._coordinates = own = StaticCoordinates(structure, self.sites)
        self.circles, self.from_prior = own.circles, jax.jit(jax.vmap(own.from_prior, (0, None)))
        self.values = jax.jit(jax.vmap(lambda *each: own.place(*each)[0].values, (0, None)))

    def _static(self, values: Any) -> Values:
        return {site.name: values[site.name] for site in self.sites}

    def _filter(self, count: int) -> tuple[SMC, Any]:
        """The filter with `count` particles, and its compiled estimate."""
        if count in self._filters:
            return self._filters[count]
        smc = SMC(self._given, count, **self._options)

        def estimate(point: jax.Array, seed: Any, entries: Any, data: Data) -> tuple[Any, Any]:
            run, log_prior = self._coordinates.place(point, data)
            before = sum(site.log_prob().sum() for site in run.sites.values() if site.observed)
            settings, own = configure(smc, {"static": self._static(run.values), "data": data})
            key = jax.random.key(seed)
            result = proceed(settings, key, own, first_state(settings, key, own), entries - 1)
            return log_prior, jnp.append(before, result.steps.log_predictive)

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
